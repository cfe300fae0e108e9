"""Changing a filter from one form to another, never by way of P. All go through S."""

import math

from .._core import factors, filters, triangle
from .._errors import (
    NO_INFINITE_VARIANCE,
    NO_ZERO_VARIANCE,
    NotPositiveDefiniteError,
    RankDeficientError,
    listing,
    parameter,
)
from .._inputs.arrays import Array
from .prior import augmented, narrowed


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
            filters.change_form(packed, False)
        return packed
    if undetermined := core.undetermined():
        raise RankDeficientError(
            f"the filter does not determine parameter {listing(undetermined)}, and "
            + NO_INFINITE_VARIANCE,
            undetermined,
        )
    packed = information_root(core).copy()
    triangle.invert(packed, "column", None)
    return packed


def _information(root: Array, core: filters.Filter) -> filters.Information:
    # Read backwards, S is the R of a matrix whose dependent columns are the exactly known states.
    if known := factors.Factor(root[::-1].copy()).undetermined():
        first = parameter(core.n - 1 - int(known[0]), core.names)
        raise NotPositiveDefiniteError(
            f"parameter {first!r} is known exactly, given the later ones, and {NO_ZERO_VARIANCE}"
        )
    packed = augmented(root, core.estimate(), root.dtype)
    packed[-1] = math.sqrt(core.chi2())
    narrowed(packed, root.dtype, "the information array")
    return filters.Information(packed, nobs=core.nobs, names=core.names)


def converted(core: filters.Filter, form: str, to: str) -> filters.Filter:
    core = core.clone()
    if form == to:
        return core
    root = covariance_root(core, form)
    if to == "sri":
        return _information(root, core)
    if to == "ud":
        filters.change_form(root, True)
    return filters.Covariance(
        root, to == "ud", x=core.estimate(), chi2=core.chi2(), nobs=core.nobs, names=core.names
    )
