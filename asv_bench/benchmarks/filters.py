"""Filters that are stepped from Python, in each of the three forms."""

from dataclasses import replace
from typing import Any

import numpy as np

import sqrtfilt as sf

from .factors import PARAMETERS, Reordering, order_of, random_triangle
from .work import DTYPES, Timed, Work, calling, changing, repeats, require_close

FORMS = ["SRIFilter", "SRCFilter", "UDFilter"]


def random_covariance(rng: np.random.Generator, n: int) -> np.ndarray:
    root = rng.normal(size=(n, 2 * n))
    return root @ root.T / (2 * n)


def new_filter(form: str, P: np.ndarray, dtype: str = "float64") -> Any:
    """Its estimate is zero. P is a covariance, or its diagonal."""
    return getattr(sf, form)(np.zeros(len(P)), P, dtype=dtype)


class Observations:
    """A run of different blocks of m observations, each of variance 1."""

    def __init__(self, n: int, m: int = 1, calls: int = 0) -> None:
        rng, self.calls = np.random.default_rng(n), calls or repeats(n * n * m, least=4)
        shape = (self.calls, m) if m > 1 else (self.calls,)
        self.P = random_covariance(rng, n)
        self.H, self.y = rng.normal(size=(*shape, n)), rng.normal(size=shape)

    def check(self, P: np.ndarray) -> None:
        """Only the upper triangle is read."""
        H = np.vstack(self.H)
        require_close(np.triu(P), np.triu(np.linalg.inv(np.linalg.inv(self.P) + H.T @ H)))

    def updates(self, form: str, dtype: str = "float64") -> Work:
        values = self.y.tolist() if self.y.ndim == 1 else self.y.astype(dtype)
        pairs = list(zip(self.H.astype(dtype), values, strict=True))

        def run(f: Any) -> Any:
            update = f.update
            for h, y in pairs:
                update(h, y, 1.0)
            return f

        return Work(
            run, new_filter(form, self.P, dtype).copy, self.calls, lambda f: self.check(f.P)
        )


class Steps:
    """A model with dense F, Q, H and R, and the observations of its steps."""

    def __init__(self, n: int, m: int, calls: int = 50) -> None:
        rng = np.random.default_rng([n, m])
        self.F, self.H = 0.98 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(m, n))
        self.P, self.Q, self.R = (random_covariance(rng, size) for size in (n, n, m))
        self.Q /= 100
        self.y = rng.normal(size=(calls, m))

    def steps(self, form: str, dtype: str = "float64") -> Work:
        F, Q, H, R, y = (a.astype(dtype) for a in (self.F, self.Q, self.H, self.R, self.y))
        values = list(y)

        def run(f: Any) -> Any:
            for y in values:
                f.predict(F, Q)
                f.update(H, y, R)
            return f

        return Work(run, new_filter(form, self.P, dtype).copy, len(y), answer=lambda f: (f.x, f.P))


def few_moving(form: str, n: int) -> Work:
    """A prediction in which 10 parameters move, and the rest are constant."""
    root = np.triu(np.random.default_rng(n).normal(size=(n, n))) / n + np.eye(n)
    fresh = sf.SRCFilter.from_packed(sf.pack(root, "column"), np.zeros(n))
    fresh = getattr(fresh, f"to_{form.removesuffix('Filter').lower()}")()
    moving, F, Q = np.linspace(0, n - 1, 10).astype(int), np.ones(n), np.zeros(n)
    F[moving], Q[moving] = [0.0, *[0.9] * 9], 0.5

    def start() -> Any:
        f = fresh.copy()
        f.predict(1.0)  # so that every size starts as warm as the cache allows
        return f

    def check(f: Any) -> None:
        which = np.union1d(moving, range(1, 9))
        part = F[which, None] * root[which]
        require_close(f.covariance(which), part @ part.T + np.diag(Q[which]))

    return replace(changing(start, lambda f: f.predict(F, Q)), check=check)


def reordering(form: str, move: str, n: int = PARAMETERS) -> Work:
    """The factor of an SRIFilter is that of `Reordering`; S in the others is a random triangle."""
    order, S, x = order_of(move, n), random_triangle(n), np.arange(1.0, n + 1)
    if form == "SRIFilter":
        problem = Reordering(move, n)
        fresh = sf.SRIFilter.from_packed(sf.pack(problem.R))
    else:
        fresh = sf.SRCFilter.from_packed(sf.pack(S, "column"), x)
        fresh = fresh.to_ud() if form == "UDFilter" else fresh

    def check(f: Any) -> None:
        if form == "SRIFilter":
            problem.check(sf.unpack(f.packed))
        else:
            require_close(f.P, S[order] @ S[order].T)
            require_close(f.x, x[order])

    return replace(changing(fresh.copy, lambda f: f.permute(order)), check=check)


class SmallCalls:
    """What surrounds a step in a loop: gating, changing the parameters, and new filters."""

    CALLS = 200

    def __init__(self, n: int) -> None:
        rng = np.random.default_rng(n)
        self.H, self.y, self.x = rng.normal(size=(3, n)), rng.normal(size=3), rng.normal(size=n)
        self.P, self.values = random_covariance(rng, n), rng.normal(size=self.CALLS).tolist()

    def work(self, form: str, call: str) -> Work:
        kind, H, y, x, P = getattr(sf, form), self.H, self.y, self.x, self.P
        f, n = kind(x, P), len(x)

        def replacing(f: Any) -> Any:
            for value in self.values:
                f.insert(n, value, 1.0)
                f.marginalize(0)
            return f

        return {
            "innovation": calling(lambda: f.innovation(H, y).nis, self.CALLS),
            "insert and marginalize": Work(
                replacing, f.copy, self.CALLS, answer=lambda f: (f.x, f.P)
            ),
            "constructor": calling(lambda: kind(x, P), self.CALLS, answer=lambda f: f.P),
            "update, x and std": changing(
                f.copy, lambda f: (f.update(H, y), f.x, f.std), self.CALLS
            ),
            "update and downdate": changing(
                f.copy, lambda f: (f.update(H[0], 1.0), f.downdate(H[0], 1.0)), self.CALLS
            ),
        }[call]


class Network:
    """A GNSS network in which each station sees 10 of 32 satellites.

    Clocks are white noise, and delays are random walks. A code row touches 6 parameters, and a
    phase row the bias of its link too. The rows come shuffled. Each epoch restarts 8 biases.
    """

    ORDERS = ("clock delay place bias", "bias place delay clock", "bias clock delay place")

    def __init__(self, stations: int) -> None:
        rng, links = np.random.default_rng(stations), 10 * stations
        sizes = {"clock": stations + 32, "delay": stations, "place": 3 * stations, "bias": links}
        self.n = n = sum(sizes.values())
        parts = np.split(np.arange(n), np.cumsum([*sizes.values()])[:-1])
        self.index = index = dict(zip(sizes, parts, strict=True))
        link, phase = np.arange(links), np.zeros((links, n))
        station, satellite = link // 10, rng.random((stations, 32)).argsort()[:, :10].ravel()
        phase[link, station], phase[link, stations + satellite] = 1, -1
        phase[link, index["delay"][station]] = rng.uniform(1, 5, links)
        phase[link[:, None], index["place"].reshape(-1, 3)[station]] = rng.normal(size=(links, 3))
        code, shuffle = phase.copy(), rng.permutation(2 * links)
        phase[link, index["bias"]] = 1
        self.H, self.R = np.r_[code, phase][shuffle], np.repeat([1, 1e-4], links)[shuffle]
        self.y = rng.normal(size=2 * links) * self.R**0.5
        self.F, self.Q, self.P = np.ones(n), np.zeros(n), np.full(n, 100.0)
        self.fresh = np.r_[index["clock"], rng.choice(index["bias"], 8, replace=False)]
        self.F[self.fresh], self.Q[self.fresh], self.Q[index["delay"]] = 0, 100, 3e-6

    def calls(self, kinds: str) -> tuple[Any, Any, np.ndarray]:
        """`predict` and `update` for the kinds of parameter in that order; and the order back."""
        order = np.concatenate([self.index[kind] for kind in kinds.split()])
        F, Q, H = self.F[order], self.Q[order], self.H.take(order, 1)
        columns = np.argsort(H == 0, axis=1, kind="stable")[:, :7].copy()
        H = np.take_along_axis(H, columns, 1)
        return (
            lambda f: f.predict(F, Q),
            lambda f: f.update(H, self.y, self.R, columns=columns),
            np.argsort(order),
        )

    def epoch(self, form: str, kinds: str = ORDERS[0]) -> Work:
        """The second epoch."""
        predict, update, back = self.calls(kinds)

        def run(f: Any) -> tuple[np.ndarray, np.ndarray]:
            predict(f), update(f)
            return f.x[back], f.std[back]

        run(first := new_filter(form, self.P))
        return Work(run, first.copy)

    def steps(self, form: str, kinds: str) -> tuple[Work, Work]:
        """Its two halves."""
        (predict, update, _), first = self.calls(kinds), self.epoch(form, kinds).start()
        predict(second := first.copy())
        return Work(predict, first.copy), Work(update, second.copy)


class MarkedRun:
    """Epochs of m dense rows, with `std` read at each. Either p of the n parameters move, each by
    itself, or F is dense."""

    def __init__(self, n: int, p: int | None, m: int) -> None:
        rng, self.n = np.random.default_rng([n, m]), n
        count = min(200, repeats(n * n * (m + (p or n)), least=8))
        self.rows = list(
            zip(rng.normal(size=(count, m, n)), rng.normal(size=(count, m)), strict=True)
        )
        self.F, self.Q = 0.98 * np.linalg.qr(rng.normal(size=(n, n)))[0], np.full(n, 0.01)
        if p is not None:
            self.F, self.Q = np.where(np.arange(n) < p, 0.9, 1), 0.1 * (np.arange(n) < p)

    def work(self, form: str, smoothing: bool, dtype: str = "float64") -> Work:
        """The result is the last `std`; or with `smoothing`, the smoothed ones from the last."""
        F, rows = self.F.astype(dtype), [(H.astype(dtype), y.astype(dtype)) for H, y in self.rows]

        def run(f: Any) -> list[np.ndarray]:
            smoother = sf.Smoother(f)
            for H, y in rows:
                f.predict(F, self.Q)
                f.update(H, y)
                std = f.std
                if smoothing:
                    smoother.mark()
            return [g.std for _, g in smoother.backward()] or [std]

        start = new_filter(form, np.ones(self.n), dtype).copy
        return Work(run, start, len(rows), answer=lambda deviations: deviations[0])


class Observe(Timed):
    param_names = ("form", "(n, m)", "dtype")
    params = (FORMS, [(4, 1), (32, 1), (500, 1), (200, 50)], DTYPES)

    def setup(self, form: str, shape: tuple[int, int], dtype: str) -> None:
        self.prepare(lambda: Observations(*shape).updates(form, dtype))


class Step(Timed):
    param_names = ("form", "(n, m)", "dtype")
    params = (FORMS, [(6, 3), (15, 6), (50, 20)], DTYPES)

    def setup(self, form: str, shape: tuple[int, int], dtype: str) -> None:
        self.prepare(lambda: Steps(*shape).steps(form, dtype))


class Small(Timed):
    param_names = ("form", "call")
    params = (
        FORMS,
        [
            "innovation",
            "insert and marginalize",
            "constructor",
            "update, x and std",
            "update and downdate",
        ],
    )

    def setup(self, form: str, call: str) -> None:
        self.prepare(lambda: SmallCalls(6).work(form, call))


class PredictFew(Timed):
    param_names = ("form", "n")
    params = (FORMS, [200, 1000])

    def setup(self, form: str, n: int) -> None:
        self.prepare(lambda: few_moving(form, n))


class Permute(Timed):
    param_names = ("form", "move")
    params = (FORMS, ["random", "1-10"])

    def setup(self, form: str, move: str) -> None:
        self.prepare(lambda: reordering(form, move))


class NetworkEpoch(Timed):
    param_names = ("form",)
    params = (FORMS,)

    def setup(self, form: str) -> None:
        self.prepare(lambda: Network(15).epoch(form))


class Smooth(Timed):
    param_names = ("form", "(n, p, m)")
    params = (FORMS, [(4, None, 2), (50, None, 20), (200, 10, 10)])

    def setup(self, form: str, shape: tuple[int, int | None, int]) -> None:
        self.prepare(lambda: MarkedRun(*shape).work(form, True))
