"""Whole series, beside statsmodels and covariance filters that Numba compiles."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from benchmarks.bank import frame, stack
from benchmarks.statespace import CALLS, SHAPES, Series, batch
from benchmarks.work import Work, calling, optional, require_close

import sqrtfilt as sf

from .timing import Table, compiled, race, sized, tenfold, versus


def states_only() -> int:
    module = optional("statsmodels.tsa.statespace.kalman_smoother")
    return module.SMOOTHER_STATE | module.SMOOTHER_STATE_COV


def kalman_smoother(series: Series, call: str) -> Work:
    """The layer of statsmodels below MLEModel, asked only for the states and covariances."""
    model, (m, n) = series.model, series.model["H"].shape
    peer = optional("statsmodels.tsa.statespace.kalman_smoother").KalmanSmoother(m, n, n)
    peer.bind(series.y.copy())
    peer["transition"], peer["design"], peer["selection"] = model["F"], model["H"], np.eye(n)
    peer["state_cov"], peer["obs_cov"] = model["Q"], model["R"]
    peer.initialize_known(model["x0"], model["P0"])
    peer.smoother_output = states_only()
    if call == "loglike" and not peer.filter().converged:
        raise AssertionError("the peer has not taken its steady-state shortcut")

    def run(_: None) -> Any:
        result = getattr(peer, call)()
        if call == "loglike":
            return result
        x, P = getattr(result, f"{call}ed_state"), getattr(result, f"{call}ed_state_cov")
        return x.T, np.sqrt(P.diagonal())

    return Work(run, calls=len(series.y))


@race("kernels")
def series() -> Table:
    """A step of a dense model, beside statsmodels."""
    for call in "filter", "smooth", "loglike":
        for shape in SHAPES:
            n, m = map(sized, shape)
            problem = Series(n, m, 1000 if n > 20 else 5000, 0 if call == "loglike" else 0.05)
            ours, peer = problem.work(call), kalman_smoother(problem, call)
            yield versus(f"`{call}`", f"n = {n}, m = {m}", ours, "statsmodels", peer)


@race("costs")
def series_growth() -> Table:
    """The time and memory of ten times the steps."""
    short, long = (Series(6, 3, k * sized(20_000)) for k in (1, 10))
    for call in CALLS:
        yield tenfold(f"steps, in `{call}`", short.work(call), long.work(call))


@race("costs")
def batch_growth() -> Table:
    """The time and memory of ten times the members."""

    def fits(count: int) -> Work:
        rng = np.random.default_rng(0)
        A, Y = rng.normal(size=(1000, 4)), rng.normal(size=(1000, count))
        return calling(lambda: sf.recursive_lstsq(A, Y, window=100))

    for members, work, count in (
        ("filters in a bank", lambda count: frame(4, "float64", count), 20_000),
        ("factors in a stack", lambda count: stack(4, "float64", count), 100_000),
        ("series with gaps", lambda count: batch(count, 200), 2000),
        ("responses", fits, 1000),
    ):
        yield tenfold(members, work(sized(count)), work(10 * sized(count)))


def real_models(exact: bool) -> dict[str, Any]:
    """Models of statsmodels' data. Unless `exact`, a variance of 1e6 stands for a diffuse start."""
    sm = optional("statsmodels.api")
    airline = optional("statsmodels.tsa.statespace.tests.results.results_sarimax").air2_data
    warnings.simplefilter("ignore", sm.tools.sm_exceptions.ModelWarning)
    arima = partial(sm.tsa.SARIMAX, use_exact_diffuse=exact)
    structural = partial(sm.tsa.UnobservedComponents, use_exact_diffuse=exact)

    def data(name: str) -> Any:
        return getattr(sm.datasets, name).load_pandas().data

    def seasonal(y: Any, period: int) -> Any:
        return arima(np.asarray(y), order=(0, 1, 1), seasonal_order=(0, 1, 1, period))

    co2, macro = data("co2").co2, data("macrodata")[["realgdp", "realcons", "realinv"]].to_numpy()
    growth = sm.tsa.VARMAX(100 * np.diff(np.log(macro), axis=0), order=(2, 1))
    panel = np.diff(data("fertility").loc[:, "1960":"2011"].dropna().to_numpy(float))
    panel = panel.T[:, : sized(130)]
    panel = (panel - panel.mean(0)) / panel.std(0)
    _, s, vt = np.linalg.svd(panel, full_matrices=False)
    loadings = vt[:3].T * s[:3] / len(panel) ** 0.5
    models = {
        "Nile level": (structural(data("nile").volume.to_numpy(), "llevel"), [15099, 1469.1]),
        "sunspot ARMA": (
            arima(data("sunspots").SUNACTIVITY.to_numpy(), order=(2, 0, 1), trend="c"),
            [14, 1.47, -0.755, -0.154, 270.9],
        ),
        "airline SARIMA": (seasonal(np.log(airline), 12), [-0.402, -0.557, 0.00135]),
        "CO₂ SARIMA": (seasonal(co2.iloc[-520:], sized(52)), [-0.55, -0.8, 0.16]),
        "CO₂ structural": (
            structural(co2.resample("MS").mean().to_numpy(), "lltrend", seasonal=12),
            [0.02, 0.05, 4e-6, 1e-5],
        ),
        "macroeconomic VARMA": (growth, growth.start_params),
        "fertility factors": (
            sm.tsa.DynamicFactor(panel, k_factors=3, factor_order=1),
            np.r_[loadings.ravel(), 1 - (loadings**2).sum(1), 0.7 * np.eye(3).ravel()],
        ),
    }
    for model, parameters in models.values():
        model.update(np.asarray(parameters, float))
    return {name: model for name, (model, _) in models.items()}


def arguments(model: Any) -> dict[str, Any]:
    """Those of StateSpace for a model of statsmodels, with its stationary or diffuse start."""
    names = {"F": "transition", "H": "design", "G": "selection", "Q": "state_cov", "R": "obs_cov"}
    names["state_offset"] = "state_intercept"
    given = {k: getattr(model.ssm, name)[..., 0].astype(float, "C") for k, name in names.items()}
    diffuse = model.ssm.initialization(model=model.ssm)[1].diagonal() > 0
    return given | {"stationary": ~diffuse}


def statsmodels_settings() -> dict[str, dict[str, list[Work]]]:
    """For each model and call, statsmodels in every setting that gives its usual likelihood."""
    kf, found = optional("statsmodels.tsa.statespace.kalman_filter"), {}
    extras = 0, kf.FILTER_COLLAPSED, kf.FILTER_CHANDRASEKHAR
    methods = [a | b for a in (kf.FILTER_CONVENTIONAL, kf.FILTER_UNIVARIATE) for b in extras]
    for exact in True, False:
        usual = {name: model.ssm.smooth() for name, model in real_models(exact).items()}
        for method in methods:
            for name, model in real_models(exact).items():
                if method & kf.FILTER_COLLAPSED and model.k_endog <= model.k_states:
                    continue
                if method & kf.FILTER_CHANDRASEKHAR and (exact or np.isnan(model.endog).any()):
                    continue
                model.ssm.filter_method = method
                with suppress(RuntimeError, ValueError, np.linalg.LinAlgError):
                    if abs(model.ssm.loglike() / usual[name].llf - 1) < 1e-6:
                        for call, work in statsmodels_calls(model.ssm, usual[name]).items():
                            found.setdefault(name, {}).setdefault(call, []).append(work)
    return found


def statsmodels_calls(peer: Any, usual: Any) -> dict[str, Work]:
    return {
        "loglike": calling(peer.loglike, 3, check=lambda ll: require_close(ll, usual.llf, 1e-6)),
        "smooth": calling(
            partial(peer.smooth, smoother_output=states_only()),
            check=lambda r: require_close(r.smoothed_state, usual.smoothed_state, 1e-5),
        ),
    }


def built_anew(model: Any, call: str) -> Work:
    """The model is built at each call, as it would be under an optimiser."""
    given, y, usual = arguments(model), model.endog, model.ssm.smooth()
    if call == "loglike":
        # statsmodels counts the constant of the density for the diffuse observations too.
        expected = usual.llf + np.sum(~given["stationary"]) * np.log(2 * np.pi) / 2
        check = partial(require_close, expected=expected, tolerance=1e-6)
        return calling(lambda: sf.StateSpace(**given).loglike(y), 3, check=check)
    return calling(
        lambda: ((r := sf.StateSpace(**given).smooth(y)).x, r.std),
        check=lambda both: require_close(both[0], usual.smoothed_state.T, 1e-6),
    )


@race("jobs")
def models() -> Table:
    """Seven models of real data, beside statsmodels in its fastest setting."""
    peers = statsmodels_settings()
    for call in "loglike", "smooth":
        for name, model in real_models(exact=True).items():
            case, ours = f"{name}, n = {model.k_states}", built_anew(model, call)
            yield versus(f"`{call}` of a real model", case, ours, "statsmodels", peers[name][call])


def sparse_loglike(
    F: tuple[np.ndarray, ...], h: np.ndarray, Q: np.ndarray, r: float, P: np.ndarray, y: np.ndarray
) -> float:
    """A covariance filter for one observation a step, which skips the zeros of F and h."""
    (rows, columns, values), n = F, len(h)
    x, W, k, P, loglike = np.zeros(n), np.empty((n, n)), np.empty(n), P.copy(), 0.0
    for value in y:
        if not np.isnan(value):
            k[:] = 0
            for i in range(n):
                if h[i] != 0:
                    for j in range(n):
                        k[j] += h[i] * P[i, j]
            s, e = r + h @ k, value - h @ x
            for i in range(n):
                share = k[i] / s
                x[i] += share * e
                for j in range(n):
                    P[i, j] -= share * k[j]
            loglike -= (np.log(2 * np.pi * s) + e * e / s) / 2
        W[:], k[:] = 0, 0
        for z in range(len(values)):
            i, column, f = rows[z], columns[z], values[z]
            k[i] += f * x[column]
            for j in range(n):
                W[i, j] += f * P[column, j]
        for i in range(n):
            x[i] = k[i]
            for j in range(n):
                P[i, j] = Q[i, j]
            for z in range(len(values)):
                P[i, rows[z]] += values[z] * W[i, columns[z]]
    return loglike


@race("jobs")
def seasonal() -> Table:
    """The likelihood of seasonal models, beside a filter in Numba that skips zeros."""
    loop, found = compiled(sparse_loglike), real_models(exact=True)
    for name in "airline SARIMA", "CO₂ SARIMA", "CO₂ structural":
        y, n = found[name].endog[:, 0], found[name].k_states
        a = arguments(found[name]) | {"stationary": None, "P0": 1e4 * np.eye(n)}
        F, Q = (*np.argwhere(a["F"]).T.copy(), a["F"][a["F"] != 0]), a["G"] @ a["Q"] @ a["G"].T
        ours = calling(lambda a=a, y=y: sf.StateSpace(**a).loglike(y), 3)
        peer = calling(partial(loop, F, a["H"][0], Q, a["R"][0, 0], a["P0"], y), 3)
        yield versus("`loglike` of a seasonal model", f"{name}, n = {n}", ours, "Numba", peer, 1e-5)


def covariance_filter(n: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """A frame of many tracks and a filter of many series, compiled for this n and for R = I."""
    array = np.ndarray

    @partial(compiled, inline="always")
    def step(x: array, P: array, model: Any, y: array, move: bool, k: array, W: array) -> float:
        F, H, Q = model
        if move:
            for i in range(n):
                k[i] = 0
                for j in range(n):
                    k[i] += F[i, j] * x[j]
                    total = 0.0
                    for p in range(n):
                        total += F[i, p] * P[j, p]
                    W[i, j] = total
            for i in range(n):
                x[i] = k[i]
                for j in range(i + 1):
                    total = Q[i, j]
                    for p in range(n):
                        total += W[i, p] * F[j, p]
                    P[i, j] = P[j, i] = total
        loglike = 0.0
        for o in range(n // 2):
            if not np.isnan(y[o]):
                s, e = 1.0, y[o]
                for i in range(n):
                    total = 0.0
                    for j in range(n):
                        total += P[i, j] * H[o, j]
                    k[i] = total
                    s += H[o, i] * total
                    e -= H[o, i] * x[i]
                inverse = 1 / s
                for i in range(n):
                    x[i] += k[i] * inverse * e
                    for j in range(n):
                        P[i, j] -= k[i] * k[j] * inverse
                loglike -= (np.log(2 * np.pi * s) + e * e * inverse) / 2
        return loglike

    @compiled
    def frame(x: array, P: array, F: array, H: array, Q: array, y: array) -> tuple[array, array]:
        k, W, loglike = np.empty(n), np.empty((n, n)), np.empty(len(y))
        for b in range(len(y)):
            loglike[b] = step(x[b], P[b], (F, H, Q), y[b], True, k, W)
        return x, loglike

    @compiled
    def whole(F: array, H: array, Qs: array, P0: array, y: array) -> tuple[array, array, array]:
        k, W, loglike = np.empty(n), np.empty((n, n)), np.zeros(len(y))
        means, covariances = np.empty((*y.shape[:2], n)), np.empty((*y.shape[:2], n, n))
        for b in range(len(y)):
            x, P, Q = np.zeros(n), P0.copy(), Qs[b % len(Qs)]
            for t in range(y.shape[1]):
                loglike[b] += step(x, P, (F, H, Q), y[b, t], t > 0, k, W)
                for i in range(n):
                    means[b, t, i] = x[i]
                    for j in range(n):
                        covariances[b, t, i, j] = P[i, j]
        return means, covariances, loglike

    return frame, whole


class Tracks:
    """Constant velocity in n / 2 dimensions, with the positions observed."""

    def __init__(self, n: int) -> None:
        eye, self.n, self.P0 = np.eye(n // 2), n, 10 * np.eye(n)
        blocks = [[1.0, 1], [0, 1]], [[1.0, 0]], [[1 / 30, 0.05], [0.05, 0.1]]
        self.F, self.H, self.Q = (np.kron(eye, block) for block in blocks)
        self.peer_frame, self.peer_whole = covariance_filter(n)

    def positions(self, count: int, steps: int, missing: float) -> np.ndarray:
        rng = np.random.default_rng(self.n)
        moves, errors = rng.normal(size=(2, count, steps, self.n // 2))
        y = 0.1 * moves.cumsum(1) + errors
        y[rng.random((count, steps)) < missing] = np.nan
        return y

    def frame(self, count: int) -> tuple[Work, Work]:
        F, H, Q, y = self.F, self.H, self.Q, self.positions(count, 1, 0.1)[:, 0]
        x, P = np.zeros((count, self.n)), np.tile(self.P0, (count, 1, 1))

        def run(bank: sf.FilterBank) -> np.ndarray:
            bank.predict(F, Q)
            bank.update(H, y)
            return bank.x

        peer = Work(lambda xP: self.peer_frame(*xP, F, H, Q, y)[0], lambda: (x.copy(), P.copy()))
        return Work(run, lambda: sf.FilterBank(x, P)), peer

    def series(self, count: int, steps: int, gaps: bool) -> tuple[Work, Work]:
        """With gaps, each series has its own Q too."""
        F, H, P0, y = self.F, self.H, self.P0, self.positions(count, steps, 0.1 * gaps)
        Qs = self.Q * np.linspace(1, 2, count if gaps else 1)[:, None, None]
        noise = Qs[:, None] if len(Qs) > 1 else self.Q
        ours = calling(lambda: sf.StateSpace(F, H, noise, 1.0, 0, P0).filter(y).x)
        return ours, calling(lambda: self.peer_whole(F, H, Qs, P0, y)[0])


@race("jobs")
def tracks() -> Table:
    """Many small filters and long series, beside a filter that Numba compiles for their size."""
    models = [Tracks(n) for n in (2, 4, 6)]
    few, many, long = sized(1000), sized(4000), sized(200_000)
    for work, sides, sizes in (
        (f"a frame of {few:,} tracks", lambda t: t.frame(few), models[1:]),
        (f"{many:,} series of one model", lambda t: t.series(many, 200, gaps=False), models),
        (f"{many:,} series, gaps and a Q each", lambda t: t.series(many, 200, gaps=True), models),
        (f"{long:,} steps with gaps", lambda t: t.series(1, long, gaps=True), models),
    ):
        for model in sizes:
            ours, peer = sides(model)
            yield versus(work, f"n = {model.n}", ours, "Numba", peer, 1e-8)
