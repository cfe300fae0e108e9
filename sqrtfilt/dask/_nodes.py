"""The groups of a fit, where workers hold their factors."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from distributed import Client, Future
from numpy.typing import NDArray

from .._core import multigroup
from .._inputs.arrays import Array
from .._inputs.labels import Indices
from .._multigroup.global_factor import GlobalFactor
from .._multigroup.layout import Layout
from .._multigroup.nodes import LocalNodes, Solution, readable, substituted
from .._multigroup.part import Part
from .._multigroup.rows import Rows
from ._kept import Fingerprint, run_job
from ._resident import visit

_FEW = 64  # global parameters, whose factor costs less to send than to cut


class _View(NamedTuple):
    """What a part is told of the global parameters, among which its columns are at `places`."""

    top: GlobalFactor
    places: Indices

    def nodes(self, part: Part) -> LocalNodes:
        return LocalNodes([part.renumbered(self.places)], self.top)


def _substitute(shared: Array, lacking: NDArray[np.bool_], stiff: bool, part: Part) -> Solution:
    table = multigroup.Groups(readable([part], stiff), n := len(shared))
    x, dropped, log_pivots = substituted(table, shared, lacking)
    return x[n:], dropped[n:], log_pivots


def _deviations(view: _View, part: Part) -> Array:
    return view.nodes(part).deviations()[len(view.top.dropped) :]


def _blocks(nodes: LocalNodes, index: Indices, height: int, symmetric: bool) -> Array:
    """Each row of `index` has a block's rows, and then its columns unless they are the same."""
    rows = index[:, :height].copy()
    columns = rows if symmetric else index[:, height:].copy()
    out = np.zeros((len(rows), height, columns.shape[1]))
    nodes.covariances(rows, columns, out)
    return out


def _own_blocks(view: _View, index: Indices, height: int, symmetric: bool, part: Part) -> Array:
    return _blocks(view.nodes(part), index, height, symmetric)


def _some_groups(chosen: Indices | None, columns: Indices, part: Part) -> Part:
    return (part if chosen is None else part.select(chosen)).renumbered(columns)


class RemoteNodes:
    def __init__(
        self,
        client: Client,
        kept: list[tuple[Future, Fingerprint]],
        outlines: Sequence[Part],
        top: GlobalFactor,
    ) -> None:
        self._client, self._kept, self._top = client, kept, top
        self._globals, self._columns = LocalNodes([], top), [part.columns for part in outlines]
        self._layout = layout = Layout(len(top.dropped), outlines)
        self._first_group = np.cumsum([0, *(len(part.labels) for part in outlines)])
        self._first = np.append(layout.first, [layout.n])[self._first_group]

    def _gather(self, jobs: Mapping[int, Callable[[Part], Any]]) -> list[Any]:
        if jobs and self._client.status != "running":
            raise RuntimeError("this fit's groups were on a Dask cluster whose client has closed")
        calls = [(self._kept[k][0], (k, self._kept[k][1], job)) for k, job in jobs.items()]
        return list(visit(self._client, run_job, calls)) if calls else []

    def _from_all(self, job: Callable[..., Any], given: Callable[[Indices], Any]) -> list[Any]:
        """A part's job is given what follows from its columns."""
        return self._gather({k: partial(job, *given(c)) for k, c in enumerate(self._columns)})

    def _view(self, columns: Indices, shown: Indices) -> tuple[_View, Indices]:
        """With the `shown` parameters, which are sorted; and those that it has. A stiff factor goes
        whole, since errors are tracked through it."""
        n = self._layout.n_global
        if self._top.stiff or n <= max(2 * len(shown), _FEW):
            return _View(self._top, columns), np.arange(n)
        return _View(self._globals.block(shown), np.searchsorted(shown, columns)), shown

    def parts(self) -> Sequence[Part]:
        return self._from_all(_some_groups, lambda columns: (None, columns))

    def substitute(self) -> Solution:
        own, stiff = self._globals.substitute(), self._top.stiff
        found = self._from_all(_substitute, lambda c: (own[0][c], own[1][c], stiff))
        x, dropped, log_pivots = zip(own, *found, strict=True)
        return np.concatenate(x), np.concatenate(dropped), sum(log_pivots)

    def deviations(self) -> Array:
        found = self._from_all(_deviations, lambda c: self._view(c, np.sort(c))[:1])
        return np.concatenate([self._globals.deviations(), *found])

    def covariances(self, rows: Indices, columns: Indices, out: Array) -> None:
        """A block within one part is found by its worker. For others, their groups come here."""
        n, shape = self._layout.n_global, (rows.shape[1], columns is rows)
        both = rows if columns is rows else np.concatenate([rows, columns], axis=1)

        def job(k: int, index: Indices) -> Callable[[Part], Array]:
            own = self._columns[k]
            view, shown = self._view(own, np.union1d(own, index[index < n]))
            within = np.where(index < n, shown.searchsorted(index), index - self._first[k])
            return partial(_own_blocks, view, within + (index >= n) * len(shown), *shape)

        owner = np.searchsorted(self._first, both, "right") - 1
        last = owner.max(axis=1, initial=-1)
        alone = (last >= 0) & ((owner == last[:, None]) | (owner < 0)).all(axis=1)
        entries = {int(k): np.flatnonzero(alone & (last == k)) for k in np.unique(last[alone])}
        found = self._gather({k: job(k, both[some]) for k, some in entries.items()})
        for some, blocks in zip(entries.values(), found, strict=True):
            out[some] = blocks
        if not alone.all():
            layout, index = self._layout, both[~alone]
            theirs = index >= n
            groups, place = np.unique(layout.locate(index[theirs])[0], return_inverse=True)
            starts = n + np.cumsum(layout.counts[groups]) - layout.counts[groups]
            index[theirs] += (starts - layout.first[groups])[place]
            out[~alone] = _blocks(self._fetch(groups), index, *shape)

    def fitted(self, rows: Rows, groups: Indices | None, out: Array) -> None:
        if groups is None:
            return self._globals.fitted(rows, None, out)
        chosen = np.unique(groups[groups >= 0])
        places = np.where(groups < 0, groups, chosen.searchsorted(groups))
        self._fetch(chosen).fitted(rows, places, out)

    def _fetch(self, groups: Indices) -> LocalNodes:
        """A solution of those groups alone, which are sorted."""
        owner = np.searchsorted(self._first_group, groups, "right") - 1
        chosen = {int(k): groups[owner == k] - self._first_group[k] for k in np.unique(owner)}
        jobs = {k: partial(_some_groups, c, self._columns[k]) for k, c in chosen.items()}
        return LocalNodes(self._gather(jobs), self._top) if jobs else self._globals
