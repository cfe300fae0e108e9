"""The `window` argument."""

import datetime
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._inputs.arrays import as_array, reject
from .._inputs.indices import as_indices, as_whole
from .._inputs.labels import Indices, RowReader
from .groups import Groups

_PIECE = 4096  # rows checked at a time, so that the check needs no memory to speak of
_LATE = "a window cannot start after its row"


@dataclass(eq=False, repr=False)
class Windows:
    first: Indices | None  # or each has `longest` rows, where there are that many
    longest: int
    start: int = 0  # the first row to show
    hidden: NDArray[np.bool_] | None = None  # in groups, the rows that are not shown


def _of_size(size: int, shown: int, count: int, groups: Groups | None) -> Windows:
    """A fit is shown once it has that many rows."""
    if groups is None:
        return Windows(None, size, shown - 1)
    rows = np.arange(count)
    first = np.maximum(groups.origins, rows + 1 - size)
    return Windows(first, int((rows - first).max(initial=0)) + 1, 0, rows - first < shown - 1)


def read_windows(
    window: object, expanding: bool, reader: RowReader, groups: Groups | None
) -> Windows:
    count = reader.count
    if window is None:
        return _of_size(max(count, 1), 1, count, groups)
    if isinstance(window, str | datetime.timedelta | np.timedelta64):
        raise TypeError(
            "window must hold integers; for a span of time, give each window's first row, "
            "as np.searchsorted(times, times - span)"
        )
    if type(window) is int or as_array(window, "window").ndim == 0:
        if (size := int(window if type(window) is int else as_whole(window, "window"))) < 1:
            raise ValueError(f"window must be at least 1 row, not {size}")
        size = min(size, count + 1)
        return _of_size(size, 1 if expanding else size, count, groups)
    first = as_indices(window, "window", count, "rows, counted from 0")
    first = given = np.ascontiguousarray(reader.each(first, window, "window"))
    if groups:
        reject(first > np.arange(count), first, "window", _LATE)
        first = groups.first_rows(first)
    longest = 1
    for start in range(0, count, _PIECE):
        piece = first[start : start + _PIECE + 1]
        sizes = np.arange(start + 1, start + 1 + len(piece)) - piece
        if sizes.min() < 1 or (piece[1:] < piece[:-1]).any():
            reject(first > np.arange(count), first, "window", _LATE)
            falling = np.append(False, first[1:] < first[:-1])
            rule = "the first indices must not decrease" + " within a group" * bool(groups)
            reject(groups.unsorted(falling) if groups else falling, given, "window", rule)
        longest = max(longest, int(sizes.max()))
    return Windows(first, longest)
