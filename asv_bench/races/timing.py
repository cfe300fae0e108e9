"""Timing workloads in turn, so that the noise of a machine falls on all of them alike."""

import gc
import time
import tracemalloc
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

from benchmarks.work import Work, optional, require_close

# A race yields the rows of one table. A row maps each heading to its cell.
Row = dict[str, str | float]
Table = Iterator[Row]
Race = Callable[[], Table]

RACES: dict[str, tuple[str, Race]] = {}
LEAST_TURNS = 5
QUICK_SIZE = 30
settings = SimpleNamespace(scale=1.0, seconds=2.0, quick=False)


def race(group: str) -> Callable[[Race], Race]:
    def register(function: Race) -> Race:
        RACES[function.__name__.replace("_", "-")] = group, function
        return function

    return register


def sized(n: int) -> int:
    """The size to run in place of n. A quick run shrinks large sizes, and keeps them in order."""
    size = n * settings.scale
    return max(1, round(min(size, (QUICK_SIZE * size) ** 0.5) if settings.quick else size))


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Numba with the freedom to reorder sums, and no test for division by zero."""
    fast = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
    return optional("numba").njit(**fast | options)(function)


def best_times(*sides: Work, tolerance: float | None = None) -> list[float]:
    """The best time of one call on each side, in seconds.

    Each side that has a check must pass it. With a tolerance, the other sides must agree.
    """
    best, results = [float("inf")] * len(sides), [None] * len(sides)

    def turn() -> None:
        for i, side in enumerate(sides):
            results[i] = None
            state = side.start()
            start = time.perf_counter()
            results[i] = side.run(state)
            seconds = side.clock(results[i]) if side.clock else time.perf_counter() - start
            best[i] = min(best[i], seconds / side.calls)

    turn()  # in which a peer may compile itself
    gc.disable()
    try:
        least, seconds = (2, 0) if settings.quick else (LEAST_TURNS, settings.seconds)
        deadline, turns = time.perf_counter() + seconds, 1
        while turns < least or time.perf_counter() < deadline:
            turn()
            turns += 1
    finally:
        gc.enable()

    answers = []
    for side, result in zip(sides, results, strict=True):
        if side.check:
            side.check(result)
        elif tolerance:
            answer = side.answer(result)
            answers.append(answer if isinstance(answer, tuple) else (answer,))
    if len(answers) == 1:
        raise AssertionError("one side has no check, and no other to agree with")
    for answer in answers[1:]:
        for actual, expected in zip(answer, answers[0], strict=True):
            require_close(actual, expected, tolerance)
    return best


def peak_bytes(work: Work) -> int:
    state = work.start()
    tracemalloc.start()
    work.run(state)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def figure(value: float) -> str:
    """Three significant digits, with no exponent."""
    exponent = int(f"{value:.2e}".split("e")[1])
    return f"{value:.{max(0, 2 - exponent)}f}"


def duration(seconds: float) -> str:
    rounded = float(f"{seconds:.3g}")
    unit, size = ("s", 1) if rounded >= 1 else ("ms", 1e-3) if rounded >= 1e-3 else ("µs", 1e-6)
    return f"{figure(rounded / size)} {unit}"


def versus(
    work: str,
    case: str,
    ours: Work | list[Work],
    peer: str,
    theirs: Work | list[Work],
    tolerance: float = 1e-9,
) -> Row:
    """A row against a peer. Where a side has several ways to do the work, its fastest counts."""
    ours, theirs = (side if isinstance(side, list) else [side] for side in (ours, theirs))
    times = best_times(*theirs, *ours, tolerance=tolerance)
    their_time, our_time = min(times[: len(theirs)]), min(times[len(theirs) :])
    return {
        "work": work,
        "case": case,
        "peer": peer,
        "peer's time": duration(their_time),
        "our time": duration(our_time),
        "times as fast": their_time / our_time,
    }


def relative(work: str, ours: Work, reference: str, other: Work) -> Row:
    """A row for what some work costs beside other work, such as a smaller problem."""
    other_time, our_time = best_times(other, ours)
    return {
        "work": work,
        "compared with": reference,
        "that time": duration(other_time),
        "this time": duration(our_time),
        "times as long": our_time / other_time,
    }


def tenfold(more: str, small: Work, large: Work) -> Row:
    small_time, large_time = best_times(small, large)
    return {
        "ten times the": more,
        "times as long": large_time * large.calls / (small_time * small.calls),
        "times the memory": peak_bytes(large) / peak_bytes(small),
    }
