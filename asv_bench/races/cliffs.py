"""A search, across all the jobs, for sizes that take much longer than a larger size does."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from benchmarks.factors import Changes
from benchmarks.filters import FORMS, Observations, new_filter
from benchmarks.multigroup import groups, solving
from benchmarks.recursive import Regression
from benchmarks.statespace import Series
from benchmarks.work import Work, changing

from .timing import Row, Table, best_times, race, settings, sized

SIZES = [*range(2, 70), *(n + d for n in (96, 128, 192, 256, 512, 1024) for d in (-1, 0, 1))]
CALLS = 3


def warm(work: Work) -> Work:
    """The other sizes have emptied the cache since this one last ran."""
    return replace(work, start=lambda: (work.run(work.start()), work.start())[1])


def search(name: str, sizes: Iterable[int], make: Callable[[int], Work]) -> Row:
    sizes = sorted({*map(sized, sizes)})[: 4 if settings.quick else None]
    works = [warm(make(size)) for size in sizes]
    times = np.array(best_times(*works))
    excess = times / np.minimum.accumulate(times[::-1])[::-1]
    steps = times[1:] / times[:-1]
    # The steepest step between neighbours is judged beside the growth of n².
    jump = np.argmax((np.diff(sizes) == 1) * steps * np.divide(sizes[:-1], sizes[1:]) ** 2)
    return {
        "work": name,
        "most time, over that of a larger size": f"{excess.max():.2f} at {sizes[excess.argmax()]}",
        "steepest step": f"{steps[jump]:.2f} at {sizes[jump + 1]}",
    }


def sweep(dtype: str) -> Table:
    def change(call: str, n: int, k: int) -> Work:
        return Changes(n, k, call, dtype, CALLS).cholesky()

    def dense(order: str, n: int) -> Work:
        return Changes(n, 1, "update", dtype, CALLS).cholupdate("upper", order)

    def observe(form: str, n: int) -> Work:
        return Observations(n, 1, CALLS).updates(form, dtype)

    def predict(form: str, n: int) -> Work:
        F = np.random.default_rng(n).standard_normal((n, n), dtype) / (2 * n**0.5)
        return changing(
            new_filter(form, np.ones(n), dtype).copy, lambda f: f.predict(F, 1.0), CALLS
        )

    for call in "update", "downdate":
        for k in 1, 16:
            yield search(f"`{call}` of {k}, by n", SIZES, partial(change, call, k=k))
        for n in 32, 256:
            rows = [*range(1, 20), 95, 96, 97]
            yield search(f"`{call}` at n = {n}, by rows", rows, partial(change, call, n))
    for order in "CF":
        yield search(f"`cholupdate`, {order} order", SIZES, partial(dense, order))
    for form in FORMS:
        yield search(f"`{form}.update`", SIZES, partial(observe, form))
        yield search(f"`{form}.predict`", [n for n in SIZES if n < 130], partial(predict, form))
    few = range(1, 42)
    yield search("`recursive_lstsq`", few, lambda n: Regression(n, 1000, 250, dtype).fit())
    yield search("`StateSpace.smooth`", few, lambda n: Series(n, 2, 100, 0).work("smooth", dtype))
    if dtype == "float64":  # as multigroup always is
        yield search("multigroup, by l", few, lambda size: solving(groups(100, size, 20, 80)))
        yield search("multigroup, by g", range(1, 70), lambda g: solving(groups(100, 3, g, 80)))


@race("costs")
def cliffs() -> Table:
    """Each kind of call over neighbouring sizes."""
    return sweep("float64")


@race("costs")
def cliffs_float32() -> Table:
    """The same in single precision."""
    return sweep("float32")
