"""Threads, and the time to import."""

from dataclasses import replace
from typing import Any

import numpy as np

import sqrtfilt as sf

from .factors import Changes
from .multigroup import sessions, solving
from .statespace import batch
from .work import Timed, Work, calling

THREADED = {
    "update": lambda: Changes(1000, 64).cholesky(),
    "multigroup": lambda: solving(sessions(20)),
    "observations": lambda: many_observations(1000),
    "series": lambda: batch(20, 500),
}


def on_threads(work: Work, count: int) -> Work:
    def run(state: Any) -> Any:
        sf.set_num_threads(count)
        try:
            return work.run(state)
        finally:
            sf.set_num_threads(1)

    return replace(work, run=run)


def many_observations(n: int) -> Work:
    f, H = sf.UDFilter(np.zeros(n), 1.0), np.random.default_rng(0).normal(size=(40, n))
    return calling(lambda: f.copy().update(H, H[:, 0]))


class Threads(Timed):
    param_names = ("work", "threads")
    params = ([*THREADED], [1, 2])

    def setup(self, work: str, threads: int) -> None:
        self.prepare(lambda: on_threads(THREADED[work](), threads))


class Import:
    repeat = 10

    def timeraw_after_numpy(self) -> tuple[str, str]:
        return "import sqrtfilt", "import numpy"
