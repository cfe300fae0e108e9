"""Timing two implementations against each other, so that the noise of a machine hits both."""

import gc
import importlib
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar

SECONDS = float(os.environ.get("SQRTFILT_BENCH_SECONDS", "1.5"))
LEAST_TURNS = 5 if SECONDS else 1


@dataclass
class Side:
    """`reset` is not timed, `run` makes `calls` calls, and `check` raises for a wrong answer."""

    reset: Callable[[], object]
    run: Callable[[], object]
    check: Callable[[], object]
    calls: float = 1


def optional(name: str) -> ModuleType:
    """Import a peer. Raising NotImplementedError from `setup` is how asv skips a benchmark."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise NotImplementedError(f"{name} is not installed") from None


def best_times(*sides: Side) -> list[float]:
    """The best time of one call on each side, in seconds. The sides take turns."""
    best = [float("inf")] * len(sides)
    deadline, turns = time.perf_counter() + SECONDS, 0
    gc.disable()
    try:
        while turns < LEAST_TURNS or time.perf_counter() < deadline:
            for i, side in enumerate(sides):
                side.reset()
                start = time.perf_counter()
                side.run()
                best[i] = min(best[i], (time.perf_counter() - start) / side.calls)
            turns += 1
    finally:
        gc.enable()
    for side in sides:
        side.check()
    return best


class _Duel:
    """A benchmark whose `setup` makes `self.ours` and `self.peer`.

    asv does not collect a class whose name starts with an underscore.
    """

    params: ClassVar[list[list[Any]]]
    ours: Side
    peer: Side
    least = 1.0
    timeout = 300

    def target(self, *_: object) -> float:
        """The ratio that these parameters should reach."""
        return self.least

    def track_ratio(self, *_: object) -> float:
        peer, ours = best_times(self.peer, self.ours)
        return peer / ours

    track_ratio.unit = "peer's time / ours"
