"""Arguments that the members of a batch share, or have one each. The number of axes decides."""

import math

import numpy as np

from .arrays import DOUBLE, Array, DType, as_real, choose_dtype
from .transition import unless_sparse

Shape = tuple[int, ...]


class Operand:
    """An argument as it was given, and in `lanes` as contiguous numbers of the batch's type."""

    __slots__ = ("each", "given", "lanes")

    def __init__(self, given: Array, each: bool, dtype: DType) -> None:
        self.given, self.each = given, each
        if given.dtype != dtype:
            # A number that would overflow must not pass for an infinite variance.
            most = np.finfo(dtype).max
            with np.errstate(all="ignore"):
                given = np.where(np.isinf(given), given, given.clip(-most, most)).astype(dtype)
        self.lanes = given if given.flags.c_contiguous else np.ascontiguousarray(given)

    def of(self, member: int) -> Array:
        return self.given[member] if self.each else self.given

    def filled(self, n: int) -> "Operand":
        """With a scalar repeated n times."""
        if self.lanes.ndim == 0:
            self.lanes = self.lanes.repeat(n)
        return self


def numbers(value: object, argument: str) -> Array:
    """In their own precision."""
    if type(value) is np.ndarray and value.dtype is DOUBLE and value.flags.aligned:
        return value
    if type(value) is float:
        return np.array(value)
    return as_real(value := unless_sparse(value), argument, choose_dtype(None, value))


def operand(value: object, argument: str, count: int, dtype: DType, *shared: Shape) -> Operand:
    """It has one of the `shared` shapes, or the last of them for each member."""
    array = numbers(value, argument)
    if array.shape in shared:
        return Operand(array, False, dtype)
    if array.shape == (count, *shared[-1]):
        return Operand(array, True, dtype)
    shapes = ", ".join("a scalar" if shape == () else str(shape) for shape in shared)
    raise ValueError(
        f"{argument} must be {shapes} for all the members, or {(count, *shared[-1])} for each, not "
        f"of shape {array.shape}"
    )


def square(value: object, argument: str, count: int, dtype: DType, n: int) -> Operand:
    """A scalar or a vector is a diagonal, and `lanes` then has that diagonal."""
    return operand(value, argument, count, dtype, (), (n,), (n, n)).filled(n)


def row_count(array: Array, argument: str, axis: int) -> int:
    """The length of that axis of a matrix, or of one for each member; a vector counts as 1."""
    if not 1 <= array.ndim <= 3:
        raise ValueError(f"{argument} must have one, two or three axes, not {array.ndim}")
    return math.prod(array.shape[axis:][:1]) if array.ndim > 1 else 1
