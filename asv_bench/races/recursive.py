"""Rolling regression, beside polars-ols and normal equations that add and subtract rows."""

from dataclasses import replace
from typing import Any

import numpy as np
from benchmarks.recursive import Regression
from benchmarks.work import Work, calling, optional

import sqrtfilt as sf

from .timing import Table, compiled, race, relative, sized, versus


def polars_ols(problem: Regression) -> Work:
    """It has the data in its own form, and returns the estimates in its own."""
    pl, _ = optional("polars"), optional("polars_ols")
    named = {f"a{j}": column.copy() for j, column in enumerate(problem.A.T)}
    frame, model = pl.DataFrame({"y": problem.y, **named}), pl.col("y").least_squares
    if problem.window:
        query = model.rolling_ols(
            *map(pl.col, named), window_size=problem.window, mode="coefficients"
        )
    else:
        query = model.rls(*map(pl.col, named), mode="coefficients")

    def check(x: Any) -> None:
        problem.check([*x.item(-1, 0).values()], 1e-4)  # its growing fit starts from a prior

    return Work(lambda _: frame.select(query), calls=len(problem.y), check=check)


@race("kernels")
def rolling() -> Table:
    """Sliding and growing windows, beside polars-ols."""
    for n, window in (5, 250), (20, 250), (100, 500), (5, None), (20, None), (100, None):
        n, window = sized(n), window and sized(window)
        problem = Regression(n, 500_000 // (n + 5), window)
        work, case = ("sliding", f"n = {n}, window {window}") if window else ("growing", f"n = {n}")
        yield versus(f"a {work} window", case, problem.fit(), "polars-ols", polars_ols(problem))


def one_response(A: np.ndarray, y: np.ndarray, window: int) -> np.ndarray:
    steps, n = A.shape
    x, N, L, b = np.full((steps, n), np.nan), np.zeros((n, n)), np.zeros((n, n)), np.zeros(n)
    for t in range(steps):
        old, gone = max(t - window, 0), 1.0 * (t >= window)
        for i in range(n):
            b[i] += A[t, i] * y[t] - gone * A[old, i] * y[old]
            for j in range(i + 1):
                N[i, j] += A[t, i] * A[t, j] - gone * A[old, i] * A[old, j]
        if t < window - 1:
            continue
        for i in range(n):  # L has the reciprocals of its pivots
            for j in range(i + 1):
                v = N[i, j]
                for k in range(j):
                    v -= L[i, k] * L[j, k]
                L[i, j] = v * L[j, j] if j < i else 1 / np.sqrt(v)
            v = b[i]
            for k in range(i):
                v -= L[i, k] * x[t, k]
            x[t, i] = v * L[i, i]
        for i in range(n - 1, -1, -1):
            v = x[t, i]
            for k in range(i + 1, n):
                v -= L[k, i] * x[t, k]
            x[t, i] = v * L[i, i]
    return x


def many_responses(A: np.ndarray, Y: np.ndarray, window: int) -> np.ndarray:
    (steps, n), count = A.shape, Y.shape[1]
    x, N, B = np.empty((steps, n, count)), np.zeros((n, n)), np.zeros((n, count))
    for t in range(steps):
        old, gone = max(t - window, 0), 1.0 * (t >= window)
        for i in range(n):
            a, b = A[t, i], gone * A[old, i]
            for j in range(n):
                N[i, j] += a * A[t, j] - b * A[old, j]
            for k in range(count):
                B[i, k] += a * Y[t, k] - b * Y[old, k]
        if t >= window - 1:
            np.dot(np.linalg.inv(N), B, x[t])
    return x


def sliding(loop: Any, n: int, window: int, steps: int, count: int) -> tuple[Work, Work]:
    """Fits of that many responses on the same regressors."""
    A = Regression(n, steps, window).A
    Y = np.random.default_rng(count).normal(size=(steps, count))
    ours = calling(lambda: sf.recursive_lstsq(A, Y.squeeze(), window=window).x[window:])
    return ours, calling(lambda: loop(A, Y.squeeze(), window)[window:])


@race("jobs")
def regressions() -> Table:
    """Rolling fits, beside running normal equations in Numba."""
    one, many = (compiled(loop, fastmath=True) for loop in (one_response, many_responses))
    steps, count = sized(100_000), max(2, sized(500))
    for n, window in (2, sized(60)), (6, sized(250)), (20, sized(250)):
        (ours, peer), case = sliding(one, n, window, steps, 1), f"n = {n}, window {window}"
        yield versus(f"a rolling fit of {steps:,} rows", case, ours, "Numba", peer, 1e-8)
    for n in 4, 6:
        (ours, peer), case = sliding(many, n, 252, 2520, count), f"n = {n}, window 252"
        yield versus(f"{count} rolling fits of 2,520 rows", case, ours, "Numba", peer, 1e-8)


@race("costs")
def window_costs() -> Table:
    """What the length, the window and awkward data do to the time of a row."""
    t, long = np.arange(sized(100_000)), sized(20_000)

    def weighted(sizes: np.ndarray, window: int | None, **options: Any) -> Work:
        """Such rows are too ill-conditioned for the check, whose oracle drops the small ones."""
        problem = Regression(10, len(t), window)
        problem.A *= sizes[:, None]
        problem.y *= sizes
        return replace(problem.fit(**options), check=None)

    plain, halving = Regression(10, len(t), 200), 0.5 ** (t % 900)
    for work, other in (
        ("10 times the rows", Regression(10, 10 * len(t), 200).fit()),
        (f"a window of {long:,}", Regression(10, len(t), long).fit()),
        ("`std=True`", plain.fit(std=True)),
        ("rows that halve each time", weighted(halving, 200)),
        (f"those, with a window of {long:,}", weighted(halving, long)),
        ("a long gap under forgetting", weighted(t < 100, None, forgetting=0.99)),
    ):
        yield relative(work, other, "n = 10, window 200", plain.fit())
