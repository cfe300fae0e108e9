"""The `window` argument."""

import datetime
from dataclasses import dataclass

import numpy as np

from .._inputs.arrays import as_array, reject
from .._inputs.indices import as_indices, as_whole
from .._inputs.labels import Indices, RowReader

_PIECE = 4096  # rows checked at a time, so that the check needs no memory to speak of


@dataclass(eq=False, repr=False)
class Windows:
    first: Indices | None  # or each has `longest` rows, where there are that many
    longest: int
    start: int = 0  # the first row to show


def read_windows(window: object, expanding: bool, reader: RowReader) -> Windows:
    count = reader.count
    if window is None:
        return Windows(None, max(count, 1))
    if isinstance(window, str | datetime.timedelta | np.timedelta64):
        raise TypeError(
            "window must hold integers; for a span of time, give each window's first row, "
            "as np.searchsorted(times, times - span)"
        )
    if type(window) is int or as_array(window, "window").ndim == 0:
        if (size := int(window if type(window) is int else as_whole(window, "window"))) < 1:
            raise ValueError(f"window must be at least 1 row, not {size}")
        return Windows(None, min(size, count + 1), 0 if expanding else min(size - 1, count))
    first = as_indices(window, "window", count, "rows, counted from 0")
    first = np.ascontiguousarray(reader.each(first, window, "window"))
    longest = 1
    for start in range(0, count, _PIECE):
        piece = first[start : start + _PIECE + 1]
        sizes = np.arange(start + 1, start + 1 + len(piece)) - piece
        if sizes.min() < 1 or (piece[1:] < piece[:-1]).any():
            reject(first > np.arange(count), first, "window", "a window cannot start after its row")
            falling = np.append(False, first[1:] < first[:-1])
            reject(falling, first, "window", "the first indices must not decrease")
        longest = max(longest, int(sizes.max()))
    return Windows(first, longest)
