"""The eliminated groups behind a fit, and the work that needs their factors."""

import os
import threading
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .._core import multigroup, triangle
from .._factors.packing import row_pivots
from .._inputs.arrays import DOUBLE, Array, zeros
from .._inputs.labels import Indices
from .global_factor import GlobalFactor
from .part import Part

Solution = tuple[Array, NDArray[np.bool_], float]


class Nodes(Protocol):
    """Indices and results are over the whole flat solution."""

    def parts(self) -> Sequence[Part]:
        """With their factors."""

    def substitute(self) -> Solution:
        """x, a mask of what was dropped, and the log of the product of the groups' pivots."""

    def deviations(self) -> Array: ...

    def covariances(self, rows: Indices, columns: Indices, out: Array) -> None:
        """Fill the (count, height, width) `out`. If `columns` is `rows`, it is symmetric."""


class LocalNodes:
    def __init__(self, parts: Sequence[Part], top: GlobalFactor) -> None:
        self._parts, self._top = parts, top
        self._table = multigroup.Groups(parts, len(top.dropped))
        self._cache: dict[str, multigroup.Tree] = {}
        self._callers: set[tuple[int, int]] = set()  # the processes and threads in `covariances`

    def parts(self) -> Sequence[Part]:
        return self._parts

    def substitute(self) -> Solution:
        n, size = len(self._top.dropped), self._table.end
        x = zeros((size,), DOUBLE, f"a solution of {size:,} parameters")
        dropped = np.zeros(size, bool)
        x[:n], dropped[:n] = triangle.estimate(self._top.packed), self._top.dropped
        return x, dropped, multigroup.substitute_groups(self._table, x, dropped)

    def _tree(self) -> multigroup.Tree:
        """There is only ever one, even if threads race: the table points into it."""
        if "tree" not in self._cache:
            top, n = self._top, len(self._top.dropped)
            with np.errstate(over="ignore"):
                units = np.where(top.dropped, 0, 1 / top.packed[row_pivots(n + 1)[:n]])
            self._cache.setdefault("tree", multigroup.Tree(self._table, top.packed, units))
        return self._cache["tree"]

    def deviations(self) -> Array:
        return self._tree().deviations()

    def covariances(self, rows: Indices, columns: Indices, out: Array) -> None:
        """Calls wait for each other to fill in the tree. One that a signal handler has interrupted,
        or that a fork has left behind, would never do so; then another tree must serve."""
        caller = os.getpid(), threading.get_ident()
        if any(other == caller or other[0] != caller[0] for other in self._callers.copy()):
            return LocalNodes(self._parts, self._top).covariances(rows, columns, out)
        try:
            self._callers.add(caller)
            self._tree().covariances(rows, columns, out)
        finally:
            self._callers.discard(caller)
