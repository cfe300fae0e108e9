"""The groups of a fit, where workers hold their factors."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from distributed import Client, Future

from .._inputs.arrays import Array
from .._inputs.labels import Indices
from .._multigroup.global_factor import GlobalFactor
from .._multigroup.layout import Layout
from .._multigroup.nodes import LocalNodes, Solution
from .._multigroup.part import Part
from ._kept import Fingerprint, run_job
from ._resident import visit


def _substitute(top: GlobalFactor, part: Part) -> Solution:
    n, (x, dropped, log_pivots) = len(top.dropped), LocalNodes([part], top).substitute()
    return x[n:], dropped[n:], log_pivots


def _deviations(top: GlobalFactor, part: Part) -> Array:
    return LocalNodes([part], top).deviations()[len(top.dropped) :]


def _blocks(top: GlobalFactor, rows: Indices, columns: Indices | None, *parts: Part) -> Array:
    columns = rows if columns is None else columns
    out = np.zeros((len(rows), rows.shape[1], columns.shape[1]))
    LocalNodes(parts, top).covariances(rows, columns, out)
    return out


def _some_groups(chosen: Indices | None, part: Part) -> Part:
    return part if chosen is None else part.select(chosen)


class RemoteNodes:
    def __init__(
        self,
        client: Client,
        kept: list[tuple[Future, Fingerprint]],
        outlines: Sequence[Part],
        top: GlobalFactor,
    ) -> None:
        self._client, self._kept, self._top = client, kept, top
        self._layout = layout = Layout(len(top.dropped), outlines)
        self._first_group = np.cumsum([0, *(len(part.labels) for part in outlines)])
        self._first = np.append(layout.first, layout.n)[self._first_group]

    def _gather(self, jobs: Mapping[int, Callable[[Part], Any]]) -> list[Any]:
        if jobs and self._client.status != "running":
            raise RuntimeError("this fit's groups were on a Dask cluster whose client has closed")
        calls = [(self._kept[k][0], (k, self._kept[k][1], job)) for k, job in jobs.items()]
        return list(visit(self._client, run_job, calls)) if calls else []

    def _from_all(self, job: Callable[..., Any], first: Any) -> list[Any]:
        return self._gather(dict.fromkeys(range(len(self._kept)), functools.partial(job, first)))

    def parts(self) -> Sequence[Part]:
        return self._from_all(_some_groups, None)

    def substitute(self) -> Solution:
        found = LocalNodes([], self._top).substitute(), *self._from_all(_substitute, self._top)
        x, dropped, log_pivots = zip(*found, strict=True)
        return np.concatenate(x), np.concatenate(dropped), sum(log_pivots)

    def deviations(self) -> Array:
        own = LocalNodes([], self._top).deviations()
        return np.concatenate([own, *self._from_all(_deviations, self._top)])

    def covariances(self, rows: Indices, columns: Indices, out: Array) -> None:
        """A block within one part is found by its worker. For others, their groups come here."""
        n, height = self._layout.n_global, rows.shape[1]
        both = rows if columns is rows else np.concatenate([rows, columns], axis=1)

        def job(index: Indices) -> Callable[..., Array]:
            across = None if columns is rows else index[:, height:].copy()
            return functools.partial(_blocks, self._top, index[:, :height].copy(), across)

        owner = np.searchsorted(self._first, both, "right") - 1
        last = owner.max(axis=1, initial=-1)
        alone = (last >= 0) & ((owner == last[:, None]) | (owner < 0)).all(axis=1)
        entries = {int(k): np.flatnonzero(alone & (last == k)) for k in np.unique(last[alone])}
        within = np.where(owner < 0, both, both - self._first[owner] + n)
        found = self._gather({k: job(within[some]) for k, some in entries.items()})
        for some, blocks in zip(entries.values(), found, strict=True):
            out[some] = blocks
        if not alone.all():
            index, parts = self._fetch(both[~alone])
            out[~alone] = job(index)(*parts)

    def _fetch(self, index: Indices) -> tuple[Indices, list[Part]]:
        """The groups of these parameters, and the indices in a solution of those alone."""
        layout, index = self._layout, index.copy()
        theirs = index >= layout.n_global
        groups, place = np.unique(layout.locate(index[theirs])[0], return_inverse=True)
        starts = layout.n_global + np.cumsum(layout.counts[groups]) - layout.counts[groups]
        index[theirs] += (starts - layout.first[groups])[place]
        owner = np.searchsorted(self._first_group, groups, "right") - 1
        chosen = {int(k): groups[owner == k] - self._first_group[k] for k in np.unique(owner)}
        return index, self._gather(
            {k: functools.partial(_some_groups, c) for k, c in chosen.items()}
        )
