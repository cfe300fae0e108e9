"""Multigroup least squares over parts that workers load, eliminate and keep."""

import functools
from collections.abc import Iterable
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
        client.submit(eliminate, load, number, n_global, method, on_singular, pure=False)
        for number, load in enumerate(loaders)
    ]
    kept: list[tuple[Future, Fingerprint]] = []
    try:
        reports = visit(client, report_of, [(future, ()) for future in futures])
        for future, (report, fingerprint) in zip(futures, reports, strict=True):
            with naming(len(kept)):
                problem._take([report.part], [report.contribution], report.places, report.names)
            kept.append((future, fingerprint))
        return problem._solve(on_singular, functools.partial(RemoteNodes, client, kept))
    except BaseException:
        client.cancel(futures)
        raise
