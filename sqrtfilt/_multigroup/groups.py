"""The labels of groups."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._inputs.arrays import as_array, reject
from .._inputs.indices import as_whole
from .._inputs.labels import Indices
from .._inputs.limits import require_memory

Label = int | str | None


def as_label(value: object) -> Label:
    if value is None:
        return None
    labels, places = read_labels(value)
    if places is not None:
        raise TypeError(f"group must be one label, not {type(value).__name__}")
    return labels[0]


def _ranked(keys: NDArray[Any]) -> tuple[list[Label], Indices]:
    """The distinct keys in order, and the place of each among them. Only the first of each run of
    equal keys is sorted."""
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]])[: len(keys)])
    labels, places = keys[starts], np.arange(len(starts))
    if (labels[1:] < labels[:-1]).any():
        labels, places = np.unique(labels, return_inverse=True)
    lengths = np.diff(np.append(starts, len(keys)))
    return labels.tolist(), np.repeat(places.astype(np.int64, copy=False), lengths)


def read_labels(group: Any) -> tuple[list[Label], Indices | None]:
    """The distinct labels in order; and if there is one for each row, its place among them."""
    if group is None:
        return [None], None
    if np.ma.is_masked(group):
        raise ValueError("group has a masked label; every row needs one")
    # NumPy would turn a list of numbers and strings into strings.
    listed = isinstance(group, list | tuple | str)
    array = np.array(group, object) if listed else as_array(group, "group")
    require_memory(8 * array.size, f"group {array.shape}")
    if array.ndim > 1:
        raise ValueError(
            f"group must be one label, or one for each row, but has shape {array.shape}"
        )
    keys = array.reshape(-1)
    kinds = set(map(type, keys)) if keys.dtype.kind in "OT" else {keys.dtype.type}
    if all(issubclass(kind, str) for kind in kinds):
        items = list(map(str, keys.tolist())) if keys.dtype.kind != "U" else None
        if items is not None:
            place = {label: i for i, label in enumerate(sorted(set(items)))}
            places = np.fromiter(map(place.__getitem__, items), np.int64, len(items))
            return list(place), places if array.ndim else None
    elif any(
        issubclass(kind, bool | np.bool_ | np.timedelta64) or not issubclass(kind, numbers.Real)
        for kind in kinds
    ):
        absent = np.array([key is None or str(key) in ("nan", "<NA>") for key in keys])
        absent &= [not isinstance(key, str) for key in keys]
        reject(absent, keys, "group", "every row needs a label")
        found = " and ".join(sorted(kind.__name__ for kind in kinds))
        raise TypeError(f"group must hold only integers or only strings, not {found}")
    elif not all(issubclass(kind, numbers.Integral) for kind in kinds):
        keys = as_whole(keys, "group")
        reject(np.abs(keys) >= 2**53, keys, "group", "a float that large cannot tell groups apart")
        keys = keys.astype(np.int64)
    elif keys.dtype.kind == "O":
        keys = np.array([int(key) for key in keys], object)
    labels, places = _ranked(keys)
    return labels, places if array.ndim else None
