"""Kalman filters and smoothers over whole series."""

from typing import Any

import numpy as np

import sqrtfilt as sf

from .work import DTYPES, Peak, Timed, Work, calling

SHAPES = [(2, 1), (6, 3), (15, 6), (50, 20)]
CALLS = ["loglike", "filter", "smooth"]


class Series:
    """A stable model with dense F, H, Q and R, and a series drawn from it."""

    def __init__(self, n: int, m: int, count: int, missing: float = 0.05) -> None:
        rng = np.random.default_rng(n)
        F, H = rng.normal(size=(n, n)), rng.normal(size=(m, n))
        F *= 0.95 / np.abs(np.linalg.eigvals(F)).max()
        S, V = (np.eye(k) + rng.normal(size=(k, k)) / (2 * k**0.5) for k in (n, m))
        x = rng.normal(size=(count, n)) @ S.T
        for t in range(1, count):
            x[t] += F @ x[t - 1]
        self.y = x @ H.T + rng.normal(size=(count, m)) @ V.T
        self.y[rng.random(self.y.shape) < missing] = np.nan
        self.model = dict(F=F, H=H, Q=S @ S.T, R=V @ V.T, x0=np.zeros(n), P0=np.eye(n))

    def work(self, call: str, dtype: str = "float64") -> Work:
        """The time is that of one step. It reads the likelihood, or else x and std."""
        method, y = getattr(sf.StateSpace(**self.model, dtype=dtype), call), self.y.astype(dtype)

        def run(_: None) -> Any:
            result = method(y)
            return result if call == "loglike" else (result.x, result.std)

        return Work(run, calls=len(y))


def batch(count: int, steps: int, missing: float = 0.05) -> Work:
    """Smoothing that many series of one model."""
    series = Series(6, 3, count * steps, missing)
    return calling(lambda: sf.StateSpace(**series.model).smooth(series.y.reshape(count, -1, 3)).x)


def seasonal(period: int, call: str) -> Work:
    """A level and a season from a diffuse start, built anew at each call as in an optimiser."""
    F, H, Q = np.eye(period, k=-1), np.zeros(period), np.zeros(period)
    F[0, 0], F[1, 0], F[1, 1:], H[:2], Q[:2] = 1, 0, -1, 1, 0.1
    y = np.random.default_rng(period).normal(size=200).cumsum()
    return calling(lambda: getattr(sf.StateSpace(F, H, Q, 1.0, 0.0, np.inf), call)(y))


class Step(Timed):
    param_names = ("call", "(n, m)", "dtype")
    params = (CALLS, SHAPES, DTYPES)

    def setup(self, call: str, shape: tuple[int, int], dtype: str) -> None:
        self.prepare(lambda: Series(*shape, 10_000 // shape[0]).work(call, dtype))


class SteadyStep(Timed):
    param_names = ("(n, m)",)
    params = ([(2, 1), (15, 6)],)

    def setup(self, shape: tuple[int, int]) -> None:
        self.prepare(lambda: Series(*shape, 5000, missing=0).work("loglike"))


class Seasonal(Timed):
    param_names = ("period", "call")
    params = ([4, 52], ["loglike", "smooth"])

    def setup(self, period: int, call: str) -> None:
        self.prepare(lambda: seasonal(period, call))


class Building(Timed):
    param_names = ("n", "stationary")
    params = ([2, 27], [False, True])

    def setup(self, n: int, stationary: bool) -> None:
        F, H = np.eye(n, k=1) + 0.5 * np.eye(n), np.eye(n)[0]
        self.prepare(
            lambda: calling(lambda: sf.StateSpace(F, H, 1.0, 0.0, G=H, stationary=stationary), 10)
        )


class Factors(Timed):
    param_names = ("m", "call")
    params = ([100, 1000], CALLS)

    def setup(self, m: int, call: str) -> None:
        H, y = np.split(np.random.default_rng(m).normal(size=(203, m)), [3])
        model = sf.StateSpace(0.7, H.T, 1.0, np.ones(m), 0.0, 1.0)
        self.prepare(lambda: calling(lambda: getattr(model, call)(y)))


class Batch(Timed):
    param_names = ("missing",)
    params = ([0, 0.05],)

    def setup(self, missing: float) -> None:
        self.prepare(lambda: batch(100, 50, missing))


class LongSeries(Peak):
    param_names = ("call",)
    params = (CALLS,)

    def setup(self, call: str) -> None:
        self.prepare(lambda: Series(15, 6, 30_000).work(call))
