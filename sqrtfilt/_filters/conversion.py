"""Changing a filter from one form to another, never by way of P. All go through S."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core import factors, filters, parameters, triangle
from .._core.covariance import Covariance, change_form
from .._core.information import Information
from .._errors import (
    NO_INFINITE_VARIANCE,
    NO_ZERO_VARIANCE,
    NotPositiveDefiniteError,
    RankDeficientError,
    listing,
    parameter,
)
from .._factors.packing import column_pivots
from .._inputs.arrays import Array, narrowed
from .prior import augmented


def information_root(core: filters.Filter) -> Array:
    """A new column-packed R, from [R z; 0 e]."""
    packed = core.packed.copy()
    triangle.relayout(packed, "row", "column")
    return packed[: -core.n - 1]


def covariance_root(core: filters.Filter, form: str) -> Array:
    """A new column-packed S with P = S Sᵀ."""
    if form != "sri":
        packed = core.packed.copy()
        if form == "ud":
            change_form(packed, False)
        return packed
    if undetermined := core.undetermined():
        raise RankDeficientError(
            f"the filter does not determine parameter {listing(undetermined)}, and "
            + NO_INFINITE_VARIANCE,
            undetermined,
        )
    if core.tracked is not None:
        return narrowed(core.tracked.sources().values()[0], core.packed.dtype, "the factor of P")
    packed = information_root(core).copy()
    triangle.invert(packed, "column", None)
    return packed


def seen_through(core: filters.Filter, form: str, H: Array, stiff: bool) -> Array:
    """H S, whose product with its transpose is H P Hᵀ. There must be an estimate."""
    if stiff or core.tracked is not None:
        spread = core.as_tracked().sources().seen_through(H).T
        return narrowed(spread, H.dtype, "the covariance of H x") if len(H) else spread
    if form == "sri":
        return triangle.solve(information_root(core), H.T, True, "column", None).T
    root = triangle.unpack(covariance_root(core, form), "column")
    spread = triangle.product(H, root)
    if not root.diagonal().all():  # what is known exactly cancels
        terms = triangle.product(np.abs(H), np.abs(root))
        spread[np.abs(spread) < 4 * len(root) * np.finfo(root.dtype).eps * terms] = 0
    return spread


_PIVOT_POWERS = {"sri": -1, "src": 1, "ud": 2}  # of a conditional standard deviation


def _history(core: filters.Filter, form: str, to: str) -> dict[str, Any]:
    """The rounding errors go with a filter into its new form, and so does their record."""
    old, n, dtype = core.state(), core.n, core.packed.dtype
    new = {
        key: old[key] for key in ("nobs", "names", "removals", "roundings", "depth", "depletion")
    }
    vectors = np.zeros((3, n + 1))
    vectors[:, :n] = [old[key][:n] for key in ("peak", "removed", "drift")]
    peak = vectors[0]
    with np.errstate(all="ignore"):
        peak[peak > 0] **= _PIVOT_POWERS[to] / _PIVOT_POWERS[form]
        peak[n] = old["peak"][n] if form == "sri" else math.sqrt(old["chi2_peak"])
        if to != "sri":
            new["chi2_peak"], vectors = peak[n] ** 2, vectors[:, :n]
        new["peak"], new["removed"], new["drift"] = vectors.astype(dtype)
    return new


def _information(root: Array, core: filters.Filter, history: dict[str, Any]) -> Information:
    # Read backwards, S is the R of a matrix whose dependent columns are the exactly known states.
    if core.tracked is None:
        known: Sequence[int | str] = factors.Factor(root[::-1].copy()).undetermined()
    else:
        known = np.flatnonzero(root[column_pivots(core.n)][::-1] == 0).tolist()
    if known:
        first = parameter(core.n - 1 - int(known[0]), core.names)
        raise NotPositiveDefiniteError(
            f"parameter {first!r} is known exactly, given the later ones, and {NO_ZERO_VARIANCE}"
        )
    packed = augmented(root, core.estimate(), root.dtype)
    packed[-1] = math.sqrt(core.chi2())
    narrowed(packed, root.dtype, "the information array")
    new = Information(packed, **history)
    if core.tracked is None and not new.is_stiff():
        return new
    return parameters.adopting(new, core.as_tracked().information(packed[-1]))


def converted(core: filters.Filter, form: str, to: str) -> filters.Filter:
    core = core.clone()
    if form == to:
        return core
    root, history = covariance_root(core, form), _history(core, form, to)
    if to == "sri":
        return _information(root, core, history)
    if to == "ud":
        change_form(root, True)
    new = Covariance(root, to == "ud", x=core.estimate(), chi2=core.chi2(), **history)
    return parameters.adopting(new, core.tracked.sources()) if core.tracked else new
