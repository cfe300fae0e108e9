from typing import Any, final

from .._inputs.arrays import Array
from .filters import Filter

@final
class Covariance(Filter):
    def __init__(self, packed: Array, unit: bool, **fields: Any) -> None: ...

def observe_packed(
    packed: Array,
    row: object,
    variance: object,
    unit: bool,
    downdate: bool,
    method: str,
    work: Array | None,
) -> tuple[Array, float]: ...
def rank_one(packed: Array, a: object, c: object, work: Array | None) -> None: ...
def change_form(packed: Array, to_unit: bool) -> None: ...
def factor_into(packed: Array, unit: bool, P: Array) -> Covariance: ...
