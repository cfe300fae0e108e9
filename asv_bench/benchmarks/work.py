"""A workload that can be run again and again from the same state, and how asv measures one."""

import importlib
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

DTYPES = ["float64", "float32"]


@dataclass(frozen=True)
class Work:
    """In `run(start())`, only `run` is timed. It may change the state that `start` gives it."""

    run: Callable[[Any], Any]
    start: Callable[[], Any] = lambda: None
    # The time is divided by this number of calls, rows or steps.
    calls: float = 1
    # Raises if the result of `run` is wrong. Without it, a race compares the sides' `answer`s.
    check: Callable[[Any], object] | None = None
    answer: Callable[[Any], Any] = lambda result: result
    # Reads the time from the result, for a peer that times its own solver.
    clock: Callable[[Any], float] | None = None


def calling(call: Callable[[], Any], calls: int = 1, **more: Any) -> Work:
    """A call that changes nothing. A short one is repeated, so that the clock can resolve it."""

    def run(_: None) -> Any:
        for _ in range(calls - 1):
            call()
        return call()

    return Work(run, calls=calls, **more)


def changing(start: Callable[[], Any], step: Callable[[Any], object], calls: int = 1) -> Work:
    """Steps that change a new object, which is the result."""

    def run(state: Any) -> Any:
        for _ in range(calls):
            step(state)
        return state

    return Work(run, start, calls)


def repeats(operations: float, least: int = 1) -> int:
    """How many calls of that many operations take some milliseconds."""
    return int(np.clip(2e7 / operations, least, 1000))


def require_close(actual: Any, expected: Any, tolerance: float = 1e-9) -> None:
    actual, expected = np.asarray(actual), np.asarray(expected)
    gap = np.abs(actual - expected).max() / np.abs(expected).max()
    if not gap <= (1e-3 if actual.dtype == np.float32 else tolerance):
        raise AssertionError(f"the answer is wrong by {gap:.1e} of its size")


def optional(name: str) -> ModuleType:
    """Import a package, or raise the error by which asv and the races skip a case."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise NotImplementedError(f"{error.name} is not installed") from None


class _Benchmark(ABC):
    work: Work | None = None

    @abstractmethod
    def setup(self, *params: Any) -> None:
        """Call `prepare`. asv runs this before each sample, and each case in its own process."""

    def prepare(self, build: Callable[[], Work]) -> None:
        """Build the workload once, and give every sample a new state."""
        self.work = self.work or build()
        self.state = self.work.start()


class Timed(_Benchmark):
    number = 1  # a second run in one sample would start from what the first had left
    rounds = 4  # a machine drifts, so many short rounds say more than a few long ones
    repeat = (3, 8, 0.06)
    warmup_time = 0.02

    def timer(self) -> float:
        """A clock by which asv reports one call, however many a sample makes."""
        return time.perf_counter() / self.work.calls

    def time_call(self, *_: Any) -> None:
        self.work.run(self.state)


class Peak(_Benchmark):
    """asv counts the whole process, so the workload must take less to build than to run."""

    def peakmem_call(self, *_: Any) -> None:
        self.work.run(self.state)
