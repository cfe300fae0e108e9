from collections.abc import Sequence
from typing import Any, final

import numpy as np
from numpy.typing import NDArray

from .._inputs.arrays import Array
from .._inputs.labels import Indices

def eliminate(packed: Array, count: object, work: Array | None) -> None: ...

ERROR_VECTORS: int
PROBES: int
SPARE_ERRORS: int
BATCH: int

def whiten(
    given: Array, flags: NDArray[np.bool_], tolerance: float, are_weights: bool
) -> tuple[Array, Any]: ...
def move_contribution(to: object, source: object, errors: Array) -> None: ...
def reach_of_groups(group: Indices | None, segment: Indices, count: int) -> Indices: ...
def sort_into_bins(bin_of_row: Indices | None, count: int) -> tuple[Indices | None, Indices]: ...

@final
class Groups:
    end: int
    def __init__(self, parts: Sequence[object], first: int) -> None: ...

def find_columns(
    rows: object, order: Indices | None, bins: Indices, part: object, n_global: int
) -> tuple[Indices, Indices]: ...
def eliminate_groups(
    rows: object,
    order: Indices | None,
    bins: Indices,
    priors: object,
    part: object,
    contribution: object,
    places: Indices,
    stiff: bool,
    sequence: Indices | None,
) -> dict[str, Any] | None: ...
def eliminate_stiffly(
    rows: object,
    order: Indices | None,
    bins: Indices,
    priors: object,
    part: object,
    pile: Array,
    places: Indices,
) -> bool: ...
def absorb(
    to: object,
    source: object,
    places: Indices,
    seed: int,
    parts: list[Any] | None = ...,
    then: Sequence[Any] = ...,
) -> bool: ...
def factor_contribution(
    contribution: object, count: int, squared: bool, roundings: float
) -> tuple[float, bool]: ...
def substitute_groups(table: Groups, x: Array, dropped: NDArray[np.bool_]) -> float: ...
def clear_residues(table: Groups) -> None: ...
def inverse_row(
    table: Groups, index: int, packed: Array, held: NDArray[np.bool_]
) -> tuple[int, Array, Array]: ...

@final
class Tree:
    def __init__(self, table: Groups, packed: Array, units: Array, inverted: bool) -> None: ...
    def root_rows(self, columns: Indices) -> Array: ...
    def fitted(self, rows: object, groups: Indices | None, out: Array) -> None: ...
    def deviations(self) -> Array: ...
    def covariances(self, rows: Indices, columns: Indices, out: Array) -> None: ...
