"""Updates and downdates of a Cholesky factor, beside hyhound."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

import sqrtfilt as sf

from .duel import Side, _Duel, optional


class Problem:
    """A factor, and a run of different blocks of k rows to add to it or take from it."""

    def __init__(self, n: int, k: int, downdate: bool, dtype: type = np.float64) -> None:
        rng = np.random.default_rng(n + k)
        self.downdate = downdate
        self.calls = int(np.clip(2e7 / (n * n * k), 4, 1000))
        self.rows = rng.normal(size=(self.calls, k, n))
        # Distributed as the factor of 2 n random rows.
        self.start = np.triu(rng.normal(size=(n, n)), 1)
        np.fill_diagonal(self.start, np.sqrt(rng.chisquare(2 * n - np.arange(n))))
        if downdate:
            self.start = np.linalg.qr(np.vstack([self.start, *self.rows]), mode="r")
            self.start *= np.sign(self.start.diagonal())[:, None]
        self.start, self.rows = self.start.astype(dtype), self.rows.astype(dtype)

    def check(self, R: np.ndarray) -> None:
        R, rows = np.triu(R), np.vstack(self.rows)
        v = np.random.default_rng(0).normal(size=len(R))
        before, change = self.start.T @ (self.start @ v), rows.T @ (rows @ v)
        expected = before - change if self.downdate else before + change
        tolerance = 1e-11 if R.dtype == np.float64 else 1e-3
        if not np.linalg.norm(R.T @ (R @ v) - expected) < tolerance * np.linalg.norm(expected):
            raise AssertionError("the factor is wrong")

    def dense_side(self, R: np.ndarray, run: Callable[[], None], rows: np.ndarray) -> Side:
        """For code that works in a dense array, of which R is the upper triangular view."""

        def reset() -> None:
            R[...] = self.start
            rows[...] = self.rows

        return Side(reset, run, lambda: self.check(R), self.calls)

    def hyhound(self) -> Side:
        """In place and in its own order. It destroys the rows, and is not charged for copies."""
        peer = optional("hyhound._hyhound_avx2" if sf.build_info()["isa"] == "avx2" else "hyhound")
        call = peer.downdate_cholesky_inplace if self.downdate else peer.update_cholesky_inplace
        L, rows = np.empty_like(self.start, order="F"), np.empty_like(self.rows)
        blocks = [block.T for block in rows]

        def run() -> None:
            for block in blocks:
                call(L, block)

        return self.dense_side(L.T, run, rows)

    def cholesky(self) -> Side:
        rows, factors = np.empty_like(self.rows), []
        blocks = [block[0] if len(block) == 1 else block for block in rows]

        def reset() -> None:
            factors[:] = [sf.Cholesky.from_factor(self.start)]
            rows[...] = self.rows

        def run() -> None:
            call = factors[0].downdate if self.downdate else factors[0].update
            for block in blocks:
                call(block)

        return Side(reset, run, lambda: self.check(factors[0].R), self.calls)

    def cholupdate(self, lower: bool, order: str) -> Side:
        factor, rows = np.empty_like(self.start, order=order), np.empty_like(self.rows)
        blocks = [block[0] for block in rows]

        def run() -> None:
            for block in blocks:
                sf.cholupdate(factor, block, lower=lower, overwrite=True)

        return self.dense_side(factor.T if lower else factor, run, rows)


class _Modify(_Duel):
    param_names: ClassVar[list[str]] = ["(n, k)"]
    downdate = False

    def setup(self, shape: tuple[int, int]) -> None:
        problem = Problem(*shape, self.downdate)
        self.peer, self.ours = problem.hyhound(), problem.cholesky()


class U1UpdateOneRow(_Modify):
    """Cholesky.update"""

    params: ClassVar[list[list[Any]]] = [[(n, 1) for n in (8, 32, 128, 500, 1000)]]
    least = 1.5


class U2UpdateOutOfCache(_Modify):
    """Cholesky.update"""

    params: ClassVar[list[list[Any]]] = [[(4000, 1)]]


class U3DowndateOneRow(_Modify):
    """Cholesky.downdate"""

    params = U1UpdateOneRow.params
    downdate = True


class U4UpdateManyRows(_Modify):
    """Cholesky.update"""

    params: ClassVar[list[list[Any]]] = [[(64, 8), (256, 32), (1000, 32), (200, 1000)]]


class U5DowndateManyRows(_Modify):
    """Cholesky.downdate"""

    params: ClassVar[list[list[Any]]] = [[(256, 32), (1000, 32)]]
    downdate = True
    least = 0.7


class U6Dense(_Duel):
    """cholupdate, n = 500"""

    param_names: ClassVar[list[str]] = ["triangle", "order"]
    params: ClassVar[list[list[Any]]] = [["upper", "lower"], ["C", "F"]]

    def setup(self, triangle: str, order: str) -> None:
        problem = Problem(500, 1, downdate=False)
        self.peer, self.ours = problem.hyhound(), problem.cholupdate(triangle == "lower", order)

    def target(self, triangle: str, order: str) -> float:
        return 1.0 if (triangle == "upper") == (order == "C") else 0.5


class SinglePrecision(_Duel):
    """Cholesky.update in float32, beside hyhound in float32."""

    param_names: ClassVar[list[str]] = ["(n, k)"]
    params: ClassVar[list[list[Any]]] = [[(32, 1), (500, 1), (64, 8), (256, 32), (1000, 32)]]

    def setup(self, size: tuple[int, int]) -> None:
        problem = Problem(*size, False, np.float32)
        self.peer, self.ours = problem.hyhound(), problem.cholesky()
