"""Multigroup least squares over parts that workers load, eliminate and keep."""

import contextlib
import dataclasses
import functools
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed
from distributed import Client, Future, futures_of, get_client
from numpy.typing import ArrayLike

from .._arrays import Array
from .._core import native
from .._labels import Indices
from .._multigroup.fit import MultigroupFit
from .._multigroup.layout import Layout
from .._multigroup.nodes import LocalNodes, Solution
from .._multigroup.part import Part, Summary
from .._multigroup.problem import Method, Multigroup, OnSingular, require_on_singular
from .._multigroup.top import Top
from ._resident import visit


class _Fingerprint(NamedTuple):
    """Another instruction set changes the factor's checksum, and the sizes only by rounding."""

    labels: int
    sizes: Array
    isa: str
    factor: int


@dataclasses.dataclass
class _Kept:
    """What stays on a worker."""

    part: Part
    summary: Summary
    places: Indices
    names: list[str]

    def __sizeof__(self) -> int:
        return self.part.factor.nbytes + self.summary.packed.nbytes

    def outline(self) -> Part:
        """Enough of the part to lay out a fit."""
        none = np.zeros(0, np.int64)
        return dataclasses.replace(self.part, spans=none, columns=none, factor=np.zeros(0))

    @functools.cached_property
    def fingerprint(self) -> _Fingerprint:
        part, norms = self.part, self.summary.errors[0]
        labels = zlib.crc32(ascii(part.labels).encode())
        sizes = np.array([part.factor.size, part.observations, *norms])
        return _Fingerprint(labels, sizes, native.isa, zlib.crc32(part.factor.data))

    def checked(self, number: int, first: _Fingerprint) -> Part:
        own = self.fingerprint
        if not (
            (own.labels, own.sizes.shape) == (first.labels, first.sizes.shape)
            and np.allclose(own.sizes, first.sizes, 1e-11, 0)
            and (own.isa != first.isa or own.factor == first.factor)
        ):
            raise RuntimeError(
                f"part {number} gave other rows when it was loaded again, after a worker was lost; "
                "each part must always give the same"
            )
        return self.part


class _Keeper(Multigroup):
    """Its `add` only eliminates."""

    def _take(
        self, parts: Sequence[Part], summaries: Iterable[Summary], places: Indices, names: list[str]
    ) -> None:
        self.kept = _Kept(parts[0], next(iter(summaries)), places, names)


@contextlib.contextmanager
def _naming(number: int) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise type(error)(f"in part {number}: {error}") from None


def _eliminate(load: Any, number: int, n_global: int, method: Method) -> _Kept:
    if not isinstance(rows := load() if callable(load) else load, Mapping):
        raise TypeError(
            f"part {number} must give a dict of the keywords of add, not {type(rows).__name__}"
        )
    keeper = _Keeper(n_global, method=method)
    with _naming(number):
        keeper.add(**rows)
    return keeper.kept


def _report(kept: _Kept) -> tuple[_Kept, _Fingerprint]:
    return dataclasses.replace(kept, part=kept.outline()), kept.fingerprint


def _run(kept: _Kept, number: int, fingerprint: _Fingerprint, job: Callable[[Part], Any]) -> Any:
    return job(kept.checked(number, fingerprint))


def _substitute(top: Top, part: Part) -> Solution:
    n, (x, dropped, log_volume) = len(top.dropped), LocalNodes([part], top).substitute()
    return x[n:], dropped[n:], log_volume


def _deviations(top: Top, part: Part) -> Array:
    return LocalNodes([part], top).deviations()[len(top.dropped) :]


def _blocks(top: Top, rows: Indices, columns: Indices | None, *parts: Part) -> Array:
    columns = rows if columns is None else columns
    out = np.zeros((len(rows), rows.shape[1], columns.shape[1]))
    LocalNodes(parts, top).covariances(rows, columns, out)
    return out


def _some_groups(chosen: Indices | None, part: Part) -> Part:
    return part if chosen is None else part.select(chosen)


class _RemoteNodes:
    def __init__(
        self,
        client: Client,
        kept: list[tuple[Future, _Fingerprint]],
        outlines: Sequence[Part],
        top: Top,
    ) -> None:
        self._client, self._kept, self._top = client, kept, top
        self._layout = layout = Layout(len(top.dropped), outlines)
        self._first_group = np.cumsum([0, *(len(part.labels) for part in outlines)])
        self._first = np.append(layout.first, layout.n)[self._first_group]

    def _gather(self, jobs: Mapping[int, Callable[[Part], Any]]) -> list[Any]:
        if jobs and self._client.status != "running":
            raise RuntimeError("this fit's groups were on a Dask cluster whose client has closed")
        calls = [(self._kept[k][0], (k, self._kept[k][1], job)) for k, job in jobs.items()]
        return list(visit(self._client, _run, calls)) if calls else []

    def _from_all(self, job: Callable[..., Any], first: Any) -> list[Any]:
        return self._gather(dict.fromkeys(range(len(self._kept)), functools.partial(job, first)))

    def parts(self) -> Sequence[Part]:
        return self._from_all(_some_groups, None)

    def substitute(self) -> Solution:
        found = LocalNodes([], self._top).substitute(), *self._from_all(_substitute, self._top)
        x, dropped, log_volumes = zip(*found, strict=True)
        return np.concatenate(x), np.concatenate(dropped), sum(log_volumes)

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


def _needs_cluster(part: Delayed) -> bool:
    """Whether its graph has a future, or a key that only the cluster knows."""
    graph = dict(part.__dask_graph__())
    needed = (key for task in graph.values() for key in getattr(task, "dependencies", ()))
    return bool(futures_of(part)) or any(key not in graph for key in needed)


def _loader(part: Any, number: int, client: Client) -> Any:
    """A part is loaded in the task that eliminates it, so that its rows never travel; unless it is
    made of data that are on the cluster already."""
    if isinstance(part, Delayed) and _needs_cluster(part):
        return client.compute(part)
    if isinstance(part, Delayed):
        return functools.partial(part.compute, scheduler="synchronous")
    if not callable(part):
        raise TypeError(
            f"part {number} must be a function of no arguments or a dask.delayed, "
            f"not {type(part).__name__}"
        )
    return functools.partial(part)


def multigroup(
    parts: Iterable[Any],
    n_global: int,
    *,
    global_variance: ArrayLike = np.inf,
    method: Method = "cholesky",
    on_singular: OnSingular = "raise",
    client: "Client | None" = None,
) -> MultigroupFit:
    """Solve a multigroup problem whose parts are loaded and eliminated on a Dask cluster.

    Each worker keeps the factors of its groups. It sends what they say of the global parameters,
    gets the global factor back, and does its own back-substitution. The answer is that of one
    `Multigroup` that adds the parts in order.

    Parameters
    ----------
    parts : iterable of callables or of dask.delayed
        Each gives a dict of the arguments of `Multigroup.add`, and holds whole groups. It is loaded
        again if its worker is lost, and must then give the same rows.
    n_global, global_variance, method, on_singular
        As for `Multigroup` and its `solve`.
    client : distributed.Client, optional
        By default the current one.

    Returns
    -------
    MultigroupFit
        Its `std` and `covariance` are found on the workers, so they need the cluster. To pickle,
        copy or save it gathers all the factors.
    """
    problem = Multigroup(n_global, global_variance=global_variance, method=method)
    require_on_singular(on_singular)
    client = client or get_client()
    loaders = [_loader(part, number, client) for number, part in enumerate(parts)]
    futures = [
        client.submit(_eliminate, load, number, n_global, method, pure=False)
        for number, load in enumerate(loaders)
    ]
    kept: list[tuple[Future, _Fingerprint]] = []
    try:
        reports = visit(client, _report, [(future, ()) for future in futures])
        for future, (report, fingerprint) in zip(futures, reports, strict=True):
            with _naming(len(kept)):
                problem._take([report.part], [report.summary], report.places, report.names)
            kept.append((future, fingerprint))
        return problem._solve(on_singular, functools.partial(_RemoteNodes, client, kept))
    except BaseException:
        client.cancel(futures)
        raise
