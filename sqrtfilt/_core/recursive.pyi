from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._inputs.arrays import Array
from .._inputs.labels import Indices

def fit_windows(
    problem: object, y: Array, start: int, end: int, out: dict[str, NDArray[Any]]
) -> tuple[int, int]: ...
def lane_needs(problem: object) -> tuple[int, int]: ...
def fit_in_lanes(
    problem: object, blocks: int, gaps: bool, out: dict[str, NDArray[Any]]
) -> tuple[Indices, NDArray[np.bool_]]: ...
