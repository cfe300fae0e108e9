"""Two threads beside one."""

import dataclasses
from typing import Any, ClassVar

import numpy as np

import sqrtfilt as sf

from .duel import Side, _Duel
from .multigroup import ours, with_std
from .networks import sessions
from .statespace import problem
from .updates import Problem


def on_threads(side: Side, count: int) -> Side:
    def run() -> None:
        sf.set_num_threads(count)
        side.run()
        sf.set_num_threads(1)

    return dataclasses.replace(side, run=run)


def repeating(call: Any) -> Side:
    """It must give what it gives on one thread."""
    expected, found = call(), []
    return Side(
        found.clear,
        lambda: found.append(call()),
        lambda: np.testing.assert_equal(found[0], expected),
    )


def side_for(work: str) -> Side:
    if work.startswith("update"):
        return Problem(2000, 64, False).cholesky()
    if work.startswith("M3"):
        return (with_std if "std" in work else ours)(sessions(500))
    if work.startswith("UD"):
        f, H = sf.UDFilter(np.zeros(3000), 1.0), np.random.default_rng(0).normal(size=(40, 3000))
        return repeating(lambda: f.copy().update(H, H[:, 0]))
    model, y = problem(6, 3, 40_000, 0.05)
    return repeating(lambda: sf.StateSpace(**model).smooth(y.reshape(40, -1, 3)).x)


class _Threads(_Duel):
    param_names: ClassVar[list[str]] = ["work"]

    def setup(self, work: str) -> None:
        side = side_for(work)
        self.peer, self.ours = on_threads(side, 1), on_threads(side, 2)


class T1Threads(_Threads):
    """two threads, beside one"""

    params: ClassVar[list[list[Any]]] = [["update (2000, 64)", "M3"]]
    least = 1.6


class MoreThreads(_Threads):
    params: ClassVar[list[list[Any]]] = [["M3 with std", "UDFilter.update, 3000", "40 series"]]
