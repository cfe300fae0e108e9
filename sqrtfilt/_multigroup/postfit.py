"""The residuals of rows that a fit holds, and how far the others check them."""

import dataclasses

import numpy as np

from .._errors import overflow, warn_of_lost_cancellation, warn_of_unfitted_row
from .._filters.postfit import Postfit
from .._inputs.arrays import DOUBLE, Array, zeros
from .layout import Layout
from .nodes import Nodes
from .part import HALF_DIGITS
from .residuals import group_numbers, residuals
from .rows import Rows

_MARGIN = 256  # a redundancy must be this many times its rounding error
_MOST_ERROR = 1e-6  # of a leverage


def _term_sizes(rows: Rows, layout: Layout, std: Array) -> Array:
    """What the deviation of each fitted value would be if nothing cancelled."""
    names = "global_block", "local_block", "segment_block", "next_block"
    blocks = {name: np.abs(b) for name in names if (b := getattr(rows, name)) is not None}
    none = np.zeros(len(rows.y), bool)
    return -residuals(dataclasses.replace(rows, y=0.0 * none, missing=none, **blocks), layout, std)


def postfit(
    rows: Rows, layout: Layout, nodes: Nodes, x: Array, std: Array, amplification: float
) -> Postfit:
    """The rows are finite. Normal equations have multiplied the errors of P by `amplification`."""
    count, residual = len(rows.y), residuals(rows, layout, x)
    roots = rows.roots
    if roots is None:
        roots = (np.ones(count) if rows.scale is None else rows.scale)[:, None, None]
    fitted = zeros(roots.shape, DOUBLE, "the covariances of the fitted values")
    nodes.fitted(rows, group_numbers(rows, layout), fitted)
    if not np.isfinite(fitted).all():
        raise overflow("the variance of a fitted value", 8)

    # With W = UᵀU and C = H P Hᵀ: the diagonals of C W, of W and of W C W; and W v.
    with np.errstate(all="ignore"):
        weights = np.einsum("kij,kil->kjl", roots, roots)
        shares = np.einsum("kij,kjl->kil", fitted, weights)
        leverage, own = (np.einsum("kii->ki", a).ravel().copy() for a in (shares, weights))
        redundancy = own - np.einsum("kij,kji->ki", weights, shares).ravel()
        v = np.nan_to_num(residual).reshape(roots.shape[:2])
        weighted = np.einsum("kij,kj->ki", weights, v).ravel()
        error = HALF_DIGITS**2 * (1 + amplification + _term_sizes(rows, layout, std) * own**0.5)
        floor = _MARGIN * error * own
        standardized = np.where(redundancy > floor, weighted / np.sqrt(redundancy), np.nan)
    if not np.isfinite(leverage).all() or np.isinf(standardized).any():
        raise overflow("a leverage or a standardised residual", 8)
    if (lost := (error > _MOST_ERROR) & (own > 0)).any():
        warn_of_lost_cancellation(f"the fitted value of row {lost.argmax()}")
    elif (foreign := redundancy < -np.maximum(floor, own * HALF_DIGITS)).any():
        warn_of_unfitted_row(int(foreign.argmax()))
    if rows.exact is not None:
        leverage[rows.exact] = 1
    result = Postfit.__new__(Postfit)
    result.residual, result.leverage, result.standardized = residual, leverage, standardized
    result.fitted_std = np.sqrt(np.einsum("kii->ki", fitted)).ravel()
    result.fitted_std[rows.unknown] = np.nan
    for values in vars(result).values():
        values.setflags(write=False)
    return result
