"""Results that are formed when they are first read."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

_Value = TypeVar("_Value", covariant=True)


class cached_property(functools.cached_property[_Value]):
    """Before Python 3.12, functools has one lock for all the objects of a class. Threads would
    queue for it, and a child that was forked while it was held would wait for ever."""

    def __init__(self, func: Callable[[Any], _Value]) -> None:
        super().__init__(func)
        self.lock = contextlib.nullcontext()

    def __repr__(self) -> str:
        return "<an attribute, formed when it is first read>"  # help() prints this
