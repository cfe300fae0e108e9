"""Adding and removing parameters. Each function returns a new core, and leaves the one given."""

from collections.abc import Iterable

import numpy as np

from .._core import filters, links, parameters
from .._errors import Names, listing, parameter
from .._factors.parameters import others
from .._inputs.arrays import Array, DType, require_finite
from .._inputs.labels import Indices, as_names, by_name
from .._inputs.selection import select
from .._inputs.tables import as_flat


def names_of(which: Indices, names: Names) -> Names:
    return None if names is None else tuple(names[i] for i in which)


def read_values(values: object, which: Indices, names: Names, dtype: DType) -> Array:
    """One finite value for each parameter in `which`."""
    array = by_name(as_flat(values), "values", names_of(which, names), dtype)
    if array.shape not in ((), which.shape):
        raise ValueError(
            f"values must be a scalar or have shape {which.shape}, one for each parameter in "
            f"which, not {array.shape}"
        )
    require_finite(array, "values")
    return np.broadcast_to(array, which.shape)


def held(
    core: filters.Filter, which: Indices, values: Array
) -> tuple[filters.Filter, filters.Filter]:
    """The filter of the other parameters, given these; and the whole one that it was cut from, in
    which these come last, in their present order."""
    rank = np.argsort(which)  # they need not pass each other
    whole = parameters.rearranged(core, np.concatenate([others(which, core.n), which[rank]]))
    labels = [parameter(i, core.names) for i in which[rank].tolist()]
    return parameters.fixed(whole, values[rank], labels), whole


def marginalized(core: filters.Filter, which: int | Indices) -> filters.Filter:
    n = core.n
    if type(which) is int and 0 <= which < n > 1:
        order = [which, *range(which), *range(which + 1, n)] if which else None
        return parameters.marginalized(parameters.rearranged(core, order), 1)
    chosen = np.sort(select(which, n, core.names))
    if not len(chosen):
        return core
    moved = parameters.rearranged(core, np.concatenate([chosen, others(chosen, n)]))
    return parameters.marginalized(moved, len(chosen))


def new_names(names: str | Iterable[str] | None, present: Names) -> Names:
    """The names of parameters that join those present."""
    if names is None and present is None:
        return None
    given = as_names([names] if isinstance(names, str) else names, None)
    if present is None and given:
        raise ValueError("names cannot be given, since the filter's parameters have none")
    if present is None:
        return None
    if given is None:
        raise ValueError("names must be given, since the filter's parameters have names")
    if taken := [name for name in given if name in present]:
        raise ValueError(f"names must be new, but the filter already has {listing(taken)}")
    return given


def insertion(core: filters.Filter, place: int, count: int) -> links.Link:
    """The link to a filter that has that many new parameters there."""
    origins = [*range(place), *[-1] * count, *range(place, core.n)]
    return links.of_selection(core, np.array(origins, np.int64))


def removal(core: filters.Filter, which: int | Indices) -> links.Link:
    """The link to a filter from which those parameters have been marginalized."""
    return links.of_selection(core, others(select(which, core.n, core.names), core.n))
