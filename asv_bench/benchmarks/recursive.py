"""Least squares over every window of a series."""

import os
from typing import Any, ClassVar

import numpy as np

import sqrtfilt as sf

from .duel import Side, _Duel, best_times, optional


def regression(n: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(n)
    A = rng.normal(size=(count, n))
    return A, A @ rng.normal(size=n) + rng.normal(size=count)


def fitting(
    A: np.ndarray, y: np.ndarray, window: int | None, fit: Any, error: float = 1e-9
) -> Side:
    """`fit` returns something that gives the last estimate when it is called."""

    def check() -> None:
        rows = slice(-window if window else 0, None)
        expected = np.linalg.lstsq(A[rows], y[rows], rcond=None)[0]
        if not np.abs(found[0]() - expected).max() < error * np.abs(expected).max():
            raise AssertionError("the answer is wrong")

    found: list[Any] = []
    return Side(found.clear, lambda: found.append(fit()), check, len(y))


def ours(A: np.ndarray, y: np.ndarray, window: int | None, std: bool = False) -> Side:
    def fit() -> Any:
        x = sf.recursive_lstsq(A, y, window=window, std=std).x
        return lambda: x[-1]

    return fitting(A, y, window, fit)


class _Rolling(_Duel):
    least = 3.0

    def prepare(self, n: int, window: int | None) -> None:
        """Each side has the data in its own form, and returns the estimates in its own."""
        os.environ.update(POLARS_MAX_THREADS="1", RAYON_NUM_THREADS="1")  # read at import
        pl, _ = optional("polars"), optional("polars_ols")
        A, y = regression(n, 500_000 // (n + 5))
        frame = pl.DataFrame({"y": y, **{f"a{j}": A[:, j].copy() for j in range(n)}})
        columns, model = [pl.col(f"a{j}") for j in range(n)], pl.col("y").least_squares
        if window:
            query = model.rolling_ols(*columns, window_size=window, mode="coefficients")
        else:
            query = model.rls(*columns, mode="coefficients")

        def fit() -> Any:
            x = frame.select(query)
            return lambda: np.array([*x.item(-1, 0).values()])

        # Its growing fit starts from a prior.
        self.peer, self.ours = fitting(A, y, window, fit, 1e-4), ours(A, y, window)


class R1Sliding(_Rolling):
    """recursive_lstsq, a row, beside rolling_ols"""

    param_names: ClassVar[list[str]] = ["(n, window)"]
    params: ClassVar[list[list[Any]]] = [[(5, 250), (20, 250), (100, 500)]]

    def setup(self, case: tuple[int, int]) -> None:
        self.prepare(*case)


class R2Growing(_Rolling):
    """recursive_lstsq, a row, beside rls"""

    param_names: ClassVar[list[str]] = ["n"]
    params: ClassVar[list[list[Any]]] = [[5, 20, 100]]

    def setup(self, n: int) -> None:
        self.prepare(n, None)


class WindowCosts:
    """What a change to n = 10, a window of 200 and 100,000 rows does to the time of a row."""

    param_names: ClassVar[list[str]] = ["change"]
    params: ClassVar[list[list[Any]]] = [
        ["rows x 10", "window x 100", "std", "decaying", "decaying, window x 100", "gap"]
    ]

    def track_time(self, change: str) -> float:
        A, y = regression(10, 100_000)
        plain, window = ours(A, y, 200), 20_000 if "window" in change else 200
        other = ours(
            *(regression(10, 10**6) if "rows" in change else (A, y)), window, change == "std"
        )
        if "decaying" in change or change == "gap":
            t = np.arange(len(y))
            sizes = 0.5 ** (t % 900) if "decaying" in change else t < 100
            B, z, factor = A * sizes[:, None], y * sizes, 0.99 if change == "gap" else 1
            window = None if change == "gap" else window
            other.run = lambda: sf.recursive_lstsq(B, z, window=window, forgetting=factor)
            other.check = plain.check
        before, after = best_times(plain, other)
        return after / before

    track_time.unit = "times as much"
