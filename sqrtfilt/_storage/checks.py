"""Checks of a stored state, before C reads it."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._inputs.arrays import packed_order
from .._inputs.labels import as_names

TRACKED = 5  # the numbers in a tracked one


def require_sound(sound: object, subject: str) -> None:
    if not sound:
        raise ValueError(f"the stored {subject} is inconsistent")


def require_keys(fields: object, *keys: str) -> None:
    require_sound(isinstance(fields, dict) and set(fields) == set(keys), "list of keys")


def stored_number(value: Any, key: str, kind: type = float, most: float = 2.0**62) -> Any:
    """A number from 0 to `most`. A whole one may stand for a float."""
    kinds = (int, np.integer) if kind is not float else (int, float, np.number)
    require_sound(isinstance(value, kinds) and 0 <= value <= most, key)
    return kind(value)


def stored_array(
    value: Any, key: str, shape: tuple[int, ...] | None, dtype: DTypeLike = np.float64
) -> NDArray[Any]:
    """A finite, contiguous array, which may share memory. With no `shape`, it is any vector."""
    require_sound(isinstance(value, np.ndarray) and value.dtype.kind == np.dtype(dtype).kind, key)
    require_sound(value.ndim == 1 if shape is None else value.shape == shape, key)
    ends = value.min(initial=0), value.max(initial=0)
    require_sound(np.isfinite(ends).all(), key)
    return np.require(value, dtype, ["C", "A"])


def stored_tracked(value: Any, key: str, shape: tuple[int, ...]) -> NDArray[Any]:
    """An array of tracked numbers. Before format 7 they lacked the last entry, their low digits."""
    if np.shape(value) != (*shape, TRACKED - 1):
        return stored_array(value, key, (*shape, TRACKED))
    return np.concatenate([stored_array(value, key, np.shape(value)), np.zeros((*shape, 1))], -1)


def checked_factor(
    fields: dict[str, Any], extra: int = 0, filtering: bool = False
) -> dict[str, Any]:
    """The fields of a factor with `extra` columns besides its parameters, if they agree."""
    order = packed_order(np.shape(fields["packed"]), "packed")
    require_sound(order > extra, "packed")
    for key in fields.keys() & {"peak", "removed", "blur", "drift"}:
        value = fields[key]  # a history may have overflowed, which only makes its checks doubtful
        require_sound(isinstance(value, np.ndarray) and value.shape == (order,), key)
        signed = key in ("removed", "drift")
        require_sound(value.dtype.kind == "f" and (signed or not (value < 0).any()), key)
        require_sound(value.itemsize == fields["packed"].itemsize, key)
    for key in fields.keys() & {"removals", "nobs"}:
        stored_number(fields[key], key, int)
    numbers = {"roundings", "depth", "depletion", "chi2", "chi2_peak", "spread", "slack"}
    for key in fields.keys() & numbers:
        stored_number(fields[key], key, most=math.inf)
    if filtering:
        stored_number(fields["nobs"], "nobs", int)
        require_sound(isinstance(fields["names"], list | None), "names")
        as_names(fields["names"], order - extra)
    if "tracked" in fields:
        side = order + 1 - extra
        fields["tracked"] = stored_tracked(fields["tracked"], "tracked", (side, side))
    if "x" in fields:
        require_sound(stored_array(fields["x"], "x", (order,)).size, "x")
        require_sound(fields["x"].itemsize == fields["packed"].itemsize and "chi2" in fields, "x")
    return fields
