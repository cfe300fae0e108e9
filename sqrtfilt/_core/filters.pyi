from typing import Any

from typing_extensions import disjoint_base

from .._errors import Names
from .._inputs.arrays import Array
from .._inputs.labels import Indices
from .factors import Factor

def are_dependent(rows: Array) -> bool: ...

@disjoint_base
class Filter(Factor):
    nobs: int
    def observe(
        self,
        H: object,
        y: object,
        R: object,
        predicted: object,
        downdate: bool,
        spare: bool = ...,
        names: Names = ...,
    ) -> float: ...
    def observe_exactly(self, H: Array, y: Array) -> tuple[int, float, float]: ...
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
        names: Names = ...,
    ) -> None: ...
    def forget(self, factor: float) -> None: ...
    def estimate(self) -> Array: ...
    def deviations(self) -> Array: ...
    def chi2(self) -> float: ...
