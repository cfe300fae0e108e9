"""Arrays of whole numbers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import as_array, as_real, reject
from .labels import Indices
from .limits import require_memory


def as_whole(value: object, argument: str) -> NDArray[Any]:
    """Integers; or floats, as read from a file, that are whole numbers."""
    array = as_real(value, argument) if np.ma.isMaskedArray(value) else as_array(value, argument)
    require_memory(8 * array.size, f"{argument} {array.shape}")
    if array.dtype.kind in "iu":
        return array
    if array.dtype.kind in "UT" and not array.size:  # it has none of the names that it might
        return np.zeros(array.shape, np.int64)
    if array.dtype.kind not in "fO":
        raise TypeError(f"{argument} must hold integers, not {array.dtype.name}")
    array = as_real(value, argument)
    with np.errstate(invalid="ignore"):
        reject(
            ~(np.isfinite(array) & (array == np.rint(array))), array, argument, "it must be whole"
        )
    return array


def as_indices(value: object, argument: str, count: int, things: str, least: int = 0) -> Indices:
    """Contiguous indices from `least` up to `count`."""
    array = as_whole(value, argument)
    # Read without their signs, negative ones are huge.
    passes = least == 0 and array.dtype == np.int64 and array.view(np.uint64).max(initial=0) < count
    if not passes and array.size and (int(array.min()) < least or int(array.max()) >= count):
        wide = array.astype(np.float64)
        reject((wide < 0) & (least == 0), array, argument, "it must not be negative")
        reject((wide < least) | (wide >= count), array, argument, f"there are {count:,} {things}")
    return np.require(array, np.int64, ["C", "A"])
