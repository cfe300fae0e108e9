"""Arguments that pick out parameters: `which`, `order` and `index`."""

import operator
from collections import Counter
from collections.abc import Iterable
from types import NoneType
from typing import Any

import numpy as np

from .._errors import Names, listing, parameter
from .arrays import DOUBLE, is_integer
from .labels import Indices, by_name, first_items, row_labels
from .tables import as_flat

Index = int | str | np.integer[Any]
Order = slice | Iterable[Index]
Which = Index | slice | Iterable[Index | np.bool_]


def _places(names: Names) -> dict[str, int]:
    return {name: i for i, name in enumerate(names or ())}


def _index(item: Any, argument: str, n: int, places: dict[str, int], most: int) -> int:
    if isinstance(item, str):
        if item not in places:
            known = f"the names are {listing(list(places))}" if places else "there are no names"
            raise ValueError(f"{argument} has the unknown name {str(item)!r}; {known}")
        return places[item]
    if type(item) is not int and not is_integer(item):
        raise TypeError(f"{argument} has {item!r}, which is neither an index nor a name")
    index = operator.index(item)
    if not -n <= index <= most:
        raise ValueError(f"{argument} has the index {index}, but there are {n} parameters")
    return index + n if index < 0 else index


def _items(value: Any, argument: str, n: int) -> list[Any]:
    """At most n + 1 of them, which is enough to show that there are too many."""
    if isinstance(value, slice):
        if not all(end is None or is_integer(end) for end in (value.start, value.stop, value.step)):
            raise TypeError(f"{argument} must be a slice of integers, not {value}")
        return list(range(n)[value])
    if isinstance(value, set | frozenset | bytes | dict):
        raise TypeError(f"{argument} must be an ordered sequence, not {type(value).__name__}")
    if isinstance(value, str) or not np.iterable(value):
        return [value]
    return first_items(value, n + 1)


def locate(items: list[Any], argument: str, n: int, names: Names) -> list[int]:
    """The index that each index or name stands for."""
    places = _places(names) if any(isinstance(item, str) for item in items) else {}
    return [
        places[item]
        if type(item) is str and item in places
        else _index(item, argument, n, places, n - 1)
        for item in items
    ]


def _distinct(items: list[Any], argument: str, n: int, names: Names) -> Indices:
    indices = locate(items, argument, n, names)
    if len(set(indices)) < len(indices):
        first = next(i for i, count in Counter(indices).items() if count > 1)
        raise ValueError(f"{argument} has parameter {parameter(first, names)!r} more than once")
    return np.array(indices, dtype=np.int64)


def select(which: Any, n: int, names: Names) -> Indices:
    """The indices that `which` stands for, in the order asked."""
    if type(which) is slice and all(
        type(end) in (int, NoneType) for end in (which.start, which.stop, which.step)
    ):
        return np.arange(n, dtype=np.int64)[which].copy()
    items = _items(which := as_flat(which), "which", n)
    if np.iterable(which) and items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != n:
            length = operator.length_hint(which) or len(items)
            raise ValueError(f"which is a mask of length {length} for {n} parameters")
        mask = by_name(items if row_labels(which) is None else which, "which", names, DOUBLE)
        return np.flatnonzero(mask).astype(np.int64)
    if isinstance(which, slice):
        return np.array(items, dtype=np.int64)
    return _distinct(items, "which", n, names)


def as_order(order: Any, n: int, names: Names, partial: bool) -> Indices:
    """A permutation of all n parameters; or if `partial`, of as many of the first as it holds."""
    order = as_flat(order)
    if isinstance(order, str) or not (isinstance(order, slice) or np.iterable(order)):
        raise TypeError(f"order must be a sequence of indices or names, not {order!r}")
    items = _items(order, "order", n)
    count = min(len(items), n) if partial else n
    if partial and (beyond := [i for i in items if is_integer(i) and count <= i < n]):
        raise ValueError(
            f"order has the index {beyond[0]}, but with {count} entries it must hold each of 0 to "
            f"{count - 1}; the later columns ride along"
        )
    indices = _distinct(items, "order", count, names)
    if absent := sorted(set(range(count)) - set(indices.tolist())):
        raise ValueError(
            f"order must hold all {count} parameters, but is missing "
            + listing([parameter(i, names) for i in absent])
        )
    return indices


def insertion_point(index: object, n: int, names: Names) -> int:
    """The parameter that new ones are to stand before, or n."""
    if type(index) is int and 0 <= index <= n:
        return index
    return _index(index, "index", n, _places(names) if isinstance(index, str) else {}, n)
