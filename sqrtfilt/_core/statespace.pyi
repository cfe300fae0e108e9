from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._inputs.arrays import Array
from .._inputs.labels import Indices

def find_roots(
    covariance: Array, mapping: Array | None, precision: float, argument: str, out: Array
) -> None: ...
def run_series(run: object, members: Indices, out: dict[str, Any], count: int) -> bool: ...
def try_series(
    run: object, out: dict[str, Any], count: int, irregular: NDArray[np.bool_]
) -> bool: ...
def start_stationary(model: object, which: Indices, precision: float) -> None: ...
def run_late(run: object, members: Indices, out: dict[str, Any], always: bool) -> Indices: ...
def run_lanes(
    run: object,
    members: Indices,
    shares: bool,
    starts: Array,
    head: int,
    out: dict[str, Any],
    smoothed: dict[str, Any] | None,
    irregular: NDArray[np.bool_],
) -> None: ...
def root_products(
    model: object, observed: bool, roots: Array, right: Array | None, out: Array
) -> None: ...
