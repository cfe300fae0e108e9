"""Copying and pickling, through a versioned state of plain values that docs/formats.md lists."""

import copy
import math
from types import MemberDescriptorType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ._arrays import choose_dtype, packed_order
from ._labels import as_names

VERSION = 1

_Self = TypeVar("_Self", bound="Stored")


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


def checked_factor(
    fields: dict[str, Any], extra: int = 0, filtering: bool = False
) -> dict[str, Any]:
    """The fields of a factor with `extra` columns besides its parameters, if they agree."""
    order = packed_order(np.shape(fields["packed"]), "packed")
    require_sound(order > extra, "packed")
    for key in fields.keys() & {"peak", "removed", "blur"}:
        value = fields[key]  # a history may have overflowed, which only makes its checks doubtful
        require_sound(isinstance(value, np.ndarray) and value.shape == (order,), key)
        require_sound(value.dtype.kind == "f" and (key == "removed" or not (value < 0).any()), key)
        require_sound(value.itemsize == fields["packed"].itemsize, key)
    for key in fields.keys() & {"removals", "nobs"}:
        stored_number(fields[key], key, int)
    for key in fields.keys() & {"roundings", "depth", "chi2", "chi2_peak"}:
        stored_number(fields[key], key, most=math.inf)
    if filtering:
        stored_number(fields["nobs"], "nobs", int)
        require_sound(isinstance(fields["names"], list | None), "names")
        as_names(fields["names"], order - extra)
    if "x" in fields:
        require_sound(stored_array(fields["x"], "x", (order,)).size, "x")
        require_sound(fields["x"].itemsize == fields["packed"].itemsize and "chi2" in fields, "x")
    return fields


def _added_slots(cls: type) -> list[str]:
    theirs = [base for base in cls.__mro__ if base.__module__.partition(".")[0] != "sqrtfilt"]
    members = [item for base in theirs for item in vars(base).items()]
    return [name for name, member in members if isinstance(member, MemberDescriptorType)]


class Stored:
    """An object whose whole state is a dict of arrays, numbers, strings and lists."""

    __slots__ = ("__weakref__",)

    def _fields(self) -> dict[str, Any]:
        """The state, sharing nothing with the object."""
        raise NotImplementedError

    def _restore(self, **fields: Any) -> None:
        """Take on a state. The object may keep `packed`; what else may change must be copied."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        state = {"version": VERSION, **self._fields()}
        slots = {
            name: getattr(self, name) for name in _added_slots(type(self)) if hasattr(self, name)
        }
        if attributes := getattr(self, "__dict__", {}) | slots:  # those of a user's subclass
            state["attributes"] = attributes
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = dict(state)
        if (version := fields.pop("version", None)) != VERSION:
            raise ValueError(
                f"this {type(self).__name__} was stored in format {version!r}, but this release "
                f"reads only up to format {VERSION}; upgrade sqrtfilt"
            )
        for name, value in fields.pop("attributes", {}).items():
            if name in _added_slots(type(self)):
                object.__setattr__(self, name, value)
            else:
                vars(self)[name] = value
        if "packed" in fields:
            require_sound(np.asarray(fields["packed"]).dtype.kind == "f", "packed")
            fields["packed"] = np.array(fields["packed"], choose_dtype(None, fields["packed"]))
        self._restore(**fields)

    def copy(self: _Self) -> _Self:
        """Return an independent copy."""
        return copy.copy(self)
