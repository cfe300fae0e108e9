"""Multigroup least squares over parts that workers load, eliminate and keep."""

from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed
from distributed import Client, Future, futures_of, get_client
from numpy.typing import ArrayLike

from .._multigroup.fit import MultigroupFit
from .._multigroup.problem import Method, Multigroup, OnSingular, require_on_singular
from ._kept import Fingerprint, eliminate, naming, report_of
from ._nodes import RemoteNodes
from ._resident import visit


def _needs_cluster(part: Delayed, uses: Counter[Any]) -> bool:
    """Whether its graph has annotations, a future, a key that only the cluster knows, or a task
    that another part uses too."""
    graph = part.__dask_graph__()
    tasks, layers = dict(graph), getattr(graph, "layers", {})
    needed = (key for task in tasks.values() for key in getattr(task, "dependencies", ()))
    return (
        bool(futures_of(part))
        or any(layer.annotations for layer in layers.values())
        or any(key not in tasks for key in needed)
        or any(uses[key] > 1 for key in tasks)
    )


def _loaders(parts: list[Any], client: Client) -> list[Any]:
    """A part is loaded in the task that eliminates it, so that its rows never travel; unless it
    needs the cluster."""
    delayed = {k: part for k, part in enumerate(parts) if isinstance(part, Delayed)}
    uses = Counter(key for part in delayed.values() for key in part.__dask_graph__())
    for number, part in enumerate(parts):
        if not (callable(part) or isinstance(part, Delayed | Future)):
            raise TypeError(
                f"part {number} must be a function of no arguments, a dask.delayed or a future, "
                f"not {type(part).__name__}"
            )
    remote = {k: part for k, part in delayed.items() if _needs_cluster(part, uses)}
    loaders = {k: partial(part.compute, scheduler="synchronous") for k, part in delayed.items()}
    loaders |= zip(remote, client.compute([*remote.values()]) if remote else (), strict=True)
    return [
        loaders[k] if k in loaders else part if isinstance(part, Future) else partial(part)
        for k, part in enumerate(parts)
    ]


def multigroup(
    parts: Iterable[Any],
    n_global: int | None = None,
    *,
    names: Iterable[str] | None = None,
    global_variance: ArrayLike = np.inf,
    method: Method = "cholesky",
    on_singular: OnSingular = "raise",
    client: "Client | None" = None,
) -> MultigroupFit:
    """Solve a multigroup problem whose parts are loaded and eliminated on a Dask cluster.

    Each worker keeps the factors of its groups. It sends what they say of the global parameters,
    gets back the block that they touch, and does its own back-substitution. The answer is that of
    one `Multigroup` that adds the parts in order.

    Parameters
    ----------
    parts : iterable of callables, of dask.delayed or of futures
        Each gives a dict of the arguments of `Multigroup.add`, and holds whole groups. It is loaded
        again if its worker is lost, and must then give the same rows.
    n_global, names, global_variance, method, on_singular
        As for `Multigroup` and its `solve`.
    client : distributed.Client, optional
        By default the current one.

    Returns
    -------
    MultigroupFit
        Its `std` and `covariance` are found on the workers, so they need the cluster. To pickle,
        copy or save it gathers all the factors.
    """
    problem = Multigroup(n_global, names=names, global_variance=global_variance, method=method)
    require_on_singular(on_singular)
    client = client or get_client()
    loaders = _loaders(list(parts), client)
    settings = {"n_global": n_global, "names": problem.names or None, "method": method}
    futures = [
        client.submit(eliminate, load, number, settings, on_singular, pure=False)
        for number, load in enumerate(loaders)
    ]
    kept: list[tuple[Future, Fingerprint]] = []
    try:
        reports = visit(client, report_of, [(future, ()) for future in futures], each=4)
        for future, (report, fingerprint) in zip(futures, reports, strict=True):
            with naming(len(kept)):
                problem._take(report)
            kept.append((future, fingerprint))
        return problem._solve(on_singular, partial(RemoteNodes, client, kept))
    except BaseException:
        client.cancel(futures)
        raise
