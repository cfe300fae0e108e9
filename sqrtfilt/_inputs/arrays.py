"""The slow path for input: whatever a user passes becomes a plain array, or a clear error."""

import contextlib
import math
import numbers
import operator
import sys
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._errors import overflow, warn_of_underflowed_input
from .limits import SURELY_FITS, require_memory, require_order
from .tables import as_flat, columns_of, decoded, float_size, is_uniform

Array = NDArray[np.floating[Any]]
DType = np.dtype[np.floating[Any]]
Integer = int | np.integer[Any]
Real = float | np.floating[Any] | np.integer[Any]

SINGLE: DType = np.dtype(np.float32)
DOUBLE: DType = np.dtype(np.float64)


def _float_size(value: Any) -> int:
    """That of the floating type of an array or a table. Scalars and lists have none."""
    if isinstance(value, np.ndarray):
        return value.itemsize if value.dtype.kind == "f" else 0
    if value is None or isinstance(value, (float, int, np.generic, list, tuple)):
        return 0
    return float_size(value)


def _has_long_integers(value: Any) -> bool:
    """Whether it is an array or a table of integers, of which float32 might round some."""
    if not getattr(value, "shape", ()) or hasattr(value, "tocsr") or _float_size(value):
        return False
    with contextlib.suppress(TypeError, ValueError):  # its reader says what is wrong
        array = _numeric(value, "")
        return bool(np.fmax.reduce(array, None, initial=0) > 2**24) or bool(
            np.fmin.reduce(array, None, initial=0) < -(2**24)
        )
    return False


def choose_dtype(dtype: DTypeLike | None, *values: object) -> DType:
    """`dtype` if given; else float32 for float32 arrays with no wider one; else float64."""
    if dtype is None:
        narrow = max(map(_float_size, values), default=8) == 4
        return SINGLE if narrow and not any(map(_has_long_integers, values)) else DOUBLE
    chosen = np.dtype(dtype)
    if chosen.kind != "f" or chosen.itemsize not in (4, 8):
        raise TypeError(f"dtype must be float32 or float64, not {chosen}")
    return SINGLE if chosen.itemsize == 4 else DOUBLE


def _number(item: Any, argument: str) -> float:
    if item is None or item is getattr(sys.modules.get("pandas"), "NA", None):
        return math.nan
    is_complex = isinstance(item, numbers.Complex) and not isinstance(item, numbers.Real)
    is_number = isinstance(item, numbers.Number | np.bool_) and not isinstance(item, np.timedelta64)
    if is_complex or not is_number:
        raise TypeError(f"{argument} must hold real numbers, not {type(item).__name__}")
    try:
        rounded = float(item)
    except OverflowError:
        raise ValueError(f"{argument} has an entry too large for float64") from None
    if rounded == 0 and item != 0:
        warn_of_underflowed_input(argument)
    return rounded


def _unmasked(value: Any, argument: str) -> Any:
    """`value` with NaN for masked entries, which `np.asarray` would bring back as data."""
    if "numpy.ma" not in sys.modules:
        return value
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _numeric(value.filled(0), argument))[()]
    nested = (list, tuple, np.ma.MaskedArray)
    if isinstance(value, list | tuple) and any(issubclass(t, nested) for t in {*map(type, value)}):
        return [_unmasked(item, argument) for item in value]
    return value


def as_array(value: Any, argument: str) -> NDArray[Any]:
    """An array of any type. The columns of a table are read one by one, since their library may
    round them to a common type, or turn dates into numbers."""
    if type(value) is np.ndarray:
        return value
    if isinstance(value, range):
        count = (value.stop - value.start) // value.step
        require_memory(8 * count, f"{argument}, a range of {count:,} numbers,")
    elif hasattr(value, "to_pylist") and not hasattr(value, "shape"):
        value = decoded(value)
    elif hasattr(value, "shape") and not is_uniform(value) and (columns := columns_of(value)):
        require_memory(8 * math.prod(value.shape), f"a copy of {argument} {value.shape}")
        return np.vstack([_numeric(column, argument).T for column in columns]).T
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{argument} is not a rectangular array: {error}") from None


def _numeric(value: Any, argument: str) -> NDArray[Any]:
    if value is None:
        raise TypeError(f"{argument} must hold real numbers, not None")
    array = as_array(value, argument)
    if array.dtype.kind == "O":
        return np.array([_number(item, argument) for item in array.flat]).reshape(array.shape)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{argument} must hold real numbers, not {array.dtype.name}")
    return array


def as_real(value: object, argument: str, dtype: DType = DOUBLE, streamed: bool = False) -> Array:
    """An aligned, native array of `dtype`, with NaN for what is missing. It may share memory.

    Only one that is `streamed` may be larger than the memory, as a mapped file or a broadcast can.
    """
    if dtype is DOUBLE and (type(value) is float or (type(value) is int and abs(value) < 2**63)):
        return np.array(value, dtype)
    array = _numeric(value if type(value) is np.ndarray else _unmasked(value, argument), argument)
    if array.dtype == dtype and array.flags.aligned:
        if array.nbytes > SURELY_FITS and not streamed:
            require_memory(array.nbytes, f"{argument} {array.shape}")
        # A long double of 8 bytes equals float64, but results would have its type.
        return array if array.dtype.num == dtype.num else array.view(dtype)
    require_memory(array.size * dtype.itemsize, f"a {dtype} copy of {argument} {array.shape}")
    if array.itemsize <= dtype.itemsize:
        return array.astype(dtype)
    try:
        with np.errstate(all="ignore", over="raise"):
            if array.itemsize > 8 and np.count_nonzero(array.astype(DOUBLE)) < np.count_nonzero(
                array
            ):
                warn_of_underflowed_input(argument)
            return array.astype(dtype)
    except FloatingPointError:
        raise ValueError(f"{argument} has an entry too large for {dtype}") from None


def narrowed(array: Array, dtype: DType, subject: str) -> Array:
    with np.errstate(all="ignore"):
        result = array.astype(dtype, copy=False)
    if not (np.isfinite(result.min()) and np.isfinite(result.max())):
        raise overflow(subject, dtype.itemsize)
    return result


def reject(bad: NDArray[np.bool_], array: NDArray[Any], argument: str, rule: str) -> None:
    """Raise for the first entry that is `bad`."""
    if np.count_nonzero(bad):
        index = np.unravel_index(np.argmax(bad), bad.shape)
        place = f"[{', '.join(map(str, index))}]" if index else ""
        raise ValueError(f"{argument}{place} is {array[index]}, but {rule}")


def require_finite(value: object, argument: str) -> None:
    array = np.asarray(value)
    if np.count_nonzero(np.isfinite(array)) < array.size:
        reject(~np.isfinite(array), array, argument, "it must be finite")


def is_integer(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "iu"
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def as_count(value: Any, argument: str) -> int:
    if not is_integer(value):
        raise TypeError(f"{argument} must be an integer, not {type(value).__name__}")
    if (count := operator.index(value)) < 0:
        raise ValueError(f"{argument} must not be negative, but is {count}")
    return count


def as_flag(value: object, argument: str) -> bool:
    if not isinstance(value, bool | np.bool_) and not (is_integer(value) and value in (0, 1)):
        raise TypeError(f"{argument} must be True or False, not {type(value).__name__}")
    return bool(value)


def axes_of(value: Any) -> int:
    """The number of axes, going by the first items alone, and with no copy. At most 4 count."""
    axes = 0
    while isinstance(value, list | tuple) and value and axes < 4:
        axes, value = axes + 1, value[0]
    return axes + len(getattr(value, "shape", ()))


def as_square(value: object, argument: str, dtype: DType) -> Array:
    shape = getattr(value, "shape", ())
    require_order(min(shape, default=0))
    array = as_real(value, argument, dtype, streamed=True)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"{argument} must be a square matrix, but has shape {array.shape}")
    return array


def as_rows(value: object, argument: str, n: int, dtype: DType) -> Array:
    """One row as (n,), or several as (k, n)."""
    array = as_real(value, argument, dtype, streamed=True)
    if array.ndim == 0 and n == 1:
        return array.reshape(1)
    if array.shape == (0,) and n > 0:
        return array.reshape(0, n)
    if array.ndim not in (1, 2) or array.shape[-1] != n:
        hint = "; each observation is a row, so transpose it" if array.shape[:-1] == (n,) else ""
        raise ValueError(f"{argument} must have shape ({n},) or (k, {n}), not {array.shape}{hint}")
    return array


def as_vector(value: object, argument: str, n: int, dtype: DType) -> Array:
    array = as_real(as_flat(value), argument, dtype)
    if array.shape != (n,) and (array.shape, n) != ((), 1):
        raise ValueError(f"{argument} must have shape ({n},), not {array.shape}")
    return array.reshape(n)


def as_scalar(value: object, argument: str) -> float:
    array = as_real(value, argument)
    if array.ndim != 0:
        raise ValueError(f"{argument} must be a number, but has shape {array.shape}")
    return float(array)


def require_square_or_less(array: Array, argument: str, n: int) -> Array:
    """A scalar, a diagonal or a matrix of order n."""
    if array.shape not in ((), (n,), (n, n)):
        raise ValueError(
            f"{argument} must be a scalar or have shape ({n},) or ({n}, {n}), not {array.shape}"
        )
    return array


def as_columns(value: object, argument: str, n: int, dtype: DType) -> Array:
    """A new C-order array of shape (n,) or (n, k)."""
    array = as_real(value, argument, dtype)
    if array.ndim not in (1, 2) or array.shape[0] != n:
        raise ValueError(f"{argument} must have shape ({n},) or ({n}, k), not {array.shape}")
    require_memory(array.nbytes, f"a solution of shape {array.shape}")
    return array.copy(order="C")


def packed_order(shape: tuple[int, ...], argument: str) -> int:
    """The n of a packed triangle with n (n + 1) / 2 entries."""
    if len(shape) != 1:
        raise ValueError(
            f"{argument} must be a packed vector, but has shape {shape}; sqrtfilt.pack makes one"
        )
    n = (math.isqrt(8 * shape[0] + 1) - 1) // 2
    if n * (n + 1) // 2 != shape[0]:
        raise ValueError(
            f"{argument} has {shape[0]} entries, but a packed triangle has n (n + 1) / 2, "
            f"such as {n * (n + 1) // 2} or {(n + 1) * (n + 2) // 2}"
        )
    return n


def refuse_in_place(value: object, argument: str, layout: str) -> Exception:
    """Why a kernel cannot work in `value`, given that it cannot."""
    start = f"{argument} is used in place and never copied, so it must be"
    if not isinstance(value, np.ndarray) or hasattr(value, "mask"):
        return TypeError(f"{start} a plain NumPy array, not {type(value).__name__}")
    if value.dtype not in (SINGLE, DOUBLE):
        return TypeError(f"{start} float32 or float64 in native byte order, not {value.dtype}")
    flaw = layout if value.flags.writeable and value.flags.aligned else "aligned and writeable"
    return ValueError(f"{start} {flaw}; pass a copy, and keep that")


def zeros(shape: tuple[int, ...], dtype: DType, purpose: str) -> Array:
    require_memory(math.prod(shape) * dtype.itemsize, purpose)
    return np.zeros(shape, dtype)


def zero_triangle(n: int, dtype: DType) -> Array:
    return zeros((n * (n + 1) // 2,), dtype, f"a packed triangle of order {n:,}")


def zero_square(n: int, dtype: DType) -> Array:
    return zeros((n, n), dtype, f"a {n:,} × {n:,} matrix")


def read_only(array: Array) -> Array:
    array.setflags(write=False)
    return array


def scattered(count: int) -> Array:
    """Numbers between −1 and 1 that look random, and are the same each time."""
    return np.sin(np.arange(1.0, count + 1) ** 2)
