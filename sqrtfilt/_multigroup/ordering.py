"""An order of the global parameters and of the groups, in which their rows meet a factor cheaply.

A row costs the square of the span of its columns, if those that end early come first, and batches
hold rows that start together. See csrc/multigroup/queue.c."""

import math

import numpy as np

from .._core.multigroup import BATCH
from .._inputs.arrays import scattered
from .._inputs.labels import Indices
from .part import Part

_LEAST_WORK = 2e6  # products that are worth the time to arrange
_SAMPLES = 64  # entries for each parameter, from which their order is found
_SWEEPS = 16


def _spectral_places(columns: Indices, sizes: Indices, n: int) -> Indices:
    """Power iteration for the Fiedler vector: each parameter moves to the mean of its groups."""
    starts, x = np.cumsum(sizes) - sizes, scattered(n)
    weights = np.bincount(columns, np.repeat(sizes, sizes), n)
    for _ in range(_SWEEPS):
        sums = np.repeat(np.add.reduceat(x[columns], starts), sizes)
        x = np.bincount(columns, sums, n) / np.maximum(weights, 1)
        x -= (x * weights).sum() / weights.sum()
    return np.argsort(np.argsort(x, kind="stable"))


def _envelope(columns: Indices, starts: Indices) -> tuple[Indices, Indices]:
    return np.minimum.reduceat(columns, starts), np.maximum.reduceat(columns, starts)


def _span_cost(columns: Indices, sizes: Indices) -> float:
    first, last = _envelope(columns, np.cumsum(sizes) - sizes)
    return float((sizes * (last - first + 1.0) ** 2).sum())


def arranged(
    part: Part, rows: int, places: Indices, n: int
) -> tuple[Indices | None, Indices | None]:
    """For groups with that many rows in all, which touch the n parameters that have `places`: a
    new place for each of those, and the sequence of the groups. None leaves either as it is."""
    if rows * n * n < _LEAST_WORK or len(part.columns) == n:
        return None, None
    # Groups that share a list of columns are neighbours, and the lists follow one another.
    starts, sizes = part.spans.T
    fresh = (sizes > 0) & np.append(True, (np.diff(starts) != 0) | (np.diff(sizes) != 0))
    columns, lists = places[part.columns], np.maximum(np.cumsum(fresh) - 1, 0)
    starts, lengths = starts[fresh], sizes[fresh]

    chosen = np.arange(len(starts)) % math.ceil(len(columns) / (_SAMPLES * n)) == 0
    sample, new = columns[np.repeat(chosen, lengths)], None
    # Going back to the order of the parameters costs n rows of full span.
    if (leaving := min(rows, sizes.sum())) > 4 * n:
        found = _spectral_places(sample, lengths[chosen], n)
        if _span_cost(found[sample], lengths[chosen]) < 0.8 * _span_cost(sample, lengths[chosen]):
            new, columns = found, found[columns]

    first, last = _envelope(columns, starts)
    kind = np.add.reduceat(scattered(n)[columns], starts)  # like columns are brought together
    by_last = np.argsort(last, kind="stable")
    band = np.zeros(n, np.int64)
    share = np.cumsum(lengths[by_last]) / len(columns)
    np.maximum.at(band, last[by_last], (share * 2 * math.sqrt(leaving / BATCH)).astype(np.int64))
    band = np.unique(band[last], return_inverse=True)[1]
    keys = kind, last, np.where(band % 2, -first, first), band
    return new, np.lexsort([key[lists] for key in keys]).astype(np.int64, copy=False)
