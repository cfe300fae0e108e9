"""Copying and pickling, through the versioned state that docs/reference/formats.md lists."""

import copy
from types import MemberDescriptorType
from typing import Any, TypeVar

import numpy as np

from .._inputs.arrays import choose_dtype
from .checks import require_sound

VERSION = 8  # a reader tells the earlier formats by their keys

_Self = TypeVar("_Self", bound="Stored")


def _added_slots(cls: type) -> list[str]:
    theirs = [base for base in cls.__mro__ if base.__module__.partition(".")[0] != "sqrtfilt"]
    members = [item for base in theirs for item in vars(base).items()]
    return [name for name, member in members if isinstance(member, MemberDescriptorType)]


def stored_fields(state: dict[str, Any], cls: type) -> dict[str, Any]:
    """The state without its version, which must be one that this release reads."""
    fields = dict(state)
    if (version := fields.pop("version", None)) not in range(1, VERSION + 1):
        raise ValueError(
            f"this {cls.__name__} was stored in format {version!r}, but this release "
            f"reads only up to format {VERSION}; upgrade sqrtfilt"
        )
    return fields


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

    def _file_state(self) -> dict[str, Any]:
        """The state for `save`, which can hold no object."""
        return self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = stored_fields(state, type(self))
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
