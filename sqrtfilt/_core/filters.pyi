from typing import Any, final

from typing_extensions import disjoint_base

from .._inputs.arrays import Array
from .._inputs.labels import Indices
from .factors import Factor

@disjoint_base
class Filter(Factor):
    nobs: int
    def observe(
        self, H: object, y: object, R: object, predicted: object, downdate: bool
    ) -> float: ...
    def innovation_statistics(
        self, H: object, y: object, R: object, predicted: object
    ) -> tuple[list[Any], float, float, bool]: ...
    def as_tracked(self) -> Any: ...
    def predict(
        self,
        F: object,
        Q: object,
        G: object,
        offset: object,
        x: object,
        which: Indices | None = ...,
        passes_time: bool = ...,
        noise_argument: str = ...,
    ) -> None: ...
    def forget(self, factor: float) -> None: ...
    def estimate(self) -> Array: ...
    def deviations(self) -> Array: ...
    def chi2(self) -> float: ...

@final
class Information(Filter):
    def absorb(self, rows: Array) -> bool: ...
    def is_delicate(self) -> bool: ...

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
