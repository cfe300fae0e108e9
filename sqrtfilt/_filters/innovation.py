"""What observations would do to a filter."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._caching import cached_property
from .._core import filter_inputs, filters, stiff, triangle
from .._core.covariance import observe_packed
from .._errors import overflow
from .._inputs.arrays import Array
from .._inputs.covariances import semidefinite
from .._storage.result import Result
from .conversion import covariance_root, seen_through
from .seen import Seen


class Innovation(Result):
    """The result of a filter's `innovation`. Later changes to the filter do not reach it.

    For one row H of shape (n,), the axes of length m are left out below.

    Attributes
    ----------
    residual : (m,) ndarray
        y − H x, or y − predicted; NaN where y is missing.
    covariance : (m, m) ndarray
        H P Hᵀ + R. It is formed when first read, as is `gain`.
    gain : (n, m) ndarray
        K, with which the new estimate is x + K residual; zero for a skipped observation.
    nis : float
        The normalised innovation squared, residualᵀ covariance⁻¹ residual, over the observations
        present. It is χ² distributed if the model is right, and is what `chi2` would gain.
    logdet_ratio : float
        log(det R / det covariance) over those, which is what `logdet` would gain.
    """

    nis: float
    logdet_ratio: float
    _before: filters.Filter
    _form: str
    _given: list[Any]
    _stiff: bool
    __module__ = "sqrtfilt"
    _ATTRIBUTES = ("residual", "covariance", "gain", "nis", "logdet_ratio")

    def __init__(self) -> None:
        raise TypeError("an innovation comes from a filter's `innovation`")

    @classmethod
    def _of(
        cls, core: filters.Filter, form: str, H: object, y: object, R: object, predicted: object
    ) -> "Innovation":
        new = cls.__new__(cls)
        new._before, new._form = core, form
        new._given, new.nis, new.logdet_ratio, new._stiff = core.innovation_statistics(
            H, y, R, predicted
        )
        return new

    @cached_property
    def _seen(self) -> Seen:
        return Seen(self._before, *self._given)

    @cached_property
    def residual(self) -> Array:
        return self._seen.shaped(self._seen.residual, 0)

    @cached_property
    def covariance(self) -> Array:
        seen = self._seen
        spread = seen_through(self._before, self._form, seen.H, self._stiff)
        own = triangle.product(spread, spread.T)
        with np.errstate(all="ignore"):
            total, given = (
                (own + (R / 2 + R.T / 2)).astype(own.dtype)
                for R in map(seen.matrix, (seen.R, seen.given_R))
            )
        if not np.isfinite(total).all():
            raise overflow("the covariance of the innovation", total.itemsize)
        total = np.where(seen.present[:, None] & seen.present, total, given)
        total[seen.unknown] = total[:, seen.unknown] = np.nan
        return seen.shaped(total, (0, 0))

    def _gains(self, H: Array, variances: Array) -> Iterator[Array]:
        """P Hᵀ / R from the new information array would lose a precise observation's digits."""
        with np.errstate(all="ignore"):
            terms = np.abs(H) * self._before.deviations()
            sharp = (stiff.stiff_ratio(H.dtype) * np.sqrt(variances) < terms.T)[:, variances > 0]
        if self._stiff or self._before.tracked is not None or (len(H) > 1 and sharp.any()):
            tracked = self._before.as_tracked()
            yield from (tracked if variances.all() else tracked.sources()).gains(H, variances)
            return
        unit = self._form == "ud"
        packed = np.array(
            self._before.packed if unit else covariance_root(self._before, self._form)
        )
        for h, variance in zip(H, variances, strict=True):
            yield observe_packed(packed, h, variance, unit, False, "rotation", None)[0]

    @cached_property
    def gain(self) -> Array:
        seen = self._seen
        here, n, dtype = seen.present, self._before.n, seen.H.dtype
        # Independent rows, each with the combination of the residuals that is its own.
        rows = np.hstack([seen.H[here], np.eye(len(here), dtype=dtype)[here]])
        R, block = seen.matrix(seen.R), np.ix_(here, here)
        try:
            rows, variances = filter_inputs.decorrelated(R[block], rows, n)
        except ValueError:
            rows, variances = filter_inputs.decorrelated(semidefinite(R)[block], rows, n)
        H, combinations = rows[:, :n].astype(dtype), rows[:, n:].astype(dtype)
        gain = np.zeros((n, len(here)), dtype)
        for h, step, combination in zip(H, self._gains(H, variances), combinations, strict=True):
            gain += step[:, None] * (combination - triangle.product(h[None], gain))
        return seen.shaped(gain, np.s_[:, 0])

    def __repr__(self) -> str:
        return f"<Innovation: m={np.size(self.residual)}, nis={self.nis:.6g}>"
