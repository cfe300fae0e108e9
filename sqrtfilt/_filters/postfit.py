"""The residuals of observations that a filter holds, and how far the others check them."""

import numpy as np

from .._core import filters, triangle
from .._errors import NotPositiveDefiniteError, overflow, warn_of_foreign_row
from .._inputs.arrays import DOUBLE, Array, narrowed
from .._inputs.observations import observations, symmetry_tolerance
from .._storage.result import Result
from .conversion import seen_through
from .seen import Seen

_MARGIN = 256  # a redundancy must be this many times its rounding error


def _lengths(rows: Array) -> Array:
    sizes = np.abs(rows).max(axis=1, initial=0)
    scaled = rows / np.where(sizes > 0, sizes, 1)[:, None]
    lengths: Array = sizes * np.sqrt((scaled * scaled).sum(axis=1))
    return lengths


def _weighted(R: Array, columns: Array) -> tuple[Array, Array]:
    """R⁻¹ times the columns, and the diagonal of R⁻¹."""
    root = triangle.pack_symmetric(R.astype(DOUBLE), symmetry_tolerance(R), "R")
    try:
        triangle.cholesky(root, "row", None, "R")
    except NotPositiveDefiniteError:
        raise NotPositiveDefiniteError(
            "R is not positive definite; for postfit, give exact combinations as rows of their own"
        ) from None
    whitened = triangle.solve(root, columns, True, "row", None)
    weighted = triangle.solve(root, whitened, False, "row", None)
    triangle.invert(root, "row", None)
    return weighted, _lengths(triangle.unpack(root, "row")) ** 2


class Postfit(Result):
    """The result of a filter's `postfit`. For one row H of shape (n,), each attribute is a number.

    Attributes
    ----------
    residual : (m,) ndarray
        v = y − H x, or y − predicted; NaN where y is missing.
    fitted_std : (m,) ndarray
        The standard deviations of H x.
    leverage : (m,) ndarray
        The diagonal of H P Hᵀ R⁻¹: 1 for an exact observation, and 0 for a missing one.
    standardized : (m,) ndarray
        Baarda's w, which is standard normal if the model is right. It is NaN for an observation
        that is missing or exact, or that the others do not check.
    """

    residual: Array
    fitted_std: Array
    leverage: Array
    standardized: Array
    __module__ = "sqrtfilt"
    _ATTRIBUTES = ("residual", "fitted_std", "leverage", "standardized")

    def __init__(self) -> None:
        raise TypeError("this result comes from a filter's `postfit`")

    @classmethod
    def _of(
        cls, core: filters.Filter, form: str, H: object, y: object, R: object, predicted: object
    ) -> "Postfit":
        dtype, std = core.packed.dtype, core.deviations().astype(DOUBLE)
        seen = Seen(core, *observations(H, y, R, predicted, core.n, core.names, dtype))
        spread, m = seen_through(core, form, seen.H, False).astype(DOUBLE), len(seen.H)
        variances = np.broadcast_to(seen.R.diagonal() if seen.R.ndim == 2 else seen.R, m)
        noisy = seen.present & (variances > 0)

        # Each noisy observation is taken in units of its own deviation.
        sigmas = np.sqrt(variances[noisy], dtype=DOUBLE)[:, None]
        columns = np.column_stack([seen.residual[noisy], spread[noisy]]) / sigmas
        weighted: Array = columns
        own: Array = np.ones(len(columns))
        if seen.R.ndim == 2 and np.count_nonzero(seen.R) > np.count_nonzero(variances):
            if seen.R[np.ix_(seen.present & ~noisy, seen.present)].any():
                raise NotPositiveDefiniteError("R has a covariance beside a variance of zero")
            correlations = seen.R[np.ix_(noisy, noisy)] / sigmas / sigmas.T
            if len(columns):
                weighted, own = _weighted(correlations.astype(seen.R.dtype), columns)
        redundancy = own - (weighted[:, 1:] ** 2).sum(axis=1)
        terms = 0 if core.tracked else (np.abs(seen.H[noisy]) * std / sigmas).sum(axis=1)
        error = _MARGIN * np.finfo(dtype).eps * own * (1 + terms * (own > 2 * redundancy))
        if (redundancy < -np.maximum(error, own * np.finfo(dtype).eps ** 0.5)).any():
            warn_of_foreign_row(int(np.flatnonzero(noisy)[np.argmin(redundancy / own)]))
        tested = np.where(redundancy > error, weighted[:, 0] / np.sqrt(redundancy), np.nan)

        leverage, standardized = seen.present.astype(DOUBLE), np.full(m, np.nan)
        leverage[noisy] = (weighted[:, 1:] * columns[:, 1:]).sum(axis=1)
        standardized[noisy] = tested
        fitted = narrowed(np.append(_lengths(spread), [0]), dtype, "a standard deviation")[:-1]
        if not np.isfinite(leverage).all() or np.isinf(standardized.astype(dtype)).any():
            raise overflow("a leverage or a standardised residual", dtype.itemsize)
        new = cls.__new__(cls)
        new.residual, new.fitted_std, new.leverage, new.standardized = (
            seen.shaped(values.astype(dtype), 0)
            for values in (
                seen.residual,
                np.where(seen.unknown, np.nan, fitted),
                leverage,
                standardized,
            )
        )
        return new

    def __repr__(self) -> str:
        return f"<Postfit: m={np.size(self.residual)}>"
