"""Multigroup least squares, from the rows to the solution."""

import subprocess
import sys
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

import sqrtfilt as sf

from .duel import Side, _Duel, best_times, optional
from .filters import require_close
from .networks import (
    EACH,
    SEGMENTS,
    G,
    L,
    Rows,
    S,
    cameras,
    flat_blocks,
    groups,
    require_solution,
    sessions,
)


def solving(rows: Rows, solver: Callable[[], np.ndarray]) -> Side:
    found: list[np.ndarray] = []
    return Side(found.clear, lambda: found.append(solver()), lambda: require_solution(rows, *found))


def ours(rows: Rows, method: Any = "cholesky") -> Side:
    return solving(rows, lambda: sf.multigroup_lstsq(**rows, method=method).x)


def with_std(rows: Rows) -> Side:
    def solver() -> np.ndarray:
        fit = sf.multigroup_lstsq(**rows)
        fits[:] = [fit, fit.std]
        return fit.x

    def check() -> None:
        some = np.linspace(0, len(fits[1]) - 1, 50).astype(int)
        require_close(fits[1][some] ** 2, fits[0].covariance(some).diagonal())
        side.check()

    fits, side = [], solving(rows, solver)
    return Side(lambda: (fits.clear(), side.reset()), side.run, check)


def cholmod(rows: Rows) -> Side:
    """It is given Aᵀ ready made, and is charged for the ordering, the factor and the solution."""
    sparse, peer = optional("scipy.sparse"), optional("sksparse.cholmod")
    blocks, n = flat_blocks(rows)
    values = np.hstack([A for A, _ in blocks])
    columns = np.hstack([np.broadcast_to(columns, A.shape) for A, columns in blocks])
    starts = np.arange(0, values.size + 1, values.shape[1])
    transposed = sparse.csc_matrix((values.ravel(), columns.ravel(), starts), (n, len(values)))
    transposed.sort_indices()
    return solving(rows, lambda: peer.cholesky_AAt(transposed)(transposed @ rows["y"]))


class M1Groups(_Duel):
    """B1D, beside a batched NumPy Schur complement"""

    param_names: ClassVar[list[str]] = ["(groups, l, g, rows a group)"]
    params: ClassVar[list[list[Any]]] = [
        [(20000, 3, 20, 12), (2000, 20, 100, 120), (200, 100, 500, 600)]
    ]

    def setup(self, shape: tuple[int, int, int, int]) -> None:
        rows, (count, _, g, each) = groups(*shape), shape
        A, y = rows["A_global"], rows["y"]
        local = rows["A_local"].reshape(count, each, -1)

        def schur() -> np.ndarray:
            transposed = local.transpose(0, 2, 1)
            parts = transposed @ A.reshape(count, each, g), transposed @ y.reshape(count, each, 1)
            coupling = np.concatenate(parts, axis=2)
            solved = np.linalg.solve(transposed @ local, coupling)
            taken = coupling.reshape(-1, g + 1).T @ solved.reshape(-1, g + 1)
            x = np.linalg.solve(A.T @ A - taken[:g, :g], y @ A - taken[:g, g])
            return np.concatenate([x, solved.reshape(-1, g + 1) @ np.append(-x, 1)])

        self.peer, self.ours = solving(rows, schur), ours(rows)

    def target(self, shape: tuple[int, int, int, int]) -> float:
        return {3: 3.0, 20: 2.0, 100: 1.0}[shape[1]]


class M2Sessions(_Duel):
    """B1B3D, beside CHOLMOD"""

    param_names: ClassVar[list[str]] = ["groups"]
    params: ClassVar[list[list[Any]]] = [[100]]
    least = 30.0

    def setup(self, count: int) -> None:
        rows = sessions(count)
        self.peer, self.ours = cholmod(rows), ours(rows)


class M3Million(_Duel):
    """B1B3D, beside Petrov's count at dgemm's rate"""

    param_names: ClassVar[list[str]] = ["groups"]
    params: ClassVar[list[list[Any]]] = [[500]]
    least = 0.35

    def setup(self, count: int) -> None:
        square = (2 * S + L + G) ** 2
        products = count * SEGMENTS * (EACH + S) * square / 2 + count * L * (L + G) ** 2 / 2
        a, b, out = np.random.default_rng(0).normal(size=(3, 1500, 1500))
        self.peer = Side(
            lambda: None,
            lambda: np.matmul(a, b, out=out),
            lambda: require_close(out[0], a[0] @ b),
            len(a) ** 3 / (products + G**3 / 2),
        )
        self.ours = ours(sessions(count))


class M4Extras(_Duel):
    """M3 with more, beside M3"""

    param_names: ClassVar[list[str]] = ["with"]
    params: ClassVar[list[list[Any]]] = [["std", "qr"]]

    def setup(self, extra: str) -> None:
        rows = sessions(500)
        self.peer, self.ours = ours(rows), with_std(rows) if extra == "std" else ours(rows, "qr")

    def target(self, extra: str) -> float:
        return {"std": 0.667, "qr": 0.334}[extra]


class M5Cameras(_Duel):
    """B1D by columns, beside CHOLMOD"""

    param_names: ClassVar[list[str]] = ["groups"]
    params: ClassVar[list[list[Any]]] = [[8000]]
    least = 3.0

    def setup(self, count: int) -> None:
        rows = cameras(points=count)
        self.peer, self.ours = cholmod(rows), ours(rows)


class MostlyZeroBlocks:
    """What skipping zeros gains, with 3 parameters a station and two stations to a row."""

    param_names: ClassVar[list[str]] = ["stations"]
    params: ClassVar[list[list[Any]]] = [[10, 20, 30, 50, 100]]

    def track_gain(self, stations: int) -> float:
        rows, rng = groups(8, 3 * stations, 3, 4000), np.random.default_rng(stations)
        pair = np.argsort(rng.random((len(rows["y"]), stations)), axis=1) < 2
        sparse = rows | {"A_local": rows["A_local"] * np.repeat(pair, 3, axis=1)}
        dense, skipping = best_times(ours(rows), ours(sparse))
        return dense / skipping

    track_gain.unit = "time with no zeros / time with them"


class MultigroupGrowth:
    """What ten times the groups, segments or rows costs, with every std."""

    param_names: ClassVar[list[str]] = ["more"]
    params: ClassVar[list[list[Any]]] = [["groups", "segments", "rows"]]
    timeout = 300

    def setup(self, more: str) -> None:
        make = {
            "groups": lambda k: sessions(20 * k),
            "segments": lambda k: sessions(1, segments=500 * k),
            "rows": lambda k: groups(20, L, G, 2000 * k),
        }[more]
        self.sides = [with_std(make(k)) for k in (1, 10)]

    def track_time(self, more: str) -> float:
        small, large = best_times(*self.sides)
        return large / small

    def track_memory(self, more: str) -> float:
        peaks = []
        for side in self.sides:
            tracemalloc.start()
            side.run()
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        return peaks[1] / peaks[0]

    track_time.unit = track_memory.unit = "times as much"


class Streaming:
    """The peak memory of a whole process that adds the groups of M3 one by one, and reads std."""

    timeout = 300

    def track_peak(self) -> float:
        # Unlike ru_maxrss, VmHWM does not count the process that this one was forked from.
        code = (
            "from networks import stream\n"
            "assert stream(500).std.size > 1e5\n"
            "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
        )
        return (
            int(subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent))
            * 1024e-6
        )

    track_peak.unit = "MB"
