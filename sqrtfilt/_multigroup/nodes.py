"""The eliminated groups behind a fit, and the work that needs their factors."""

import dataclasses
import math
import os
import threading
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .._caching import cached_property
from .._core import multigroup, triangle
from .._factors.packing import row_pivots
from .._inputs.arrays import DOUBLE, Array, zeros
from .._inputs.labels import Indices
from .global_factor import GlobalFactor
from .part import Part

Solution = tuple[Array, NDArray[np.bool_], float]
_SHAKE, _MOST_MOVE = 2.0**-40, 2.0**-26  # what passes has correlations right to 2**-25


class Nodes(Protocol):
    """Indices and results are over the whole flat solution."""

    def parts(self) -> Sequence[Part]:
        """With their factors."""

    def substitute(self) -> Solution:
        """x, a mask of what was dropped, and the log of the product of the groups' pivots."""

    def deviations(self) -> Array: ...

    def covariances(self, rows: Indices, columns: Indices, out: Array) -> None:
        """Fill the (count, height, width) `out`. If `columns` is `rows`, it is symmetric."""


def _without_residues(part: Part) -> Part:
    part = dataclasses.replace(part, factor=part.factor.copy())
    multigroup.clear_residues(multigroup.Groups([part], 0))
    return part


class LocalNodes:
    def __init__(self, parts: Sequence[Part], top: GlobalFactor) -> None:
        if top.stiff:
            parts = [part if part.is_stiff else _without_residues(part) for part in parts]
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
        out = self._tree().deviations()
        for index in np.flatnonzero(self._cancelled) if self._top.stiff else ():
            _, *pieces = self._inverse_row(int(index))
            out[index] = math.hypot(*np.concatenate(pieces))
        return out

    @cached_property
    def _cancelled(self) -> NDArray[np.bool_]:
        """Which deviations of a stiff fit move too much when the factor's last digits change."""

        def shaken(values: Array) -> Array:
            return values * (1 + _SHAKE * np.sin(np.arange(len(values), dtype=float) ** 2))

        parts = [dataclasses.replace(part, factor=shaken(part.factor)) for part in self._parts]
        top = dataclasses.replace(self._top, packed=shaken(self._top.packed))
        own, other = self._tree().deviations(), LocalNodes(parts, top)._tree().deviations()
        with np.errstate(all="ignore"):
            return ~(abs(own - other) <= _MOST_MOVE * own)

    def _inverse_row(self, index: int) -> tuple[int, Array, Array]:
        return multigroup.inverse_row(self._table, index, self._top.packed, self._top.dropped)

    def _mend(self, rows: Indices, columns: Indices, out: Array) -> None:
        """Find again, with their errors tracked, the covariances that may have cancelled."""
        cancelled = self._cancelled[rows][:, :, None] | self._cancelled[columns][:, None, :]
        for k in np.flatnonzero(cancelled.any(axis=(1, 2))):
            found = {index: self._inverse_row(index) for index in {*rows[k], *columns[k]}}
            groups = {first: len(own) for first, own, _ in found.values() if len(own)}
            starts = dict(zip(groups, np.cumsum([0, *groups.values()]), strict=False))
            roots = np.zeros((len(found), sum(groups.values()) + len(self._top.dropped)))
            for root, (first, own, shared) in zip(roots, found.values(), strict=True):
                root[starts.get(first, 0) :][: len(own)], root[len(root) - len(shared) :] = (
                    own,
                    shared,
                )
            place = {index: i for i, index in enumerate(found)}
            left, right = (roots[[place[index] for index in side[k]]] for side in (rows, columns))
            out[k] = triangle.product(left, right.T)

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
        if self._top.stiff:
            self._mend(rows, columns, out)
