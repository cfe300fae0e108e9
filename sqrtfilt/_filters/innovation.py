"""What observations would do to a filter."""

import math
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from .._caching import cached_property
from .._core import filter_inputs, filters, stiff, triangle
from .._errors import overflow
from .._inputs.arrays import Array, narrowed, read_only
from .._inputs.covariances import semidefinite
from .._inputs.observations import filled, observations
from .conversion import covariance_root, information_root


def _are_usual(y: Array, R: Array) -> bool:
    """Whether none of the observations is missing, and no variance is negative."""
    variances = (R.diagonal() if R.ndim == 2 else R.ravel()).tolist()
    return math.isfinite(sum(y.tolist(), sum(variances))) and min(variances, default=0) >= 0


class Innovation:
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

    def __init__(
        self, core: filters.Filter, form: str, H: object, y: object, R: object, predicted: object
    ) -> None:
        x, dtype = core.estimate(), core.packed.dtype
        design, values, noise, expected = observations(
            H, y, R, predicted, core.n, core.names, dtype
        )
        self._before, self._form = core, form
        self.nis, self.logdet_ratio, was_stiff = core.clone().innovation_statistics(
            design, values, noise, expected
        )
        self._stiff = was_stiff or core.tracked is not None
        self._single, self._given = design.ndim == 1, None
        if not _are_usual(values, noise):
            self._given = np.isnan(design).any(-1), noise.copy()
            design, values, noise, expected = filled(design, values, noise, expected)
        self._H, self._R = np.array(design, ndmin=2), noise.copy()
        self._present = ~np.isnan(values)
        if expected is None:
            expected = triangle.product(self._H, x[:, None])[:, 0]
        self.residual = self._shaped((values - expected).astype(dtype), 0)

    def _shaped(self, array: Array, single: Any) -> Array:
        return read_only(array)[single] if self._single else read_only(array)

    def _matrix(self, R: Array) -> Array:
        return R if R.ndim == 2 else np.diag(np.broadcast_to(R, len(self._H)))

    @cached_property
    def covariance(self) -> Array:
        if self._stiff:
            spread = self._before.as_tracked().sources().seen_through(self._H).T
            spread = narrowed(spread, self._H.dtype, "the covariance of the innovation")
        elif self._form == "sri":
            spread = triangle.solve(
                information_root(self._before), self._H.T, True, "column", None
            ).T
        else:
            root = triangle.unpack(covariance_root(self._before, self._form), "column")
            spread = triangle.product(self._H, root)
            if not root.diagonal().all():  # what is known exactly cancels
                terms = triangle.product(np.abs(self._H), np.abs(root))
                spread[np.abs(spread) < 4 * len(root) * np.finfo(root.dtype).eps * terms] = 0
        total = triangle.product(spread, spread.T)
        with np.errstate(all="ignore"):
            half = self._matrix(self._R) / 2
            total += half + half.T
        if not np.isfinite(total).all():
            raise overflow("the covariance of the innovation", total.itemsize)
        if self._given is not None:
            unknown, R = np.atleast_1d(self._given[0]), self._matrix(self._given[1])
            with np.errstate(all="ignore"):
                apart = ~(self._present[:, None] & self._present)
                total[apart] = (triangle.product(spread, spread.T) + (R / 2 + R.T / 2))[apart]
            total[unknown] = total[:, unknown] = np.nan
        return self._shaped(total, (0, 0))

    def _gains(self, H: Array, variances: Array) -> Iterator[Array]:
        """P Hᵀ / R from the new information array would lose a precise observation's digits."""
        with np.errstate(all="ignore"):
            terms = np.abs(H) * self._before.deviations()
            sharp = (stiff.stiff_ratio(H.dtype) * np.sqrt(variances) < terms.T)[:, variances > 0]
        if self._stiff or (len(H) > 1 and sharp.any()):
            tracked = self._before.as_tracked()
            yield from (tracked if variances.all() else tracked.sources()).gains(H, variances)
            return
        unit = self._form == "ud"
        packed = np.array(
            self._before.packed if unit else covariance_root(self._before, self._form)
        )
        for h, variance in zip(H, variances, strict=True):
            yield filters.observe_packed(packed, h, variance, unit, False, "rotation", None)[0]

    @cached_property
    def gain(self) -> Array:
        here, n, dtype = self._present, self._before.n, self._H.dtype
        # Independent rows, each with the combination of the residuals that is its own.
        rows = np.hstack([self._H[here], np.eye(len(here), dtype=dtype)[here]])
        R, block = self._matrix(self._R), np.ix_(here, here)
        try:
            rows, variances = filter_inputs.decorrelated(R[block], rows, n)
        except ValueError:
            rows, variances = filter_inputs.decorrelated(semidefinite(R)[block], rows, n)
        H, combinations = rows[:, :n].astype(dtype), rows[:, n:].astype(dtype)
        gain = np.zeros((n, len(here)), dtype)
        for h, step, combination in zip(H, self._gains(H, variances), combinations, strict=True):
            gain += step[:, None] * (combination - triangle.product(h[None], gain))
        return self._shaped(gain, np.s_[:, 0])

    def __reduce__(self) -> NoReturn:
        raise TypeError("an innovation cannot be pickled or copied; store its attributes instead")

    def __repr__(self) -> str:
        return f"<Innovation: m={len(self._H)}, nis={self.nis:.6g}>"
