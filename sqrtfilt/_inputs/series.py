"""Long arrays of data, which are checked without a copy."""

import math

import numpy as np

from .arrays import Array, as_real, choose_dtype, reject


def as_given(value: object, argument: str) -> Array:
    """C reads either precision, so neither is copied."""
    return as_real(value, argument, choose_dtype(None, value))


def largest_entry(array: Array, argument: str) -> float:
    """The largest magnitude, leaving out NaN."""
    ends = np.fmax.reduce(array, None, initial=0), np.fmin.reduce(array, None, initial=0)
    if math.isinf(largest := max(float(ends[0]), -float(ends[1]))):
        reject(np.isinf(array), array, argument, "it must be finite, or NaN if it is missing")
    return largest
