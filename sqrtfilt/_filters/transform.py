"""Linear changes of the parameters, and linear conditions on them. Each leaves the core given."""

from collections.abc import Iterable

import numpy as np

from .._core import filters, parameters, triangle
from .._errors import (
    NO_ZERO_VARIANCE,
    Names,
    NotPositiveDefiniteError,
    RankDeficientError,
    listing,
    warn_of_unmet_condition,
)
from .._inputs.arrays import DOUBLE, Array, as_real, require_finite, zero_square
from .._inputs.labels import Indices, as_names, design_by_name, row_labels
from .._inputs.limits import require_order
from .._inputs.observations import observations
from .._inputs.transition import unless_sparse
from .conversion import converted
from .prior import new_core

_AGREEMENT = 4096  # roundings, by which conditions that repeat each other may differ


def _names_after(T: object, names: Iterable[str] | None, count: int, old: Names) -> Names:
    labels = row_labels(T) if len(getattr(T, "shape", ())) == 2 else None
    if names is None and labels is not None and all(isinstance(name, str) for name in labels):
        names = labels
    if names is not None:
        return as_names([names] if isinstance(names, str) else names, count)
    if old is not None and count != len(old):
        raise ValueError(
            f"names must be given for the {count} new parameters, as the old have names"
        )
    return old


def transformed(
    core: filters.Filter, form: str, T: object, names: Iterable[str] | None
) -> tuple[filters.Filter, Array]:
    """The new core, and T. It is a time update, with spare parameters in front to make T square."""
    n, T = core.n, unless_sparse(T)
    matrix = as_real(design_by_name(T, core.names, DOUBLE), "T")
    if matrix.ndim not in (1, 2) or matrix.shape[-1] != n or not matrix.size:
        raise ValueError(f"T must have shape ({n},) or (k, {n}) with k > 0, not {matrix.shape}")
    require_finite(matrix, "T")
    k = matrix.size // n
    require_order(order := max(k, n))
    new_names, new = _names_after(T, names, k, core.names), core.clone()
    parameters.rename(new, None)
    if k > n:
        spare = new_core(form, np.zeros(k - n), 1.0, None, core.packed.dtype)
        new = parameters.inserted(new, 0, spare)
    F = zero_square(order, DOUBLE)
    F[order - k :, order - n :] = matrix
    try:
        new.predict(F, np.arange(order) < order - k, None, None, None)
    except NotPositiveDefiniteError:
        raise NotPositiveDefiniteError(
            "the rows of T depend on each other, so a combination of the new parameters would be "
            f"known exactly, and {NO_ZERO_VARIANCE}"
        ) from None
    new = parameters.marginalized(new, n - k) if k < n else new
    parameters.rename(new, new_names)
    return new, matrix.reshape(k, n)


def selection_in(T: Array) -> tuple[Indices, Array]:
    """For each row, the parameter that it only copies, or −1; and T."""
    copies = (np.count_nonzero(T, axis=1) == 1) & (T.max(axis=1) == 1)
    return np.where(copies, T.argmax(axis=1), -1).astype(np.int64), T


def _natural_variances(core: filters.Filter, H: Array) -> Array:
    """With these, no row is heavier than what the filter holds in its columns."""
    sizes = np.abs(triangle.unpack(core.packed, "row")[:-1, :-1]).max(axis=0).astype(DOUBLE)
    with np.errstate(all="ignore"):
        variances = np.where(sizes > 0, np.abs(H) / sizes, 0).max(axis=1) ** 2
    return np.where((variances > 0) & (variances < np.inf), variances, 1)


def constrained(core: filters.Filter, H: object, y: object) -> filters.Filter:
    """The conditions come in first as observations with noise, which give a free network its rank.
    Those say nothing once they have been made exact."""
    if type(y) is not np.ndarray or y.ndim == 0:
        rows = as_real(design_by_name(H, core.names, DOUBLE), "H")
        if rows.ndim == 2 and row_labels(y) is None and (value := as_real(y, "y")).ndim == 0:
            y = np.full(len(rows), value)
    design, values, _, _ = observations(H, y, 0.0, None, core.n, core.names, core.packed.dtype)
    require_finite(design, "H")
    require_finite(values, "y")
    design, soft = np.atleast_2d(design), core.clone()
    if soft.undetermined():
        soft.observe(design, values, _natural_variances(soft, design), None, False)
        soft.nobs = core.nobs
    if lacking := soft.undetermined():
        raise RankDeficientError(
            f"neither the data nor the conditions determine parameter {listing(lacking)}", lacking
        )
    exact = converted(soft, "sri", "src")
    before = np.abs(exact.estimate())
    try:
        used, _, _ = exact.observe_exactly(design, values)
    except NotPositiveDefiniteError as error:
        row = str(error).partition(" ")[0]
        raise NotPositiveDefiniteError(
            f"{row} contradicts the other conditions; leave it out, or correct it"
        ) from None
    if used < len(design):  # the filter lets a repeated one pass that agrees to half its digits
        with np.errstate(all="ignore"):
            x, rounding = exact.estimate(), _AGREEMENT * np.finfo(design.dtype).eps
            misfit = np.abs(values - (design * x).sum(axis=1))
            unmet = misfit > rounding * (np.abs(design) * (before + np.abs(x))).sum(axis=1)
        if unmet.any():
            warn_of_unmet_condition(int(unmet.argmax()), float(misfit[unmet][0]))
    return exact
