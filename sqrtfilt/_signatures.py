"""Signatures that print with the names of NumPy's type aliases, which Python would spell out."""

import inspect
import re
import types
import typing
from typing import Any

from numpy.typing import ArrayLike, DTypeLike

from ._inputs.arrays import Array
from ._inputs.labels import Indices

_UNIONS = typing.Union, types.UnionType


class _Text(str):
    __repr__ = str.__str__


def _members(annotation: Any) -> list[Any]:
    is_union = typing.get_origin(annotation) in _UNIONS
    return list(typing.get_args(annotation)) if is_union else [annotation]


def _brief(annotation: Any) -> Any:
    if annotation is inspect.Parameter.empty or isinstance(annotation, str):
        return annotation
    if isinstance(annotation, typing.TypeVar):
        return _Text(" | ".join(kind.__name__ for kind in annotation.__constraints__) or "Self")
    members, names = _members(annotation), []
    aliases = {"ArrayLike": ArrayLike, "DTypeLike": DTypeLike}
    for name, alias in (aliases | {"NDArray[floating]": Array, "NDArray[int64]": Indices}).items():
        if all(member in members for member in _members(alias)):
            members = [member for member in members if member not in _members(alias)]
            names.append(name)
    text = " | ".join([*names, *map(inspect.formatannotation, members)])
    return _Text(
        re.sub(r"\b(collections\.abc|typing|numpy)\.", "", text).replace("NoneType", "None")
    )


class _Signature(inspect.Signature):
    """It holds the real annotations. It is filled in when first used, to keep the import quick."""

    __slots__ = ("_function",)
    _function: Any

    def __getattr__(self, name: str) -> Any:
        if name not in inspect.Signature.__slots__:
            raise AttributeError(name)
        f = self._function
        bare = types.FunctionType(f.__code__, f.__globals__, None, f.__defaults__, f.__closure__)
        bare.__kwdefaults__, bare.__annotations__ = f.__kwdefaults__, f.__annotations__
        real = inspect.signature(bare)
        super().__init__([*real.parameters.values()], return_annotation=real.return_annotation)
        return getattr(self, name)

    def _shown(self) -> Any:
        own = [p.replace(annotation=_brief(p.annotation)) for p in self.parameters.values()]
        return inspect.Signature(own, return_annotation=_brief(self.return_annotation))

    def __str__(self) -> str:
        return str(self._shown())

    def format(self, **options: Any) -> Any:  # what help() calls, from Python 3.13
        return self._shown().format(**options)


def shorten_signatures(*objects: object) -> None:
    """Of those that are functions, and of the public methods of those that are classes."""
    for value in objects:
        if isinstance(value, type):
            shorten_signatures(
                *(
                    getattr(member, "__func__", member)
                    for base in value.__mro__
                    if base.__module__.startswith("sqrtfilt")
                    for name, member in vars(base).items()
                    if name == "__init__" or not name.startswith("_")
                )
            )
        elif isinstance(value, types.FunctionType):
            signature = vars(value)["__signature__"] = _Signature.__new__(_Signature)
            signature._function = value
