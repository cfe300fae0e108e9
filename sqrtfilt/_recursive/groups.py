"""The `groups` argument. The rows are fitted in the order of their groups, and then put back."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._inputs.arrays import as_array, reject
from .._inputs.labels import Indices, RowReader
from .._inputs.tables import as_flat

_ABSENT = ("None", "nan", "<NA>", "NaT")


def _keys(groups: object, reader: RowReader) -> NDArray[Any]:
    """Numbers that are equal where the labels are."""
    if np.ma.is_masked(groups):
        raise ValueError("groups has a masked label; every row needs one")
    # NumPy would turn a list of numbers and strings into strings.
    listed = isinstance(groups, list | tuple)
    if len(getattr(groups, "shape", ())) == 2:
        labels = as_flat(np.asarray(groups))
    else:
        labels = as_flat(np.array(groups, object) if listed else as_array(groups, "groups"))
    if labels.ndim != 1:
        raise ValueError(f"groups must have a label for each row, but has shape {labels.shape}")
    labels = reader.arranged(labels, groups, "groups")
    if labels.dtype.kind not in "OT":
        reject(labels != labels, labels, "groups", "every row needs a label")
        return labels
    places: dict[object, int] = {}
    keys = np.array([places.setdefault(label, len(places)) for label in labels.tolist()], np.int64)
    absent = [not isinstance(key, str) and str(key) in _ABSENT for key in places]
    reject(np.array(absent, bool)[keys], labels, "groups", "every row needs a label")
    return keys


class Groups:
    """`order` sorts the rows, or is None if each group is in one piece already. `origins` has for
    each sorted row the first of its group."""

    def __init__(self, groups: object, reader: RowReader) -> None:
        keys = _keys(groups, reader)
        self.order: Indices | None = None
        if len(np.unique(firsts := keys[_leads(keys)])) < len(firsts):
            self.order = np.argsort(keys, kind="stable").astype(np.int64, copy=False)
        self.leads = _leads(self.sorted(keys))
        self.origins: Indices = np.maximum.accumulate(np.arange(len(keys)) * self.leads)

    def sorted(self, array: NDArray[Any]) -> NDArray[Any]:
        return array if self.order is None else array.take(self.order, 0)

    def unsorted(self, array: NDArray[Any]) -> NDArray[Any]:
        if self.order is None:
            return array
        out = np.empty_like(array)
        out[self.order] = array
        return out

    def first_rows(self, first: Indices) -> Indices:
        """For each sorted row, the first of its group that the user's `first` lets in."""
        if self.order is None:
            return np.maximum(first, self.origins)
        apart = (np.cumsum(self.leads) - 1) * len(first)
        return np.searchsorted(apart + self.order, apart + first[self.order]).astype(np.int64)


def _leads(keys: NDArray[Any]) -> NDArray[np.bool_]:
    return np.concatenate([[True], keys[1:] != keys[:-1]])[: len(keys)]
