"""Least squares over every window of a series."""

from typing import Any

import numpy as np

import sqrtfilt as sf

from .work import DTYPES, Peak, Timed, Work, require_close


class Regression:
    """Rows for a window that slides, or that grows if it is None."""

    def __init__(self, n: int, count: int, window: int | None, dtype: str = "float64") -> None:
        rng, self.window = np.random.default_rng(n), window
        self.A = rng.standard_normal((count, n), dtype)
        self.y = self.A @ rng.standard_normal(n, dtype) + rng.standard_normal(count, dtype)

    def check(self, last: np.ndarray, tolerance: float = 1e-9) -> None:
        rows = slice(-self.window if self.window else 0, None)
        require_close(last, np.linalg.lstsq(self.A[rows], self.y[rows], rcond=None)[0], tolerance)

    def fit(self, **options: Any) -> Work:
        """The time is that of one row."""
        return Work(
            lambda _: sf.recursive_lstsq(self.A, self.y, window=self.window, **options).x,
            calls=len(self.y),
            check=lambda x: self.check(x[-1]),
        )


class Row(Timed):
    param_names = ("n", "window", "dtype")
    params = ([2, 5, 20, 100], [250, None], DTYPES)

    def setup(self, n: int, window: int | None, dtype: str) -> None:
        self.prepare(lambda: Regression(n, 100_000 // (n + 5), window, dtype).fit())


class RowWithOption(Timed):
    param_names = ("option",)
    params = ([{"std": True}, {"forgetting": 0.99}],)

    def setup(self, option: dict[str, Any]) -> None:
        self.prepare(lambda: Regression(10, 10_000, 200).fit(**option))


class Responses(Timed):
    def setup(self) -> None:
        A, Y = Regression(4, 1000, 100).A, np.random.default_rng(0).normal(size=(1000, 100))
        self.prepare(lambda: Work(lambda _: sf.recursive_lstsq(A, Y, window=100).x))


class LongSeries(Peak):
    def setup(self) -> None:
        self.prepare(lambda: Regression(10, 500_000, 200).fit(std=True))
