"""Long arrays of data, which are checked without a copy."""

import math

import numpy as np

from .arrays import Array, as_real, choose_dtype, reject

_FEW = 1 << 16  # numbers, of which a mask is quickly made
_PIECE = 1 << 24  # numbers scanned at a time, between which Ctrl-C is seen


def as_given(value: object, argument: str) -> Array:
    """C reads either precision, so neither is copied."""
    return as_real(value, argument, choose_dtype(None, value), streamed=True)


def _largest(array: Array) -> float:
    if array.size > _PIECE:
        # An axis that is broadcast has only one entry to look at.
        array = array[tuple(slice(None if stride else 1) for stride in array.strides)]
    if array.size > _PIECE:
        return max(map(_largest, np.array_split(array, 2, int(np.argmax(array.shape)))))
    ends = np.fmax.reduce(array, None, initial=0), np.fmin.reduce(array, None, initial=0)
    return max(float(ends[0]), -float(ends[1]))


def largest_entry(array: Array, argument: str) -> float:
    """The largest magnitude, leaving out NaN."""
    if math.isinf(largest := _largest(array)):
        reject(np.isinf(array), array, argument, "it must be finite, or NaN if it is missing")
    return largest


def require_no_infinity(array: Array, argument: str) -> None:
    if array.size > _FEW or np.count_nonzero(np.isinf(array)):
        largest_entry(array, argument)
