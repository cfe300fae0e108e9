from typing import Any, final

from .._inputs.arrays import Array
from .._inputs.labels import Indices
from .factors import Factor

@final
class Link:
    next: Link | None
    places: Indices | None
    numbers: Array
    tracked: Array | None
    after: int
    sources: int
    diffuse: int
    def __init__(
        self,
        places: Indices | None = ...,
        after: int = ...,
        numbers: Array | None = ...,
        diffuse: int = ...,
        sources: int = ...,
    ) -> None: ...

@final
class Trail:
    last: Link

def follow(f: Any) -> Trail: ...
def attach(chain: list[Link], trail: Trail) -> None: ...
def succeed(old: Factor, changes: int, new: Factor, owner: object, link: Link) -> None: ...
def of_selection(f: Factor, origins: Indices, T: Array | None = ...) -> Link: ...
def of_fixing(n: int, which: Indices, values: Array) -> Link: ...
