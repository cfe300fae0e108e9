"""Adding and removing parameters. Each function returns a new core, and leaves the one given."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from .._core import native
from .._errors import Names, listing, parameter
from .._inputs.arrays import Array, DType, as_vector, require_finite
from .._inputs.labels import Indices, as_names, by_name
from .._inputs.selection import insertion_point, select

_Core = TypeVar("_Core", bound=native.Factor)


def others(which: Indices, n: int) -> Indices:
    """The parameters that stay when these go. There must be one."""
    stays = np.ones(n, bool)
    stays[which] = False
    if len(which) == n:
        raise ValueError(f"which holds all {n} parameters, but at least one must remain")
    return np.flatnonzero(stays).astype(np.int64)


def _reordered(core: _Core, first: Indices, last: Indices) -> _Core:
    twin = core.clone()
    native.permute(twin, np.concatenate([first, last]))
    return twin


def names_of(which: Indices, names: Names) -> Names:
    return None if names is None else tuple(names[i] for i in which)


def read_values(values: object, which: Indices, names: Names, dtype: DType) -> Array:
    """One finite value for each parameter in `which`."""
    array = by_name(values, "values", names_of(which, names), dtype)
    if array.shape not in ((), which.shape):
        raise ValueError(
            f"values must be a scalar or have shape {which.shape}, one for each parameter in "
            f"which, not {array.shape}"
        )
    require_finite(array, "values")
    return np.broadcast_to(array, which.shape)


def held(core: native.Filter, which: Indices, values: Array) -> tuple[native.Filter, native.Filter]:
    """The filter of the other parameters, given these; and the whole one that it was cut from, in
    which these come last, in their present order."""
    rank = np.argsort(which)  # they need not pass each other
    whole = _reordered(core, others(which, core.n), which[rank])
    labels = [parameter(i, core.names) for i in which[rank].tolist()]
    return native.fixed(whole, values[rank], labels), whole


def fixed(core: native.Filter, which: object, values: object) -> native.Filter:
    chosen = select(which, core.n, core.names)
    array = read_values(values, chosen, core.names, core.packed.dtype)
    return held(core, chosen, array)[0] if len(chosen) else core


def marginalized(core: native.Filter, which: object) -> native.Filter:
    chosen = np.sort(select(which, core.n, core.names))
    if not len(chosen):
        return core
    return native.marginalized(_reordered(core, chosen, others(chosen, core.n)), len(chosen))


def new_names(names: str | Iterable[str] | None, present: Names) -> Names:
    """The names of parameters that join those present."""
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


def without(factor: native.Factor, which: object) -> native.Factor:
    """The factor of A less some rows and columns."""
    chosen = np.sort(select(which, factor.n, None))
    if not len(chosen):
        return factor
    return native.without_last(_reordered(factor, others(chosen, factor.n), chosen), len(chosen))


def with_column(factor: native.Factor, index: object, column: object) -> native.Factor:
    """The factor of A with one more row and column."""
    n, place = factor.n, insertion_point(index, factor.n, None)
    entries = as_vector(column, "column", n + 1, factor.packed.dtype)
    require_finite(entries, "column")
    new = native.bordered(factor, np.append(np.delete(entries, place), entries[place]), place)
    native.permute(new, np.insert(np.arange(n), place, n))
    return new
