"""An estimate and its covariance, as the start of a filter."""

import contextlib
from collections.abc import Iterable

import numpy as np

from .._core import factors, filters, parameters, triangle
from .._core.covariance import Covariance, change_form, factor_into
from .._core.information import Information
from .._errors import (
    NO_INFINITE_VARIANCE,
    NO_ZERO_VARIANCE,
    Names,
    NotPositiveDefiniteError,
)
from .._factors.packing import column_pivots, row_pivots
from .._inputs.arrays import (
    DOUBLE,
    Array,
    DType,
    as_real,
    choose_dtype,
    narrowed,
    reject,
    require_finite,
    require_square_or_less,
    zero_triangle,
)
from .._inputs.covariances import variances_in, without_negative_variances
from .._inputs.labels import Indices, as_names, by_name, by_row, row_labels
from .._inputs.limits import require_order
from .._inputs.observations import symmetry_tolerance
from .._inputs.tables import as_flat

_BLOCKED_ORDER = 64  # above this, a blocked factorisation of P is much the faster


def read_estimate(x: object, names: Iterable[str] | None) -> tuple[Array, Names]:
    """x as a finite float64 vector, in the order of the names."""
    mean = np.atleast_1d(as_real(x := as_flat(x), "x"))
    if mean.ndim != 1:
        raise ValueError(f"x must be a vector, but has shape {mean.shape}")
    checked = as_names(names, None if row_labels(x) is not None else len(mean))
    mean = np.atleast_1d(by_name(x, "x", checked, DOUBLE))
    require_order(len(mean), least=1)
    require_finite(mean, "x")
    return mean, checked


def read_covariance(P: object, n: int, names: Names, leader: object, may_be_inf: bool) -> Array:
    """P as (n,) or (n, n) in its own precision, in the order of the names or else of `leader`."""
    own = choose_dtype(None, P)
    covariance = by_row(P, "P", leader, own) if names is None else by_name(P, "P", names, own)
    require_square_or_less(covariance, "P", n)
    variance = variances_in(covariance)
    bad = ~np.isfinite(covariance) & ~(may_be_inf & variance & (covariance == np.inf))
    reject(bad, covariance, "P", "it must be finite" + ", or an inf variance" * may_be_inf)
    covariance = without_negative_variances(covariance, "P")
    return covariance if covariance.ndim else np.full(n, covariance)


def read_prior(x: object, P: object, names: Iterable[str] | None) -> tuple[Array, Array, Names]:
    """x and P, of which a variance may be zero or infinite."""
    mean, checked = read_estimate(x, names)
    return mean, read_covariance(P, len(mean), checked, row_labels(x), True), checked


def _root(P: Array, argument: str = "P") -> Array:
    """The column-packed float64 S with P = S Sᵀ, for a positive definite P.

    A packed vector read backwards is the other layout of the matrix in reverse order. So S is the
    Cholesky factor of P reversed, reversed.
    """
    mirrored = triangle.pack_symmetric(as_real(P, "P"), symmetry_tolerance(P), argument)[
        ::-1
    ].copy()
    triangle.cholesky(mirrored, "column", None, argument)
    root = mirrored[::-1].copy()
    triangle.relayout(root, "row", "column")
    return root


def covariance_factor(P: Array, unit: bool, dtype: DType) -> Array:
    """The column-packed S, or U and D, of a P that may be singular."""
    n = len(P)
    reject(np.isinf(P), P, "P", NO_INFINITE_VARIANCE)
    if unit:
        tiny = variances_in(P) & (P > 0) & (np.finfo(dtype).tiny > P)
        reject(tiny, P, "P", f"that is too small for a {dtype} UDFilter; SRCFilter can hold it")
    # The blocked factorisation cannot tell a zero variance from rounding, so it is only tried.
    if P.ndim == 2 and n > _BLOCKED_ORDER:
        with contextlib.suppress(NotPositiveDefiniteError):
            packed = _root(P)
            if (packed[column_pivots(n)] ** 2 > symmetry_tolerance(P) * P.diagonal()).all():
                if unit:
                    change_form(packed, True)
                return narrowed(packed, dtype, "the factor of P")
    packed = zero_triangle(n, DOUBLE)
    if P.ndim == 1:
        packed[column_pivots(n)] = P if unit else np.sqrt(P, dtype=DOUBLE)
    else:  # reordering leaves no rounding error in place of a zero pivot, which float32 might lose
        factors.permute(factor_into(packed, unit, P), np.arange(n))
    return narrowed(packed, dtype, "the factor of P")


def prior_error_scale(P: Array, packed: Array, unit: bool) -> Array | float:
    """For the history of P's factor. A singular P is as if exact observations had left it."""
    if P.ndim == 1 or not (P.diagonal()[packed[column_pivots(len(P))] == 0] > 0).any():
        return 0.0
    return np.minimum(P.diagonal() if unit else np.sqrt(P.diagonal()), np.finfo(packed.dtype).max)


def _independent(x: Array, variances: Array, dtype: DType) -> Array:
    n = len(x)
    packed = zero_triangle(n + 1, dtype)
    rows = np.arange(n)
    pivots = row_pivots(n + 1)[:n]
    with np.errstate(all="ignore"):
        packed[pivots] = 1 / np.sqrt(variances)
        packed[pivots + n - rows] = x / np.sqrt(variances)
    return packed


def augmented(s: Array, x: Array, dtype: DType, unknown: Indices | None = None) -> Array:
    """The row-packed [R z; 0 0] for a column-packed S = R⁻¹, which is destroyed."""
    z = triangle.solve(s, x, False, "column", None)
    triangle.invert(s, "column", None)
    if unknown is not None:
        z[unknown] = s[column_pivots(len(x))[unknown]] = 0
    packed = zero_triangle(len(x) + 1, dtype)
    with np.errstate(all="ignore"):
        packed[: len(s)] = s
        packed[len(s) : -1] = z
    triangle.relayout(packed, "column", "row")
    return packed


def finite_root(P: Array, argument: str) -> tuple[Array, Indices]:
    """As _root; and the parameters of infinite variance, which get a column of the identity."""
    # Beside an infinite variance a finite covariance is no correlation, so these stand apart.
    unknown = np.flatnonzero(np.isinf(P.diagonal())).astype(np.int64)
    if len(unknown):
        P = P.copy()
        P[unknown, :] = P[:, unknown] = 0
        P[unknown, unknown] = 1
    return _root(P, argument), unknown


def _correlated(x: Array, P: Array, dtype: DType) -> Array:
    try:
        root, unknown = finite_root(P, "P")
    except NotPositiveDefiniteError:
        raise NotPositiveDefiniteError(
            "P is not positive definite. If it is singular, some combination of the parameters "
            f"is known exactly, and {NO_ZERO_VARIANCE}"
        ) from None
    return augmented(root, x, dtype, unknown)


def information_array(x: Array, P: Array, dtype: DType) -> Array:
    """The row-packed [R z; 0 0], with RᵀR the inverse of P and z = R x."""
    reject(variances_in(P) & (P == 0), P, "P", NO_ZERO_VARIANCE)
    packed = _independent(x, as_real(P, "P"), dtype) if P.ndim == 1 else _correlated(x, P, dtype)
    return narrowed(packed, dtype, "the information in x and P")


def new_core(
    form: str, x: object, P: object, names: Iterable[str] | None, dtype: DType
) -> filters.Filter:
    if (core := parameters.regular(form, x, P, dtype.itemsize == 4)) is not None:
        if names is not None:
            parameters.rename(core, as_names(names, core.n))
        return core
    mean, covariance, checked = read_prior(x, P, names)
    if form == "sri":
        return Information(information_array(mean, covariance, dtype), names=checked)
    unit = form == "ud"
    packed = covariance_factor(covariance, unit, dtype)
    estimate, blur = as_real(mean, "x", dtype), prior_error_scale(covariance, packed, unit)
    return Covariance(packed, unit, x=estimate, names=checked, blur=blur)
