"""Cholesky factors: as objects, as dense arrays and as packed ones."""

from dataclasses import replace
from typing import Any

import numpy as np

import sqrtfilt as sf

from .work import DTYPES, Peak, Timed, Work, calling, changing, repeats, require_close

# Muellerschoen's experiments have 499 parameters. These blocks, counted from 1, move to the end.
PARAMETERS = 499
MOVES = ["random", "1-10", "167-176", "334-343", "1-100", "167-266", "334-433"]


def random_triangle(n: int) -> np.ndarray:
    """Distributed as the factor of 2 n random rows."""
    rng = np.random.default_rng(n)
    R = np.triu(rng.normal(size=(n, n)), 1)
    np.fill_diagonal(R, np.sqrt(rng.chisquare(2 * n - np.arange(n))))
    return R


def positive_definite(n: int) -> np.ndarray:
    A = np.random.default_rng(n).random((n, n))
    return np.asfortranarray(A + A.T + n * np.eye(n))


def order_of(move: str, n: int = PARAMETERS) -> np.ndarray:
    if move == "random":
        return np.random.default_rng(1988).permutation(n)
    first, last = map(int, move.split("-"))
    first, last = (first - 1) * n // PARAMETERS, max(1, last * n // PARAMETERS)
    return np.r_[:first, last:n, first:last]


class Changes:
    """A factor, and a run of different blocks of k rows to add to it or take from it."""

    def __init__(
        self, n: int, k: int, call: str = "update", dtype: str = "float64", calls: int = 0
    ) -> None:
        self.call, self.calls = call, calls or repeats(n * n * k, least=4)
        R, rows = random_triangle(n), np.random.default_rng([n, k]).normal(size=(self.calls, k, n))
        if call == "downdate":
            R = np.linalg.qr(np.vstack([R, *rows]), mode="r")
            R *= np.sign(R.diagonal())[:, None]
        self.R, self.rows = R.astype(dtype), rows.astype(dtype)

    def blocks(self) -> list[np.ndarray]:
        return [block[0] if len(block) == 1 else block for block in self.rows.copy()]

    def check(self, R: np.ndarray) -> None:
        R, rows = np.triu(R), np.vstack(self.rows)
        v = np.random.default_rng(0).normal(size=len(R)).astype(R.dtype)
        before, change = self.R.T @ (self.R @ v), rows.T @ (rows @ v)
        expected = before - change if self.call == "downdate" else before + change
        require_close(R.T @ (R @ v), expected, 1e-11)

    def cholesky(self) -> Work:
        def run(state: tuple[sf.Cholesky, list[np.ndarray]]) -> sf.Cholesky:
            call = getattr(state[0], self.call)
            for block in state[1]:
                call(block)
            return state[0]

        def start() -> tuple[sf.Cholesky, list[np.ndarray]]:
            return sf.Cholesky.from_factor(self.R), self.blocks()

        return Work(run, start, self.calls, lambda c: self.check(c.R))

    def cholupdate(self, triangle: str, order: str) -> Work:
        lower = triangle == "lower"

        def run(state: tuple[np.ndarray, list[np.ndarray]]) -> np.ndarray:
            factor, blocks = state
            for block in blocks:
                sf.cholupdate(factor, block, lower=lower, overwrite=True)
            return factor.T if lower else factor

        def start() -> tuple[np.ndarray, list[np.ndarray]]:
            return np.array(self.R.T if lower else self.R, order=order), self.blocks()

        return Work(run, start, self.calls, self.check)


def whole(call: str, n: int, dtype: str = "float64", columns: int = 100) -> Work:
    """Factor a matrix, invert it, or solve for that many columns."""
    A, B = positive_definite(n).astype(dtype), right_sides(n, columns).astype(dtype)
    c = sf.Cholesky(A)
    if call == "factor":
        return calling(lambda: sf.Cholesky(A), repeats(n**3), answer=lambda c: c.R)
    if call == "inverse":
        return calling(c.inverse, repeats(n**3), answer=np.triu)
    return calling(lambda: c.solve(B), repeats(4 * n * n * columns))


def right_sides(n: int, columns: int) -> np.ndarray:
    return np.random.default_rng(columns).normal(size=(columns, n)).T


def new_column(n: int) -> np.ndarray:
    return np.r_[np.full(n, 0.1), 1.1]


def bordering(n: int) -> Work:
    """A Gaussian process gains a point, and loses it."""
    column = new_column(n)

    def answer(c: sf.Cholesky) -> np.ndarray:
        c.insert(n, column)
        return c.R

    def step(c: sf.Cholesky) -> None:
        c.insert(n, column)
        c.delete(n)

    work = changing(sf.Cholesky(np.eye(n) + 0.1).copy, step, repeats(10 * n * n))
    return replace(work, answer=answer)


class Reordering:
    """A factor of n parameters and a right-hand column, and a new order for the parameters."""

    def __init__(self, move: str, n: int = PARAMETERS) -> None:
        self.R, self.order = random_triangle(n + 1), order_of(move, n)
        self.columns = np.r_[self.order, n]

    def check(self, R: np.ndarray) -> None:
        moved = self.R[:, self.columns]
        require_close(R.T @ R, moved.T @ moved)

    def kernel(self, layout: Any, method: Any) -> Work:
        work = changing(
            sf.pack(self.R, layout).copy,
            lambda r: sf.kernels.permute(r, self.order, layout=layout, method=method),
        )
        return replace(work, check=lambda r: self.check(sf.unpack(r, layout)))


def packed_kernel(name: str, n: int) -> Work:
    """A small row, so that many downdates leave the factor nearly as it was."""
    kernel, row = getattr(sf.kernels, name), np.full(n, 1e-3)
    layout = "column" if name.startswith(("src", "ud")) else "row"
    packed = sf.pack(np.eye(n) + random_triangle(n) / n, layout)
    arguments = (row, 1.0) if name.startswith("ud") else (row,)
    work = np.empty(sf.kernels.work_size(n))
    return changing(packed.copy, lambda r: kernel(r, *arguments, work=work), repeats(n * n))


def large_change(change: str, n: int = 4000) -> Work:
    """It works in place on a triangle that is made packed, with no larger array on the way."""
    rng = np.random.default_rng(n)
    if change == "shuffle":
        kernel, argument = sf.kernels.permute, rng.permutation(n)
    else:
        kernel, argument = sf.kernels.update, rng.normal(size=(100 if "100" in change else 1, n))
    return changing(lambda: rng.random(n * (n + 1) // 2), lambda r: kernel(r, argument))


class Update(Timed):
    param_names = ("call", "(n, rows)", "dtype")
    params = (
        ["update", "downdate"],
        [(4, 1), (8, 1), (32, 1), (128, 1), (1000, 1), (64, 8), (256, 32), (200, 1000)],
        DTYPES,
    )

    def setup(self, call: str, shape: tuple[int, int], dtype: str) -> None:
        self.prepare(lambda: Changes(*shape, call, dtype).cholesky())


class Cholupdate(Timed):
    param_names = ("n", "order", "dtype")
    params = ([6, 500], ["C", "F"], DTYPES)

    def setup(self, n: int, order: str, dtype: str) -> None:
        self.prepare(lambda: Changes(n, 1, dtype=dtype).cholupdate("upper", order))


class Whole(Timed):
    param_names = ("call", "n", "dtype")
    params = (["factor", "inverse", "solve"], [6, 100, 600], DTYPES)

    def setup(self, call: str, n: int, dtype: str) -> None:
        self.prepare(lambda: whole(call, n, dtype, columns=1 if n < 100 else 100))


class InsertDelete(Timed):
    param_names = ("n",)
    params = ([6, 64, 500],)

    def setup(self, n: int) -> None:
        self.prepare(lambda: bordering(n))


class Kernel(Timed):
    param_names = ("kernel", "n")
    params = (["update", "downdate", "solve", "src_update", "ud_update"], [4, 200])

    def setup(self, name: str, n: int) -> None:
        self.prepare(lambda: packed_kernel(name, n))


class Permute(Timed):
    param_names = ("move", "layout", "method")
    params = (["random", "1-10"], ["row", "column"], ["auto", "cyclic"])

    def setup(self, move: str, layout: str, method: str) -> None:
        self.prepare(lambda: Reordering(move).kernel(layout, method))


class LargeTriangle(Peak):
    param_names = ("change",)
    params = (["one row", "100 rows", "shuffle"],)

    def setup(self, change: str) -> None:
        self.prepare(lambda: large_change(change))
