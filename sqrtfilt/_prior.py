"""An estimate and its covariance, as the start of a filter."""

from collections.abc import Iterable

import numpy as np

from ._arrays import DOUBLE, Array, DType, as_real, reject, require_finite, zero_triangle
from ._core import native
from ._errors import Names, NotPositiveDefiniteError, overflow
from ._labels import as_names, by_name, by_row, row_labels
from ._limits import require_order
from ._observations import NO_ZERO_VARIANCE


def read_prior(x: object, P: object, names: Iterable[str] | None) -> tuple[Array, Array, Names]:
    """x as (n,) and P as (n,) or (n, n), in float64 and in the order of the names."""
    mean = np.atleast_1d(as_real(x, "x"))
    if mean.ndim != 1:
        raise ValueError(f"x must be a vector, but has shape {mean.shape}")
    checked = as_names(names, None if row_labels(x) is not None else len(mean))
    if checked is None:
        covariance = by_row(P, "P", row_labels(x), DOUBLE)
    else:
        mean = np.atleast_1d(by_name(x, "x", checked, DOUBLE))
        covariance = by_name(P, "P", checked, DOUBLE)
    n = len(mean)
    require_order(n, least=1)
    require_finite(mean, "x")
    if covariance.shape not in ((), (n,), (n, n)):
        raise ValueError(
            f"P must be a scalar or have shape ({n},) or ({n}, {n}), not {covariance.shape}"
        )
    variance = np.eye(n, dtype=bool) if covariance.ndim == 2 else np.True_
    unknown = variance & (covariance == np.inf)
    reject(
        ~np.isfinite(covariance) & ~unknown,
        covariance,
        "P",
        "it must be finite, or an inf variance",
    )
    reject(variance & (covariance < 0), covariance, "P", "a variance cannot be negative")
    reject(variance & (covariance == 0), covariance, "P", NO_ZERO_VARIANCE)
    return mean, covariance if covariance.ndim else np.full(n, covariance), checked


def _independent(x: Array, variances: Array, dtype: DType) -> Array:
    n = len(x)
    packed = zero_triangle(n + 1, dtype)
    rows = np.arange(n)
    pivots = rows * (n + 1) - rows * (rows - 1) // 2
    with np.errstate(all="ignore"):
        packed[pivots] = 1 / np.sqrt(variances)
        packed[pivots + n - rows] = x / np.sqrt(variances)
    return packed


def _correlated(x: Array, P: Array, tolerance: float, dtype: DType) -> Array:
    """With P = U Uᵀ for an upper triangular U, R is the inverse of U."""
    n = len(x)
    # Beside an infinite variance a finite covariance is no correlation, so these stand apart.
    unknown = np.flatnonzero(np.isinf(P.diagonal()))
    if len(unknown):
        P = P.copy()
        P[unknown, :] = P[:, unknown] = 0
        P[unknown, unknown] = 1
    # A packed vector read backwards is the other layout of the matrix in reverse order. So this
    # is the Cholesky factor of P reversed, and then U.
    mirrored = native.pack_symmetric(P, tolerance, "P")[::-1].copy()
    try:
        native.cholesky(mirrored, "column", None, "P")
    except NotPositiveDefiniteError:
        raise NotPositiveDefiniteError(
            "P is not positive definite. If it is singular, some combination of the parameters "
            f"is known exactly, and {NO_ZERO_VARIANCE}"
        ) from None
    r = mirrored[::-1].copy()
    native.relayout(r, "row", "column")
    z = native.solve(r, x, False, "column", None)
    native.invert(r, "column", None)
    z[unknown] = r[unknown * (unknown + 3) // 2] = 0
    packed = zero_triangle(n + 1, dtype)
    with np.errstate(all="ignore"):
        packed[: len(r)] = r
        packed[len(r) : -1] = z
    native.relayout(packed, "column", "row")
    return packed


def information_array(x: Array, P: Array, tolerance: float, dtype: DType) -> Array:
    """The row-packed [R z; 0 0], with RᵀR the inverse of P and z = R x."""
    packed = _independent(x, P, dtype) if P.ndim == 1 else _correlated(x, P, tolerance, dtype)
    if not (np.isfinite(packed.min()) and np.isfinite(packed.max())):
        raise overflow("the information in x and P", dtype.itemsize)
    return packed
