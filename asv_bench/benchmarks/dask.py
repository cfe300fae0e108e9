"""Least squares through Dask, with one worker inside this process."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .multigroup import G, Rows, sessions
from .work import Timed, Work, calling, optional


def local_client(**options: Any) -> Any:
    return optional("distributed").Client(
        host="127.0.0.1", protocol="tcp://", dashboard_address="127.0.0.1:0", **options
    )


def parts(count: int, each: int) -> list[Callable[[], Rows]]:
    return [partial(sessions, each, each * k) for k in range(count)]


def chunked() -> Work:
    rows, config = np.random.default_rng(0).normal(size=(100_000, 21)), optional("dask.config")
    A = optional("dask.array").from_array(rows, chunks=(10_000, -1))
    import sqrtfilt.dask

    config.set(scheduler="synchronous")
    return calling(lambda: sqrtfilt.dask.lstsq(A[:, 1:], A[:, 0]).x)


def in_parts() -> Work:
    client = local_client(processes=False, n_workers=1, threads_per_worker=1)
    import sqrtfilt.dask

    return calling(lambda: sqrtfilt.dask.multigroup(parts(4, 2), G, client=client).std)


class Solve(Timed):
    param_names = ("call",)
    params = (["lstsq", "multigroup"],)

    def setup(self, call: str) -> None:
        self.prepare(chunked if call == "lstsq" else in_parts)
