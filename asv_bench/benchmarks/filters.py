"""Kalman filter steps, beside the covariance recursion."""

import math
from typing import Any, ClassVar

import numpy as np

import sqrtfilt as sf

from .duel import Side, _Duel, best_times, optional

FORMS = {"SRI": sf.SRIFilter, "SRC": sf.SRCFilter, "UD": sf.UDFilter}


def random_covariance(rng: np.random.Generator, n: int) -> np.ndarray:
    root = rng.normal(size=(n, 2 * n))
    return root @ root.T / (2 * n)


def require_close(actual: np.ndarray, expected: np.ndarray) -> None:
    if not np.abs(actual - expected).max() <= 1e-9 * np.abs(expected).max():
        raise AssertionError("the answer is wrong")


class C1OneObservation(_Duel):
    """update, beside dsymv + dsyr"""

    param_names: ClassVar[list[str]] = ["form", "n"]
    params: ClassVar[list[list[Any]]] = [["SRC", "UD"], [32, 128, 500]]

    def setup(self, form: str, n: int) -> None:
        blas, rng = optional("scipy.linalg.blas"), np.random.default_rng(n)
        calls = int(np.clip(2e7 / n**2, 4, 1000))
        start, H = random_covariance(rng, n), rng.normal(size=(calls, n))
        expected = np.linalg.inv(np.linalg.inv(start) + H.T @ H)
        rows, values = list(H), rng.normal(size=calls).tolist()
        P, fresh, filters = np.empty((n, n), order="F"), FORMS[form](np.zeros(n), start), []

        def peer() -> None:  # it is not charged for the estimate or the likelihood
            dsymv, dsyr, ddot = blas.dsymv, blas.dsyr, blas.ddot
            for h in rows:
                v = dsymv(1.0, P, h)
                dsyr(-1 / (1 + ddot(h, v)), v, a=P, overwrite_a=True)

        def ours() -> None:
            update = filters[-1].update
            for h, y in zip(rows, values, strict=True):
                update(h, y, 1.0)

        def reset() -> None:
            filters[:] = [fresh.copy()]

        self.peer = Side(
            lambda: np.copyto(P, start),
            peer,
            lambda: require_close(np.triu(P), np.triu(expected)),
            calls,
        )
        self.ours = Side(reset, ours, lambda: require_close(filters[-1].P, expected), calls)


class C2Step(_Duel):
    """predict + update, beside filterpy"""

    param_names: ClassVar[list[str]] = ["form", "(n, m)"]
    params: ClassVar[list[list[Any]]] = [list(FORMS), [(6, 3), (15, 6), (50, 20)]]

    def setup(self, form: str, shape: tuple[int, int]) -> None:
        (n, m), rng = shape, np.random.default_rng(shape)
        F, H = 0.98 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(m, n))
        start, Q, R = (random_covariance(rng, size) for size in (n, n, m))
        Q /= 100
        values, filters = list(rng.normal(size=(50, m))), []
        kalman = optional("filterpy.kalman").KalmanFilter(n, m)
        kalman.F, kalman.H, kalman.Q, kalman.R = F, H, Q, R

        def reset_peer() -> None:
            kalman.x, kalman.P = np.zeros(n), start.copy()

        def peer() -> None:
            for y in values:
                kalman.predict()
                kalman.update(y)

        def reset() -> None:
            filters[:] = [FORMS[form](np.zeros(n), start)]

        def ours() -> None:
            f = filters[-1]
            for y in values:
                f.predict(F, Q)
                f.update(H, y, R)

        def check() -> None:
            require_close(filters[-1].x, kalman.x)
            require_close(filters[-1].P, kalman.P)

        self.peer = Side(reset_peer, peer, check, len(values))
        self.ours = Side(reset, ours, check, len(values))

    def target(self, form: str, shape: tuple[int, int]) -> float:
        return {6: 5.0, 15: 3.0, 50: 1.5}[shape[0]]


class FewStochasticParameters:
    """How the time of predict grows from n = 200 to 2000, with 10 parameters that move."""

    param_names: ClassVar[list[str]] = ["form"]
    params: ClassVar[list[list[Any]]] = [list(FORMS)]
    timeout = 300

    @staticmethod
    def side(form: str, n: int) -> Side:
        rng = np.random.default_rng(n)
        root = np.triu(rng.normal(size=(n, n))) / n + np.eye(n)
        fresh = sf.SRCFilter.from_packed(sf.pack(root, "column"), np.zeros(n))
        fresh, filters = getattr(fresh, f"to_{form.lower()}")(), []
        moving = np.linspace(0, n - 1, 10).astype(int)
        F, Q = np.ones(n), np.zeros(n)
        F[moving], Q[moving] = [0.0, *[0.9] * 9], 0.5

        def reset() -> None:
            filters[:] = [fresh.copy()]
            filters[0].predict(1.0)  # so that both sizes start as warm as their cache allows

        def check() -> None:
            which = np.r_[moving, 1:9]
            part = F[which, None] * root[which]
            require_close(filters[0].covariance(which), part @ part.T + np.diag(Q[which]))

        return Side(reset, lambda: filters[0].predict(F, Q), check)

    @staticmethod
    def one_update(n: int) -> Side:
        """Work that is known to be O(n²), and meets the same caches."""
        c, row = sf.Cholesky.from_factor(np.eye(n)), np.random.default_rng(n).normal(size=n) / n

        def check() -> None:
            require_close(c.solve(row) / row, np.full(n, c.solve(row)[0] / row[0]))

        return Side(lambda: c.update(row), lambda: c.update(row), check)

    def setup(self, form: str) -> None:
        self.sides = [self.side(form, 200), self.side(form, 2000)]
        self.sides += [self.one_update(200), self.one_update(2000)]

    def track_exponent(self, form: str) -> float:
        small, large = best_times(*self.sides[:2])
        return math.log10(large / small)

    def track_growth_beside_an_update(self, form: str) -> float:
        small, large, small_update, large_update = best_times(*self.sides)
        return (large / small) / (large_update / small_update)

    track_exponent.unit = "power of n"
    track_growth_beside_an_update.unit = "1 for n², 10 for n³"
