"""The slow path for rows and observations: arguments are matched to each other and converted."""

import math

import numpy as np

from ._arrays import DOUBLE, Array, DType, as_rows, choose_dtype, reject, require_finite
from ._errors import Names, overflow
from ._labels import by_row, design_by_name, row_labels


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
    """H, y and predicted in `dtype`, and R in float64 and C order, with shapes that agree."""
    design = as_rows(design_by_name(H, names, dtype), "H", n, dtype)
    m, leader = _count(design), _leader(H, y, R)
    values = _per_observation(y, "y", leader, m, dtype)
    noise = by_row(R, "R", leader, DOUBLE)
    if noise.shape not in ((), (m,), (m, m)):
        raise ValueError(
            f"R must be a scalar or have shape ({m},) or ({m}, {m}), not {noise.shape}"
        )
    if predicted is not None:
        predicted = _per_observation(predicted, "predicted", leader, m, dtype)
    return design, values, np.asarray(noise, order="C"), predicted


def reject_values(y: object) -> None:
    array = np.asarray(y)
    reject(np.isinf(array), array, "y", "it must be finite, or NaN if it is missing")


def reject_variances(R: object, exact: bool) -> None:
    """Raise for the variance that a kernel has found wrong: one that is zero, if `exact`."""
    array = np.asarray(R)
    variance = np.eye(len(array), dtype=bool) if array.ndim == 2 else np.True_
    advice = "it must be finite, even for a missing observation, which is marked in y alone"
    reject(~np.isfinite(array), array, "R", advice)
    reject(variance & (array < 0), array, "R", "a variance cannot be negative")
    reject(variance & (array == 0) & exact, array, "R", NO_ZERO_VARIANCE)


NO_ZERO_VARIANCE = (
    "SRIFilter cannot hold a zero variance, which would be infinite information; "
    "give a small positive one"
)


def linearised(H: Array, y: Array, predicted: Array, x: Array) -> Array:
    """y - h(x) + H x, the observations of a linear model that agrees with h at x."""
    require_finite(H, "H")
    require_finite(predicted, "predicted")
    reject_values(y)
    with np.errstate(all="ignore"):
        values: Array = (y - predicted) + H @ x
    if not np.isfinite(values[~np.isnan(y)]).all():
        raise overflow("y - predicted + H x", y.itemsize)
    return values
