from typing import Any

from numpy.typing import NDArray

from .._inputs.arrays import Array

def fit_windows(
    A: Array,
    y: Array,
    weights: Array,
    windows: object,
    forgetting: float,
    magnify: float,
    precision: float,
    out: dict[str, NDArray[Any]],
) -> None: ...
