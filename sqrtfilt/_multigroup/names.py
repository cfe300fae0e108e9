"""Matching the labels of a call to the names of parameters."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import listing
from .._inputs.arrays import Array, as_array, zeros
from .._inputs.labels import Indices, as_names, column_labels
from .._inputs.limits import require_memory


def labels_in(value: object) -> list[str] | None:
    """Those along the last axis of a table or a Series, as text, unless they only count from 0."""
    labels = None if type(value) in (np.ndarray, float) else column_labels(value)
    own = [] if labels is None else list(labels)
    counts = all(str(name) == str(j) and not isinstance(name, str) for j, name in enumerate(own))
    return None if counts else list(map(str, own))


def table_names(block: object, argument: str, must_differ: bool = False) -> list[str] | None:
    """The names of a block's columns. Repeated ones are no names, unless they `must_differ`."""
    names = labels_in(block) if len(getattr(block, "shape", ())) == 2 else None
    if names is None or len(set(names)) == len(names):
        return names
    if must_differ:
        try:
            as_names(names, None)
        except ValueError as error:
            raise ValueError(f"the columns of {argument} are names, and {error}") from None
    return None


def require_known(names: Sequence[str], known: Collection[str], argument: str) -> None:
    if unknown := [name for name in names if name not in known]:
        expected = f"the names are {listing(list(known))}" if known else "there are no names"
        raise ValueError(f"{argument} has the unknown name {listing(unknown)}; {expected}")


def places_of(names: Sequence[str] | None, known: Sequence[str] | None, argument: str) -> Any:
    """Where those names are among the known ones; or None, if position counts."""
    if not names or not known or names == known or set(names).isdisjoint(known):
        return None
    place = {name: j for j, name in enumerate(known)}
    require_known(names, place, argument)
    return np.array([place[name] for name in names], np.int64)


def spread(block: Array, places: Indices | None, width: int) -> Array:
    """With its columns at those places, and zeros for the others."""
    if places is None:
        return block
    out = zeros((len(block), width), block.dtype, "a block with a column for each name")
    out[:, places] = block
    return out


def _named_columns(columns: Any) -> tuple[list[str], Indices] | None:
    """The distinct names as they first come, and the place of each entry among them."""
    kind = getattr(getattr(columns, "dtype", None), "kind", "O")
    if columns is None or isinstance(columns, slice | range | int) or kind in "iufb":
        return None
    listed = isinstance(columns, list | tuple | str)
    array = np.array(columns, object) if listed else np.asarray(columns)
    require_memory(8 * array.size, f"columns {array.shape}")
    items = as_array(array, "columns").ravel().tolist()
    distinct = [] if array.dtype.kind not in "OUT" else [*map(type, items)]
    if not any(issubclass(kind, str) for kind in set(distinct)):
        return None
    if not all(issubclass(kind, str) for kind in set(distinct)):
        raise TypeError("columns must hold only indices or only names")
    place = {name: j for j, name in enumerate(dict.fromkeys(items))}
    index = np.fromiter(map(place.__getitem__, items), np.int64, len(items))
    return list(map(str, place)), index.reshape(array.shape)


def global_names(
    A_global: object,
    columns: Any,
    known: Mapping[str, int],
    n: int | None,
    argument: str = "columns",
) -> tuple[Any, list[str] | None, bool]:
    """The `columns` of a call; the names that those count among, or None if they count among all
    the parameters; and whether those are a table's. The problem has n parameters, unless more may
    join. The names are in the known order, so a call's triangle lies as the global one does."""
    named, is_table = _named_columns(columns), columns is None
    if is_table and (names := table_names(A_global, "A_global", bool(known) or n is None)):
        named = names, np.arange(len(names))
        if n is not None and known.keys().isdisjoint(names):
            return None, names if not known and len(names) == n else None, True
    if named is None:
        return columns, None, False
    names, index = named
    if not is_table and index.ndim == 1 and (own := table_names(A_global, "A_global")):
        given = [names[j] for j in index]
        if own != given and not set(own).isdisjoint(given):
            raise ValueError(f"A_global has the columns {listing(own)}, not {listing(given)}")
    if n is not None:
        require_known(names, known, "A_global" if is_table else argument)
    order = np.argsort([known.get(name, len(known)) for name in names], kind="stable")
    return np.argsort(order)[index], [names[j] for j in order], is_table
