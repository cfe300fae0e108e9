"""Names of parameters, and matching labelled input to them. Nothing here imports pandas."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import Names, listing
from .arrays import Array, DType, as_real, zeros
from .limits import MOST_PARAMETERS
from .tables import arrow_names, as_flat, is_arrow_table

Indices = NDArray[np.int64]


def _repeated(labels: Iterable[Hashable]) -> list[Hashable]:
    return [label for label, count in Counter(labels).items() if count > 1]


def first_items(values: Any, most: int) -> list[Any]:
    """No more than that many are looked at, so a huge or endless sequence costs nothing."""
    if hasattr(values, "to_pylist"):
        return list(values[:most].to_pylist())
    if type(values) is np.ndarray and values.dtype.kind in "iub":
        return list(values[:most].tolist())
    return list(islice(values, most))


def as_names(names: Iterable[str] | None, n: int | None) -> Names:
    if names is None:
        return None
    if isinstance(names, str | bytes | set | frozenset) or not isinstance(names, Iterable):
        raise TypeError(f"names must be a sequence of strings, not {type(names).__name__}")
    given = first_items(names, MOST_PARAMETERS + 1)
    if strangers := [name for name in given if not isinstance(name, str)]:
        raise TypeError(f"names must be strings, unlike {listing(strangers)}")
    if len(given) > MOST_PARAMETERS:
        raise ValueError(f"names has more entries than the limit of {MOST_PARAMETERS:,} parameters")
    if n is not None and len(given) != n:
        raise ValueError(f"names has {len(given)} entries for {n} parameters")
    if repeated := _repeated(given):
        raise ValueError(f"names must differ, but {listing(repeated)} is repeated")
    # Subclasses of str, such as NumPy's, would otherwise end up in pickles.
    return tuple("".join(name) for name in given)


def row_labels(value: Any) -> Any:
    """The index of a Series or DataFrame, or None. (The `index` of a list is a method.)"""
    index = getattr(value, "index", None)
    return None if callable(index) else index


def column_labels(value: Any) -> Any:
    """The labels along the last axis of a table or a Series, or None."""
    if is_arrow_table(value):
        return arrow_names(value)
    columns = getattr(value, "columns", None) if len(getattr(value, "shape", ())) == 2 else None
    return row_labels(value) if columns is None else columns


def _places(labels: Iterable[Hashable], known: Sequence[Hashable], argument: str) -> list[int]:
    """Where each of the labels stands among those known."""
    given = list(labels)
    place = {label: i for i, label in enumerate(known)}
    if unknown := [label for label in given if label not in place]:
        raise ValueError(
            f"{argument} has the unknown label {listing(unknown)}; expected {listing(known)}"
        )
    if repeated := _repeated(given):
        raise ValueError(f"{argument} has the label {listing(repeated)} more than once")
    return [place[label] for label in given]


def _order(labels: Iterable[Hashable], known: Sequence[Hashable], argument: str) -> Indices:
    """The order that takes entries with these labels to the known ones, which must all be there."""
    places = _places(labels, known, argument)
    if absent := [known[i] for i in sorted(set(range(len(known))) - set(places))]:
        raise ValueError(f"{argument} has no entry for {listing(absent)}")
    return np.argsort(places).astype(np.int64)


def by_name(value: object, argument: str, names: Sequence[Hashable] | None, dtype: DType) -> Array:
    """A vector or square matrix over the parameters, with labelled axes put in their order."""
    array = as_real(value, argument, dtype)
    if names is not None and (columns := column_labels(value)) is not None:
        rows = row_labels(value)
        array = array[..., _order(columns, names, argument)]
        if array.ndim == 2:
            array = array[_order(columns if rows is None else rows, names, argument)]
    return array


def rows_by_name(value: object, argument: str, names: Names, dtype: DType) -> Array:
    """An array with a row for each parameter, put in their order if it has an index."""
    array, labels = as_real(value, argument, dtype), row_labels(value)
    return array if names is None or labels is None else array[_order(labels, names, argument)]


def design_by_name(H: object, names: Names, dtype: DType) -> object:
    """A labelled H spread over all the parameters, with zeros for those that it leaves out."""
    if names is None or (labels := column_labels(H)) is None:
        return H
    places = _places(labels, names, "H")
    array = as_real(H, "H", dtype)
    spread = zeros((*array.shape[:-1], len(names)), dtype, "H, with a column for every parameter,")
    spread[..., places] = array
    return spread


def _is_default(labels: Any) -> bool:
    return bool(np.array_equal(np.asarray(labels), np.arange(len(labels))))


def row_order(labels: Any, leader: Any, argument: str) -> Indices | None:
    """The order that takes rows with these labels to those of `leader`; or None if position counts.

    The same labels in another order are matched. Where they differ, a default index 0, 1, 2, ...
    on either side says nothing. Any other difference raises.
    """
    if labels is None or leader is None or len(labels) != len(leader):
        return None
    if (
        labels.equals(leader)
        if hasattr(leader, "equals") and hasattr(labels, "equals")
        else [*labels] == [*leader]
    ):
        return None
    if set(labels) != set(leader) and (_is_default(labels) or _is_default(leader)):
        return None
    return _order(labels, list(leader), f"the index of {argument}")


def by_row(value: object, argument: str, leader: Any, dtype: DType) -> Array:
    """Values for rows that carry the labels `leader` (or None), in the order of those rows."""
    array = as_real(value, argument, dtype)
    axes = [row_labels(value), column_labels(value)][: array.ndim]
    if leader is None:
        leader = axes[0] if axes else None
    for axis, labels in enumerate(axes):
        if (order := row_order(labels, leader, argument)) is not None:
            array = array.take(order, axis)
    return array


def symmetric_by_label(table: object, argument: str, dtype: DType) -> Array:
    """A table in the order of its index, if its columns carry the same labels."""
    rows = row_labels(table)
    if len(rows) == len(column_labels(table)) and set(rows) == set(column_labels(table)):
        return by_row(table, argument, rows, dtype)
    return as_real(table, argument, dtype)


class RowReader:
    """Puts arguments with a value for every row in the order of the first labelled one."""

    def __init__(self, count: int, counted: str) -> None:
        self.count, self.counted = count, counted
        self.leader: Any = None

    def arranged(self, array: NDArray[Any], value: object, argument: str) -> NDArray[Any]:
        if len(array) != self.count:
            raise ValueError(
                f"{argument} has {len(array)} rows, but {self.counted} has {self.count}"
            )
        if (labels := row_labels(value)) is not None and self.leader is None:
            self.leader = labels
        order = row_order(labels, self.leader, argument)
        return array if order is None else array[order]

    def each(self, array: NDArray[Any], value: object, argument: str) -> NDArray[Any]:
        """A vector, from one value or one for each row."""
        array = as_flat(array)
        if array.ndim > 1:
            raise ValueError(
                f"{argument} must be one value, or one for each row, but has shape {array.shape}"
            )
        return self.arranged(array, value, argument) if array.ndim else np.full(self.count, array)
