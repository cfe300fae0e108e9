"""The eliminated groups behind a fit, and the work that needs their factors."""

import dataclasses
import math
import os
import threading
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .._caching import cached_property
from .._core import multigroup, triangle
from .._errors import warn_of_lost_cancellation
from .._inputs.arrays import DOUBLE, Array, scattered, zeros
from .._inputs.labels import Indices
from .conditions import factor_of
from .global_factor import GlobalFactor, packed_root
from .part import Part
from .rows import Rows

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

    def fitted(self, rows: Rows, groups: Indices | None, out: Array) -> None:
        """Fill `out` with H P Hᵀ for blocks of rows, which are in the groups of those numbers."""


def _without_residues(part: Part) -> Part:
    part = dataclasses.replace(part, factor=part.factor.copy())
    multigroup.clear_residues(multigroup.Groups([part], 0))
    return part


def readable(parts: Sequence[Part], stiff: bool) -> Sequence[Part]:
    """As back-substitution must see them, if the global factor is stiff or is not."""
    return [p if p.is_stiff else _without_residues(p) for p in parts] if stiff else parts


def substituted(table: multigroup.Groups, shared: Array, lacking: NDArray[np.bool_]) -> Solution:
    """From the estimates of the global parameters, and a mask of those that were dropped."""
    n, size = len(shared), table.end
    x = zeros((size,), DOUBLE, f"a solution of {size:,} parameters")
    dropped = np.zeros(size, bool)
    x[:n], dropped[:n] = shared, lacking
    return x, dropped, multigroup.substitute_groups(table, x, dropped)


class LocalNodes:
    def __init__(self, parts: Sequence[Part], top: GlobalFactor) -> None:
        self._parts, self._top = readable(parts, top.stiff), top
        self._table = multigroup.Groups(self._parts, len(top.dropped))
        self._cache: dict[str, multigroup.Tree] = {}
        self._callers: set[tuple[int, int]] = set()  # the processes and threads in `covariances`

    def parts(self) -> Sequence[Part]:
        return self._parts

    def substitute(self) -> Solution:
        return substituted(self._table, self._estimate, self._top.dropped)

    def _tree(self) -> multigroup.Tree:
        """There is only ever one, even if threads race: the table points into it."""
        if "tree" not in self._cache:
            top = self._top
            tree = multigroup.Tree(self._table, top.packed, top.units(), top.inverted)
            self._cache.setdefault("tree", tree)
        return self._cache["tree"]

    def deviations(self) -> Array:
        out = self._tree().deviations()
        for index in np.flatnonzero(self._to_mend()) if self._top.stiff else ():
            _, *pieces = self._inverse_row(int(index))
            out[index] = math.hypot(*np.concatenate(pieces))
        return out

    @cached_property
    def _cancelled(self) -> NDArray[np.bool_]:
        """Which deviations of a stiff fit move too much when the factor's last digits change."""

        def shaken(values: Array) -> Array:
            return values * (1 + _SHAKE * scattered(len(values)))

        parts = [dataclasses.replace(part, factor=shaken(part.factor)) for part in self._parts]
        top = dataclasses.replace(self._top, packed=shaken(self._top.packed))
        own, other = self._tree().deviations(), LocalNodes(parts, top)._tree().deviations()
        with np.errstate(all="ignore"):
            return ~(abs(own - other) <= _MOST_MOVE * own)

    def _to_mend(self) -> NDArray[np.bool_]:
        """Mending takes R. Under exact constraints there is none, so it can only warn."""
        if self._top.inverted and self._cancelled.any():
            warn_of_lost_cancellation(f"parameter {self._cancelled.argmax()}")
        return self._cancelled & (not self._top.inverted)

    def _inverse_row(self, index: int) -> tuple[int, Array, Array]:
        return multigroup.inverse_row(self._table, index, self._top.packed, self._top.dropped)

    def _mend(self, rows: Indices, columns: Indices, out: Array) -> None:
        """Find again, with their errors tracked, the covariances that may have cancelled."""
        doubtful = self._to_mend()
        cancelled = doubtful[rows][:, :, None] | doubtful[columns][:, None, :]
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

    def _with_tree(self, call: Callable[[multigroup.Tree], None]) -> None:
        """Calls wait for each other to fill in the tree. One that a signal handler has interrupted,
        or that a fork has left behind, would never do so; then another tree must serve."""
        caller = os.getpid(), threading.get_ident()
        if any(other == caller or other[0] != caller[0] for other in self._callers.copy()):
            return LocalNodes(self._parts, self._top)._with_tree(call)
        try:
            self._callers.add(caller)
            call(self._tree())
        finally:
            self._callers.discard(caller)

    def covariances(self, rows: Indices, columns: Indices, out: Array) -> None:
        self._with_tree(lambda tree: tree.covariances(rows, columns, out))
        if self._top.stiff:
            self._mend(rows, columns, out)

    def fitted(self, rows: Rows, groups: Indices | None, out: Array) -> None:
        self._with_tree(lambda tree: tree.fitted(rows, groups, out))

    def block(self, columns: Indices) -> GlobalFactor:
        """All that groups need which touch only those global parameters, in that order."""
        top, rows = self._top, self._tree().root_rows(columns)
        # Read backwards, the factor of the rows in reverse order is S.
        S = factor_of(rows[::-1]).packed[::-1]
        packed = packed_root(S, self._estimate[columns], 0)
        return dataclasses.replace(top, packed=packed, dropped=top.dropped[columns], inverted=True)

    @cached_property
    def _estimate(self) -> Array:
        return self._top.estimate()
