"""Observations beside a filter's estimate, for the results that report on them."""

from typing import Any

import numpy as np

from .._core import filters, triangle
from .._inputs.arrays import Array, read_only
from .._inputs.observations import filled


class Seen:
    """From arguments whose shapes agree. `H` and `R` have zeros for NaN in what is missing; such a
    row of H is `unknown`. `residual` is NaN where an observation is not `present`."""

    def __init__(self, core: filters.Filter, H: Array, y: Any, R: Any, predicted: Any) -> None:
        self._single, self.unknown = H.ndim == 1, np.atleast_1d(np.isnan(H).any(-1))
        self.given_R = np.asarray(R)
        design, values, self.R, expected = filled(H, y, R, predicted)
        self.H, self.present = np.atleast_2d(design), ~np.isnan(values)
        if expected is None:
            expected = triangle.product(self.H, core.estimate()[:, None])[:, 0]
        self.residual = (values - expected).astype(H.dtype)

    def matrix(self, R: Array) -> Array:
        return R if R.ndim == 2 else np.diag(np.broadcast_to(R, len(self.H)))

    def shaped(self, array: Array, single: Any) -> Array:
        """Read-only; and for one row of shape (n,), its part at `single`."""
        return read_only(array)[single] if self._single else read_only(array)
