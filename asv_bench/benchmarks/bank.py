"""Many small filters and factors at once."""

import numpy as np

import sqrtfilt as sf

from .work import DTYPES, Timed, Work

MEMBERS = 2000


def frame(n: int, dtype: str, count: int = MEMBERS) -> Work:
    """A step of each member, with half of its states observed."""
    rng = np.random.default_rng(n)
    F, H = np.linalg.qr(rng.normal(size=(n, n)))[0].astype(dtype), np.eye(n // 2, n, dtype=dtype)
    y = rng.normal(size=(count, n // 2)).astype(dtype)

    def run(bank: sf.FilterBank) -> np.ndarray:
        bank.predict(F, 0.1)
        bank.update(H, y)
        return bank.x

    return Work(run, lambda: sf.FilterBank(np.zeros((count, n)), 1.0, dtype))


def stack(n: int, dtype: str, count: int = MEMBERS) -> Work:
    rows = np.random.default_rng(n).normal(size=(count, n)).astype(dtype)
    start = np.tile(np.eye(n, dtype=dtype), (count, 1, 1))
    return Work(lambda R: sf.cholupdate(R, rows, overwrite=True), start.copy)


class Frame(Timed):
    param_names = ("n", "dtype")
    params = ([4, 12], DTYPES)

    def setup(self, n: int, dtype: str) -> None:
        self.prepare(lambda: frame(n, dtype))


class Stack(Timed):
    param_names = ("n", "dtype")
    params = ([4, 16], DTYPES)

    def setup(self, n: int, dtype: str) -> None:
        self.prepare(lambda: stack(n, dtype))
