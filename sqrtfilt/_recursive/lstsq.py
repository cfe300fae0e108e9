"""Least squares over growing, sliding and forgetting windows."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .._core import recursive
from .._inputs.arrays import (
    Array,
    DType,
    Real,
    as_flag,
    as_scalar,
    choose_dtype,
)
from .._inputs.labels import Indices, RowReader, column_labels
from .._inputs.limits import require_memory, require_order
from .._inputs.observations import checked_weights
from .._inputs.series import as_given, largest_entry
from .._storage.series import SeriesResult
from .windows import read_windows

_FIELDS = ("x", "rank", "nobs", "chi2", "prediction", "recursive_residual", "std", "stderr")


class RecursiveFit(SeriesResult):
    """What `recursive_lstsq` returns. Row t of each array describes the fit to the window of row t.

    All but `rank` and `nobs` are NaN where there is no fit.
    """

    __module__ = "sqrtfilt"

    @property
    def x(self) -> Array:
        """The estimates, (T, n)."""
        return self._arrays["x"]

    @property
    def rank(self) -> Indices:
        """The rank of the rows in each window."""
        return self._arrays["rank"]

    @property
    def nobs(self) -> Array:
        """The rows in each window that are not missing, each times its forgetting weight."""
        return self._arrays["nobs"]

    @property
    def chi2(self) -> Array:
        """The weighted sum of squared residuals."""
        return self._arrays["chi2"]

    @property
    def prediction(self) -> Array:
        """``A[t] @ x[t - 1]``, also where y[t] is missing."""
        return self._arrays["prediction"]

    @property
    def recursive_residual(self) -> Array:
        """``y - prediction`` over its standard deviation, which is the root of
        1 / weight + a P aᵀ / forgetting, with the P of row t − 1."""
        return self._arrays["recursive_residual"]

    def _on_request(self, name: str) -> Array:
        if name not in self._arrays:
            raise AttributeError(f"{name} was not computed; call recursive_lstsq with std=True")
        return self._arrays[name]

    @property
    def std(self) -> Array:
        """The standard deviations of `x`, with the weights taken as true. It needs ``std=True``."""
        return self._on_request("std")

    @property
    def stderr(self) -> Array:
        """`std` times the root of chi2 / (nobs − n); NaN unless nobs > n. It needs ``std=True``."""
        return self._on_request("stderr")

    def to_frame(self, field: str = "x") -> Any:
        """Return one of the arrays as a pandas DataFrame, with the input's index and columns."""
        return self._frame(field, dict.fromkeys(_FIELDS, self._columns))

    def __repr__(self) -> str:
        return f"<RecursiveFit: {len(self.x)} rows, n={self.x.shape[1]}, {self.x.dtype}>"


def _magnification(entry: float, weight: float) -> float:
    """A power of 2 that takes the largest weighted entry away from the ends of the range."""
    exponent = math.frexp(entry)[1] + math.frexp(weight)[1] // 2
    return 2.0 ** (min(-exponent, 500) if exponent < -100 else min(960 - exponent, 0))


def _empty_results(count: int, n: int, dtype: DType, std: bool) -> dict[str, NDArray[Any]]:
    tables = ("x", "std", "stderr") if std else ("x",)
    size = count * ((len(tables) * n + 3) * dtype.itemsize + 16)
    require_memory(size, f"fitting {count:,} rows with {n:,} parameters")
    out: dict[str, NDArray[Any]] = {name: np.empty((count, n), dtype) for name in tables}
    out |= {name: np.empty(count, dtype) for name in ("chi2", "prediction", "recursive_residual")}
    out["prediction"][:1] = out["recursive_residual"][:1] = np.nan
    return out | {"rank": np.empty(count, np.int64), "nobs": np.empty(count)}


def recursive_lstsq(
    A: ArrayLike,
    y: ArrayLike,
    *,
    window: int | ArrayLike | None = None,
    expanding: bool = False,
    forgetting: Real = 1.0,
    weights: ArrayLike | None = None,
    std: bool = False,
    dtype: DTypeLike | None = None,
) -> RecursiveFit:
    """Fit y = A x to the rows up to each row in turn.

    No row is ever taken out of a factor, so each fit is as accurate as a QR factorisation of its
    own window, whatever came before it.

    Parameters
    ----------
    A : (T, n) or (T,) array_like
        No intercept is added.
    y : (T,) array_like
        A row with NaN in `A` or `y` is missing. It takes its place in the window, ages the others,
        and adds nothing.
    window : int or (T,) array_like of int, optional
        The number of rows in a window, or the index of the first row in each. By default, windows
        start at row 0.
    expanding : bool
        Whether to fit the rows before the first window of that number is full.
    forgetting : float
        In the fit of row t, row i has its weight multiplied by ``forgetting ** (t - i)``.
    weights : float or (T,) array_like, optional
        Inverse variances. A row of weight zero is missing.
    std : bool
        Whether to find `std` and `stderr`.
    dtype : {float64, float32}, optional
        That of the results: by default float64, unless the arrays are float32.

    Returns
    -------
    RecursiveFit

    Examples
    --------
    >>> r = sf.recursive_lstsq([1, 1, 1, 1], [2, 1e15, 4, 6], window=2)
    >>> r.x[[0, 3], 0].round(12), r.rank
    (array([nan,  5.]), array([1, 1, 1, 1]))
    """
    kind = choose_dtype(dtype, A, y)
    expanding, std = as_flag(expanding, "expanding"), as_flag(std, "std")
    if not 0 < (factor := as_scalar(forgetting, "forgetting")) <= 1:
        raise ValueError(f"forgetting must be above 0 and at most 1, not {factor}")
    design, values = as_given(A, "A"), as_given(y, "y")
    if design.ndim not in (1, 2):
        raise ValueError(f"A must have shape (T, n) or (T,), not {design.shape}")
    if values.ndim != 1:
        raise ValueError(f"y must be a vector, but has shape {values.shape}")
    names = column_labels(A) if design.ndim == 2 else None
    if design.ndim == 1 and getattr(A, "name", None) is not None:
        names = [A.name]  # type: ignore[union-attr]
    design = design[:, None] if design.ndim == 1 else design
    count, n = design.shape
    require_order(n, 1)

    reader = RowReader(count, "A")
    reader.arranged(design, A, "A")
    values = reader.arranged(values, y, "y")
    scales = as_given(1.0 if weights is None else weights, "weights")
    scales = reader.each(scales, weights, "weights") if scales.ndim else scales
    out = _empty_results(count, n, kind, std)
    if not (scales.min(initial=0) >= 0 and (heaviest := float(scales.max(initial=0))) < math.inf):
        scales = checked_weights(scales, np.isnan(values) | np.isnan(design).any(axis=1))
        heaviest = float(scales.max(initial=0))
    windows = read_windows(window, expanding, reader)
    magnify = _magnification(max(largest_entry(design, "A"), largest_entry(values, "y")), heaviest)

    precision = float(np.finfo(kind).eps)
    scales = np.broadcast_to(scales, count)
    recursive.fit_windows(design, values, scales, windows, factor, magnify, precision, out)
    fit: RecursiveFit = RecursiveFit._of(reader.leader, None if names is None else [*names], **out)
    return fit
