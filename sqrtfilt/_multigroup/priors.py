"""Variances about zero, as rows that are observed to be zero."""

from dataclasses import dataclass

import numpy as np

from .._core import triangle
from .._filters.prior import finite_root
from .._inputs.arrays import DOUBLE, Array, as_real, choose_dtype, reject, require_square_or_less
from .._inputs.covariances import variances_in

_BLOCKS = {
    "global_variance": "A_global",
    "local_variance": "A_local",
    "segment_variance": "A_segment",
    "step_variance": "A_segment",
}


def read_variance(value: object, argument: str, n: int) -> Array:
    """A new (n,) or (n, n) array, of which the diagonal is positive and may be infinite."""
    array = require_square_or_less(as_real(value, argument), argument, n)
    diagonal = variances_in(array)
    reject(diagonal & ~(array > 0), array, argument, "a variance must be positive, or inf for none")
    reject(~diagonal & ~np.isfinite(array), array, argument, "a covariance must be finite")
    return np.array(array) if array.ndim else np.full(n, array)


def prior_rows(value: object, argument: str, n: int) -> Array:
    """One row for each finite variance."""
    if type(value) is float and value == np.inf:
        return np.zeros((0, n))
    if n == 0 and np.isfinite(as_real(value, argument)).any():
        raise ValueError(f"{argument} is given, but there is no {_BLOCKS[argument]}")
    variance = read_variance(value, argument, n)
    if variance.ndim == 1:
        rows: Array = np.diag(1 / np.sqrt(variance))
    else:
        root, unknown = finite_root(as_real(value, argument, choose_dtype(None, value)), argument)
        triangle.invert(root, "column", None)
        rows = triangle.unpack(root, "column")
        rows[unknown] = 0
    return np.ascontiguousarray(rows[rows.diagonal() > 0], DOUBLE)


@dataclass(eq=False, repr=False)
class Priors:
    local: Array
    inner: Array  # on a segment that is not the last, and on its step to the next
    last: Array
    has_steps: bool

    def count(self, groups: int, segments: int, chains: int) -> int:
        """The rows in that many groups and segments, where `chains` groups have a segment."""
        inner = (segments - chains) * len(self.inner)
        return groups * len(self.local) + inner + chains * len(self.last)


def read_priors(local: object, segment: object, step: object, locals_: int, s: int) -> Priors:
    last = prior_rows(segment, "segment_variance", s)
    inner, steps = last, prior_rows(step, "step_variance", s)
    if len(steps):
        inner = np.block([[last, np.zeros_like(last)], [-steps, steps]])
    return Priors(prior_rows(local, "local_variance", locals_), inner, last, len(steps) > 0)
