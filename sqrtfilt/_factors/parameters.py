"""Adding and removing the columns of a factor. Each function leaves the one that it is given."""

from typing import TypeVar

import numpy as np

from .._core import factors
from .._inputs.arrays import as_vector, require_finite
from .._inputs.labels import Indices
from .._inputs.selection import insertion_point, select

_Core = TypeVar("_Core", bound=factors.Factor)


def others(which: Indices, n: int) -> Indices:
    """The parameters that stay when these go. There must be one."""
    stays = np.ones(n, bool)
    stays[which] = False
    if len(which) == n:
        raise ValueError(f"which holds all {n} parameters, but at least one must remain")
    return np.flatnonzero(stays).astype(np.int64)


def reordered(core: _Core, first: Indices, last: Indices) -> _Core:
    twin = core.clone()
    factors.permute(twin, np.concatenate([first, last]))
    return twin


def without(factor: factors.Factor, which: object) -> factors.Factor:
    """The factor of A less some rows and columns."""
    if type(which) is int and which in (-1, factor.n - 1) and factor.n > 1:
        return factors.without_last(factor, 1)
    chosen = np.sort(select(which, factor.n, None))
    if not len(chosen):
        return factor
    return factors.without_last(reordered(factor, others(chosen, factor.n), chosen), len(chosen))


def with_column(factor: factors.Factor, index: object, column: object) -> factors.Factor:
    """The factor of A with one more row and column."""
    n, place = factor.n, insertion_point(index, factor.n, None)
    if place == n:
        return factors.bordered(factor, column, place)
    entries = as_vector(column, "column", n + 1, factor.packed.dtype)
    require_finite(entries, "column")
    new = factors.bordered(factor, np.append(np.delete(entries, place), entries[place]), place)
    factors.permute(new, np.insert(np.arange(n), place, n))
    return new
