"""Look for cliffs: sizes that take much longer than a larger size does.

python asv_bench/sweep.py            # float64
python asv_bench/sweep.py float32
"""

import sys
from collections.abc import Callable, Iterable
from typing import Any

from benchmarks import duel  # first, to set the threads

# isort: split
import numpy as np

import sqrtfilt as sf

DTYPE = np.dtype(sys.argv[1] if len(sys.argv) > 1 else "float64")
SIZES = sorted(
    {*range(2, 70), *(n + d for n in (96, 128, 192, 256, 512, 1024) for d in (-1, 0, 1))}
)
RNG = np.random.default_rng(0)

Call = Callable[[], Any]


def numbers(*shape: int) -> np.ndarray:
    return RNG.normal(size=shape).astype(DTYPE)


def factor(n: int) -> np.ndarray:
    return np.triu(numbers(n, n)) + 99 * np.eye(n, dtype=DTYPE)


def update(n: int, k: int) -> Call:
    c, rows = sf.Cholesky.from_factor(factor(n)), numbers(k, n)
    return lambda: c.update(rows)


def downdate(n: int, k: int) -> Call:
    c, rows = sf.Cholesky.from_factor(factor(n)), numbers(k, n) / 1000
    return lambda: c.downdate(rows)


def dense(n: int, order: str) -> Call:
    R, row = np.array(factor(n), order=order), numbers(n)
    return lambda: sf.cholupdate(R, row, overwrite=True)


def step(form: Any, n: int, moves: bool) -> Call:
    f, F, h = form(numbers(n), 1.0), numbers(n, n) / (2 * n**0.5), numbers(n)
    return (lambda: f.predict(F, 1.0)) if moves else (lambda: f.update(h, 1.0))


def rolling(n: int) -> Call:
    A = numbers(1000, n)
    return lambda: sf.recursive_lstsq(A, A[:, 0], window=250)


def smoothing(n: int) -> Call:
    model, y = sf.StateSpace(numbers(n, n) / n, numbers(2, n), 1, 1, 0, 1), numbers(100, 2)
    return lambda: model.smooth(y)


def grouped(locals_: int, g: int, count: int = 8000) -> Call:
    blocks = {"A_global": numbers(count, g), "A_local": numbers(count, locals_)}
    y, group = numbers(count), np.arange(count) // 80
    return lambda: sf.multigroup_lstsq(y, group=group, **blocks)


def report(name: str, sizes: Iterable[int], make: Callable[[int], Call]) -> None:
    sizes = list(sizes)
    times = np.array(duel.best_times(*(thrice(make(size)) for size in sizes)))
    later = np.minimum.accumulate(times[::-1])[::-1]
    slow = int(np.argmax(times / later))
    near = np.diff(sizes) == 1
    jump = int(np.argmax(near * times[1:] / times[:-1] * np.divide(sizes[:-1], sizes[1:]) ** 2))
    print(
        f"| {name} | {times[slow] / later[slow]:.2f} at {sizes[slow]} "
        f"| {times[jump + 1] / times[jump]:.2f} at {sizes[jump + 1]} |",
        flush=True,
    )


def thrice(call: Call) -> duel.Side:
    def run() -> None:
        call(), call(), call()

    return duel.Side(run, run, list)


def main() -> None:
    print(sf.build_info(), DTYPE, end="\n\n")
    print("| work | most time, over that of a larger size | steepest step |\n|---|---|---|")
    for change in (update, downdate):
        for k in (1, 16):
            report(f"{change.__name__}, {k} rows, by n", SIZES, lambda n, c=change, k=k: c(n, k))
        for n in (32, 256):
            rows = [*range(1, 20), 95, 96, 97]
            report(f"{change.__name__}, n = {n}, by rows", rows, lambda k, c=change, n=n: c(n, k))
    for order in "CF":
        report(f"cholupdate, {order} order", SIZES, lambda n, order=order: dense(n, order))
    for form in (sf.SRIFilter, sf.SRCFilter, sf.UDFilter):
        report(f"{form.__name__}.update", SIZES, lambda n, form=form: step(form, n, False))
        report(f"{form.__name__}.predict", SIZES[:74], lambda n, form=form: step(form, n, True))
    report("recursive_lstsq", range(1, 42), rolling)
    report("StateSpace.smooth", range(1, 42), smoothing)
    report("multigroup, by local parameters", range(1, 42), lambda size: grouped(size, 20))
    report("multigroup, by global parameters", range(1, 70), lambda size: grouped(3, size))


if __name__ == "__main__":
    main()
