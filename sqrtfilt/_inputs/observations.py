"""The slow path for rows and observations: arguments are matched to each other and converted."""

import math

import numpy as np
from numpy.typing import NDArray

from .._errors import NO_ZERO_VARIANCE, Names, NotPositiveDefiniteError
from .arrays import DOUBLE, Array, DType, as_rows, choose_dtype, reject, require_square_or_less
from .labels import by_row, design_by_name, row_labels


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
    values = by_row(weights, "weights", _leader(rows), DOUBLE)
    if values.shape not in ((), (_count(array),)):
        raise ValueError(
            f"weights must be a scalar or have shape ({_count(array)},), one for each row, "
            f"not {values.shape}"
        )
    return array, values


def reject_weights(weights: object) -> None:
    array = np.asarray(weights)
    bad = ~(np.isfinite(array) & (array >= 0))
    reject(bad, array, "weights", "a weight must be finite and not negative")


def _per_observation(value: object, argument: str, leader: object, m: int, dtype: DType) -> Array:
    array = by_row(value, argument, leader, dtype)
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


def variances_in(covariance: Array) -> NDArray[np.bool_]:
    """A mask of the entries that are variances."""
    return np.eye(len(covariance), dtype=bool) if covariance.ndim == 2 else np.array(True)


def reject_variances(covariance: object, argument: str) -> None:
    array = np.asarray(covariance)
    rule = "it must be finite"
    if argument == "R":
        rule += ", even for a missing observation, which is marked in y alone"
    reject(~np.isfinite(array), array, argument, rule)
    reject(variances_in(array) & (array < 0), array, argument, "a variance cannot be negative")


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
