from typing import Any

from .._inputs.arrays import Array
from .._inputs.labels import Indices

_Arrays = tuple[Array, Array, Array, Array, Array, Array, Array]

def plain_order(F: object, H: object, x0: object, P0: object) -> int: ...
def plain_model(
    n: int,
    F: object,
    H: object,
    Q: object,
    R: object,
    x0: object,
    P0: object,
    G: object,
    state_offset: object,
    obs_offset: object,
    stationary: Indices,
) -> tuple[_Arrays, dict[str, Any]] | None: ...
