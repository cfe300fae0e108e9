"""The slow path for rows and observations: arguments are matched to each other and converted."""

import math
from typing import Any

import numpy as np

from .._errors import FINITE_UNLESS_MISSING, NO_ZERO_VARIANCE, Names, NotPositiveDefiniteError
from .arrays import DOUBLE, Array, DType, as_rows, choose_dtype, reject, require_square_or_less
from .covariances import decoupled, variances_in, without_negative_variances
from .labels import by_row, design_by_name, row_labels
from .tables import as_flat


def symmetry_tolerance(matrix: object) -> float:
    """How far from symmetric rounding may have left a matrix, as a correlation."""
    return math.sqrt(np.finfo(choose_dtype(None, matrix)).eps)


def _leader(rows: object, *others: object) -> object:
    """The labels of the observations. A Series of coefficients is one row, and has none."""
    own = row_labels(rows) if len(getattr(rows, "shape", ())) == 2 else None
    return next((labels for labels in (own, *map(row_labels, others)) if labels is not None), None)


def _count(rows: Array) -> int:
    return 1 if rows.ndim == 1 else len(rows)


def weighted_rows(
    rows: object, weights: object, n: int, dtype: DType
) -> tuple[Array, Array | None]:
    array = as_rows(rows, "rows", n, dtype)
    if weights is None:
        return array, None
    values = by_row(as_flat(weights), "weights", _leader(rows), DOUBLE)
    if values.shape not in ((), (_count(array),)):
        raise ValueError(
            f"weights must be a scalar or have shape ({_count(array)},), one for each row, "
            f"not {values.shape}"
        )
    return array, values


def weighed(rows: Array, weights: Any) -> Array:
    """The rows with zeros for NaN in those of weight zero; or the same object, if there is none."""
    gaps = np.isnan(rows) & np.reshape(np.equal(weights, 0), (-1, 1)[2 - rows.ndim :])
    return np.where(gaps, 0, rows) if gaps.any() else rows


def reject_weights(weights: object) -> None:
    array = np.asarray(weights)
    bad = ~(np.isfinite(array) & (array >= 0))
    reject(bad, array, "weights", "a weight must be finite and not negative")


def checked_weights(weights: Array, missing: Any) -> Array:
    """One weight, or one for each row, with zero for NaN in those that are missing."""
    weights = np.where(np.isnan(weights) & (missing if weights.ndim else missing.all()), 0, weights)
    reject_weights(weights)
    return weights


def _per_observation(value: object, argument: str, leader: object, m: int, dtype: DType) -> Array:
    array = by_row(as_flat(value), argument, leader, dtype)
    if array.shape != (m,) and (array.shape, m) != ((), 1):
        raise ValueError(
            f"{argument} must have shape ({m},), one entry for each row of H, not {array.shape}"
        )
    return array.reshape(m)


def observations(
    H: object, y: object, R: object, predicted: object, n: int, names: Names, dtype: DType
) -> tuple[Array, Array, Array, Array | None]:
    """Arrays with shapes that agree. H is in `dtype`, and R keeps its own precision."""
    design = as_rows(design_by_name(H, names, dtype), "H", n, dtype)
    m, leader = _count(design), _leader(H, y, R)
    values = _per_observation(y, "y", leader, m, DOUBLE)
    noise = require_square_or_less(by_row(R, "R", leader, choose_dtype(None, R)), "R", m)
    if predicted is None:
        return design, values, noise, None
    return design, values, noise, _per_observation(predicted, "predicted", leader, m, DOUBLE)


def reject_values(y: object) -> None:
    array = np.asarray(y)
    reject(np.isinf(array), array, "y", "it must be finite, or NaN if it is missing")


def _zero_filled(array: Array, missing: object, argument: str) -> Array:
    gaps = np.isnan(array) & missing
    reject(~(np.isfinite(array) | gaps), array, argument, FINITE_UNLESS_MISSING)
    return np.where(gaps, 0, array) if gaps.any() else array


def filled(H: Array, y: Any, R: Any, predicted: Any) -> tuple[Array, Array, Array, Array | None]:
    """Observations whose shapes agree, with NaN in y for each one that is missing, and nothing else
    that is not finite. No variance is negative."""
    m, R, values = _count(H), np.asarray(R), np.reshape(y, -1)
    reject_values(y)
    infinite = variances_in(R) & np.isposinf(R)
    missing = np.isnan(values) | (infinite.diagonal() if R.ndim == 2 else infinite)
    design = _zero_filled(H, missing[:, None] if H.ndim == 2 else missing[0], "H")
    if predicted is not None:
        predicted = _zero_filled(np.reshape(predicted, m), missing, "predicted")
    unused = [missing.all(), missing][R.ndim] if R.ndim < 2 else missing[:, None] | missing
    noise = _zero_filled(np.where(infinite, 0, R), unused, "R")
    if R.ndim == 2 and not np.isfinite(R).all():
        noise = decoupled(R, missing)
    noise = without_negative_variances(noise, "R")
    return design, np.where(missing, np.nan, values), noise, predicted


def reject_exact(R: object, row: int) -> None:
    """Raise for the observation that an SRIFilter has found to have no noise."""
    array = np.asarray(R)
    place = np.zeros(array.shape, bool)
    place[(row,) * array.ndim] = True
    reject(place & (array == 0), array, "R", NO_ZERO_VARIANCE)
    raise NotPositiveDefiniteError(
        f"R is not positive definite: observation {row} has no noise of its own, and "
        + NO_ZERO_VARIANCE
    )
