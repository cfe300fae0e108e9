"""Kalman filters and smoothers over whole series."""

import tracemalloc
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

import sqrtfilt as sf

from .duel import Side, _Duel, best_times, optional

SIZES = [(2, 1), (6, 3), (15, 6), (50, 20)]


def problem(n: int, m: int, count: int, missing: float) -> tuple[dict[str, Any], np.ndarray]:
    """A stable model with dense F, H, Q and R, and a series drawn from it."""
    rng = np.random.default_rng(n)
    F, H = rng.normal(size=(n, n)), rng.normal(size=(m, n))
    F *= 0.95 / np.abs(np.linalg.eigvals(F)).max()
    S, V = (np.eye(k) + rng.normal(size=(k, k)) / (2 * k**0.5) for k in (n, m))
    x = rng.normal(size=(count, n)) @ S.T
    for t in range(1, count):
        x[t] += F @ x[t - 1]
    y = x @ H.T + rng.normal(size=(count, m)) @ V.T
    y[rng.random(y.shape) < missing] = np.nan
    return {"F": F, "H": H, "Q": S @ S.T, "R": V @ V.T, "x0": np.zeros(n), "P0": np.eye(n)}, y


def peer_model(model: dict[str, Any], y: np.ndarray) -> Any:
    """The layer of statsmodels below MLEModel, asked only for the states and covariances."""
    module = optional("statsmodels.tsa.statespace.kalman_smoother")
    m, n = model["H"].shape
    peer = module.KalmanSmoother(m, n, n)
    peer.bind(y.copy())
    peer["transition"], peer["design"], peer["selection"] = model["F"], model["H"], np.eye(n)
    peer["state_cov"], peer["obs_cov"] = model["Q"], model["R"]
    peer.initialize_known(model["x0"], model["P0"])
    peer.smoother_output = module.SMOOTHER_STATE | module.SMOOTHER_STATE_COV
    return peer


def sides(peer: Callable[[], Any], ours: Callable[[], Any], count: int) -> tuple[Side, Side]:
    def check() -> None:
        np.testing.assert_allclose(ours(), peer(), rtol=1e-7, atol=1e-7)

    return Side(list, peer, list, count), Side(list, ours, check, count)


def steps_for(n: int) -> int:
    return 1000 if n > 20 else 5000


class S1Series(_Duel):
    """x and std, a step, beside statsmodels"""

    param_names: ClassVar[list[str]] = ["call", "(n, m)"]
    params: ClassVar[list[list[Any]]] = [["filter", "smooth"], SIZES]

    def target(self, _: str, size: tuple[int, int]) -> float:
        return 3.0 if size[0] <= 6 else 1.5

    def setup(self, call: str, size: tuple[int, int]) -> None:
        model, y = problem(*size, steps_for(size[0]), 0.05)
        theirs, space = peer_model(model, y), sf.StateSpace(**model)

        def peer() -> Any:
            r = getattr(theirs, call)()
            x, P = getattr(r, f"{call}ed_state"), getattr(r, f"{call}ed_state_cov")
            return x.T, np.sqrt(P.diagonal())

        def ours() -> Any:
            r = getattr(space, call)(y)
            return r.x, r.std

        self.peer, self.ours = sides(peer, ours, len(y))


class S2Likelihood(_Duel):
    """loglike, a step, beside statsmodels' steady state"""

    param_names: ClassVar[list[str]] = ["(n, m)"]
    params: ClassVar[list[list[Any]]] = [SIZES]

    def setup(self, size: tuple[int, int]) -> None:
        model, y = problem(*size, steps_for(size[0]), 0)
        theirs, space = peer_model(model, y), sf.StateSpace(**model)
        if not theirs.filter().converged:
            raise AssertionError("the peer has not taken its shortcut")
        self.peer, self.ours = sides(theirs.loglike, lambda: space.loglike(y), len(y))


class LongerSeries:
    """What ten times the steps cost, at (n, m) = (6, 3)."""

    param_names: ClassVar[list[str]] = ["call"]
    params: ClassVar[list[list[Any]]] = [["loglike", "filter", "smooth"]]

    def setup(self, call: str) -> None:
        model, y = problem(6, 3, 200_000, 0.05)
        run = getattr(sf.StateSpace(**model), call)
        self.runs = lambda: run(y[:20_000]), lambda: run(y)

    def track_time(self, _: str) -> float:
        short, long = best_times(*(Side(list, run, list) for run in self.runs))
        return long / short

    def track_memory(self, _: str) -> float:
        peaks = []
        for run in self.runs:
            tracemalloc.start()
            run()
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        return peaks[1] / peaks[0]

    track_time.unit = track_memory.unit = "times as much"
