"""The labels of groups."""

import datetime
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._inputs.arrays import as_array, reject
from .._inputs.indices import as_whole
from .._inputs.labels import Indices
from .._inputs.limits import require_memory

Label = int | str | np.datetime64 | None
_UNITS = ("D", "s", "ms", "us", "ns")


def as_label(value: object) -> Label:
    if value is None:
        return None
    labels, places = read_labels(value)
    if places is not None:
        raise TypeError(f"group must be one label, not {type(value).__name__}")
    return labels[0]


def is_date(kind: type) -> bool:
    return issubclass(kind, datetime.date | np.datetime64)


def _date(value: Any) -> np.datetime64:
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(datetime.timezone.utc).replace(tzinfo=None)
    return np.datetime64(value.to_datetime64() if hasattr(value, "to_datetime64") else value)


def as_dates(array: NDArray[Any], argument: str) -> NDArray[np.datetime64]:
    """From NumPy's, Python's or pandas's. One with a time zone is taken to UTC."""
    if array.dtype.kind != "M":
        array = np.array([_date(value) for value in array.flat]).reshape(array.shape)
    reject(np.isnat(array), array, argument, "it must be a date")
    return array


def _simplest(date: np.datetime64) -> np.datetime64:
    """In the longest unit that holds it, so that equal labels are the same."""
    return next((own for unit in _UNITS if (own := date.astype(f"M8[{unit}]")) == date), date)


def _ranked(keys: NDArray[Any]) -> tuple[list[Label], Indices]:
    """The distinct keys in order, and the place of each among them. Only the first of each run of
    equal keys is sorted."""
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]])[: len(keys)])
    labels, places = keys[starts], np.arange(len(starts))
    if (labels[1:] < labels[:-1]).any():
        labels, places = np.unique(labels, return_inverse=True)
    lengths = np.diff(np.append(starts, [len(keys)]))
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
    if kinds and all(map(is_date, kinds)):
        dates = as_dates(keys, "group")
        ticks, places = _ranked(dates.view(np.int64))
        labels: list[Label] = [*map(_simplest, np.array(ticks, np.int64).view(dates.dtype))]
        return labels, places if array.ndim else None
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
        absent = np.array([key is None or str(key) in ("nan", "<NA>", "NaT") for key in keys])
        absent &= [not isinstance(key, str) for key in keys]
        reject(absent, keys, "group", "every row needs a label")
        found = " and ".join(sorted(kind.__name__ for kind in kinds))
        raise TypeError(f"group must hold only integers, only strings or only dates, not {found}")
    elif not all(issubclass(kind, numbers.Integral) for kind in kinds):
        keys = as_whole(keys, "group")
        reject(np.abs(keys) >= 2**53, keys, "group", "a float that large cannot tell groups apart")
        keys = keys.astype(np.int64)
    elif keys.dtype.kind == "O":
        keys = np.array([int(key) for key in keys], object)
    labels, places = _ranked(keys)
    return labels, places if array.ndim else None
