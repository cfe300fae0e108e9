"""Stepped filters, beside covariance filters and normal equations."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from benchmarks.filters import (
    FORMS,
    MarkedRun,
    Network,
    Observations,
    SmallCalls,
    Steps,
    few_moving,
    new_filter,
    random_covariance,
)
from benchmarks.work import Work, calling, changing, optional, require_close

import sqrtfilt as sf

from .timing import Row, Table, best_times, duration, race, sized, versus

# The peers keep an estimate x with its covariance P, or a right side b with its normal matrix N.
State = tuple[np.ndarray, np.ndarray]


def blas_and_lapack() -> tuple[Any, Any]:
    return optional("scipy.linalg.blas"), optional("scipy.linalg.lapack")


def rank_one_updates(problem: Observations) -> Work:
    """It is not charged for the estimate or the likelihood."""
    blas, rows = optional("scipy.linalg.blas"), list(problem.H)

    def run(P: np.ndarray) -> np.ndarray:
        dsymv, dsyr, ddot = blas.dsymv, blas.dsyr, blas.ddot
        for h in rows:
            v = dsymv(1.0, P, h)
            dsyr(-1 / (1 + ddot(h, v)), v, a=P, overwrite_a=True)
        return P

    return Work(run, lambda: problem.P.copy("F"), problem.calls, problem.check)


def filterpy(model: Steps) -> Work:
    (m, n), values = model.H.shape, list(model.y)
    kalman = optional("filterpy.kalman").KalmanFilter(n, m)
    kalman.F, kalman.H, kalman.Q, kalman.R = model.F, model.H, model.Q, model.R

    def start() -> None:
        kalman.x, kalman.P = np.zeros(n), model.P.copy()

    def run(_: None) -> State:
        for y in values:
            kalman.predict()
            kalman.update(y)
        return kalman.x, kalman.P

    return Work(run, start, len(values))


@race("kernels")
def filter_steps() -> Table:
    """One observation beside BLAS, and a whole step beside filterpy."""
    for form in FORMS[1:]:
        for n in map(sized, (32, 128, 500)):
            problem = Observations(n)
            ours, peer = problem.updates(form), rank_one_updates(problem)
            yield versus("one observation", f"`{form}`, n = {n}", ours, "BLAS", peer)
    for form in FORMS:
        for shape in (6, 3), (15, 6), (50, 20):
            n, m = map(sized, shape)
            model, case = Steps(n, m), f"`{form}`, n = {n}, m = {m}"
            yield versus(
                "`predict` and `update`", case, model.steps(form), "filterpy", filterpy(model)
            )


def second_epoch(run: Any, vector: np.ndarray, matrix: np.ndarray) -> Work:
    run((vector, matrix))
    return Work(run, lambda: (vector.copy(), matrix.copy()))


def covariance_epoch(net: Network) -> Work:
    """A covariance filter that takes the sparse rows 300 at a time."""
    (blas, lapack), sparse = blas_and_lapack(), optional("scipy.sparse").csr_array(net.H)
    cuts = [slice(first, first + 300) for first in range(0, len(net.y), 300)]
    blocks = [(sparse[rows], net.y[rows], net.R[rows]) for rows in cuts]

    def run(state: State) -> State:
        x, P = state
        P[net.fresh] = P[:, net.fresh] = x[net.fresh] = 0
        P.flat[:: net.n + 1] += net.Q
        for H, y, R in blocks:
            HP = H @ P
            S = H @ HP.T
            S.flat[:: len(S) + 1] += R
            C = lapack.dpotrf(S.T, lower=1, overwrite_a=1, clean=0)[0]
            W = blas.dtrsm(1.0, C, HP.T, side=1, lower=1, trans_a=1, overwrite_b=1)
            x += W @ blas.dtrsv(C, y - H @ x, lower=1)
            P -= W @ W.T
        return x, P.diagonal() ** 0.5

    return second_epoch(run, np.zeros(net.n), np.diag(net.P))


def normal_epoch(net: Network) -> Work:
    """Normal equations, from which the old values of the moving parameters are eliminated."""
    (blas, lapack), H = blas_and_lapack(), optional("scipy.sparse").csr_array(net.H)
    walking = net.index["delay"]
    moving, k = np.r_[walking, net.fresh], np.arange(len(walking))

    def run(state: State) -> State:
        b, N = state
        A, B, c = N[np.ix_(moving, moving)], N[moving], b[moving]
        B[:, moving] = 0
        A[k, k] += 1 / net.Q[walking]
        B[k, walking] = -1 / net.Q[walking]
        N[moving] = N[:, moving] = b[moving] = 0
        N[moving, moving] = 1 / net.Q[moving]
        C = lapack.dpotrf(A, lower=1)[0]
        W = blas.dtrsm(1.0, C, B.T, side=1, lower=1, trans_a=1, overwrite_b=1)
        N -= W @ W.T
        b -= W @ blas.dtrsv(C, c, lower=1)
        added = (H.T @ (H * (1 / net.R)[:, None])).tocoo()
        N[added.row, added.col] += added.data
        b += H.T @ (net.y / net.R)
        C = lapack.dpotrf(N.T)[0]
        x, S = lapack.dpotrs(C, b)[0], lapack.dtrtri(C, overwrite_c=1)[0]
        return x, np.einsum("ij,ij->i", S, S) ** 0.5

    return second_epoch(run, np.zeros(net.n), np.diag(1 / net.P))


def dense_rows(form: str, n: int, m: int) -> tuple[Work, Work]:
    (blas, lapack), rng = blas_and_lapack(), np.random.default_rng(n)
    H, y = rng.normal(size=(m, n)), rng.normal(size=m)

    def run(state: State) -> State:
        x, P = state
        PH = blas.dsymm(1.0, P, H.T)
        C = lapack.dpotrf(H @ PH + np.eye(m), lower=1, overwrite_a=1)[0]
        W = blas.dtrsm(1.0, C, PH, side=1, lower=1, trans_a=1, overwrite_b=1)
        blas.dsyrk(-1.0, W, 1.0, P, overwrite_c=1)
        return x + W @ blas.dtrsv(C, y - H @ x, lower=1), P

    ours = changing(new_filter(form, np.ones(n)).copy, lambda f: (f.update(H, y), f.x))
    peer = Work(run, lambda: (np.zeros(n), np.eye(n, order="F")))
    return replace(ours, answer=lambda f: (f.x, np.triu(f.P))), peer


def orbits(form: str, n: int, count: int) -> tuple[Work, Work]:
    """That many orbits of 6 states stand first, among constants. Their velocities have noise."""
    rng, k = np.random.default_rng(n), 6 * count
    blocks, P = np.linalg.qr(rng.normal(size=(count, 6, 6)))[0], random_covariance(rng, n)
    F = optional("scipy.linalg").block_diag(*blocks)
    Q = np.tile([0, 0, 0, 1e-4, 1e-4, 1e-4], count)

    def step(P: np.ndarray) -> None:
        P[:k] = (blocks @ P[:k].reshape(count, 6, n)).reshape(k, n)
        P[:k, :k] = (blocks @ P[:k, :k].T.reshape(count, 6, k)).reshape(k, k) + np.diag(Q)
        P[k:, :k] = P[:k, k:].T

    ours = changing(new_filter(form, P).copy, lambda f: f.predict(F, Q, which=slice(k)))
    return replace(ours, answer=lambda f: f.P), changing(P.copy, step)


@race("jobs")
def navigation() -> Table:
    """Filters of 500 to 1000 parameters, beside the same steps by BLAS and LAPACK."""
    for net in map(Network, map(sized, (30, 60))):
        for form in FORMS:
            information = form == "SRIFilter"
            name = "normal equations" if information else "covariance filter"
            peer = (normal_epoch if information else covariance_epoch)(net)
            ours = [net.epoch(form, order) for order in net.ORDERS]
            yield versus("a network's epoch", f"`{form}`, n = {net.n}", ours, name, peer, 1e-6)
    for n, m in (sized(500), sized(100)), (sized(1000), sized(300)):
        for form in FORMS[1:]:
            (ours, peer), case = dense_rows(form, n, m), f"`{form}`, n = {n}, m = {m}"
            yield versus("a block of dense rows", case, ours, "covariance filter", peer)
    n = sized(930)
    count = min(32, n // 6)
    for form in FORMS:
        (ours, peer), case = orbits(form, n, count), f"`{form}`, n = {n}"
        yield versus(f"`predict` for {count} orbits", case, ours, "covariance filter", peer)


def small_covariance(small: SmallCalls, call: str) -> Work:
    H, y, x, P, n = small.H, small.y, small.x, small.P, len(small.x)

    def gate() -> float:
        v = y - H @ x
        return v @ np.linalg.solve(H @ P @ H.T + np.eye(3), v)

    def replacing(state: State) -> State:
        x, P = state
        for value in small.values:
            wider = np.zeros((n + 1, n + 1))
            wider[:n, :n], wider[n, n] = P, 1
            x, P = np.append(x, value)[1:], wider[1:, 1:].copy()
        return x, P

    return {
        "innovation": calling(gate, small.CALLS),
        "insert and marginalize": Work(replacing, lambda: (x, P), small.CALLS),
        "constructor": calling(
            lambda: np.linalg.cholesky(P), small.CALLS, answer=lambda L: L @ L.T
        ),
    }[call]


@race("jobs")
def small_calls() -> Table:
    """The calls around a step, beside NumPy on a covariance matrix."""
    small = SmallCalls(n := sized(15))
    for call, work in (
        ("innovation", "`innovation(...).nis`"),
        ("insert and marginalize", "`insert` and `marginalize`"),
        ("constructor", "a new filter"),
    ):
        for form in FORMS:
            ours, peer = small.work(form, call), small_covariance(small, call)
            yield versus(work, f"`{form}`, n = {n}", ours, "NumPy", peer)


@race("costs")
def smoothing() -> Table:
    """What recording and smoothing a run add, over the time of filtering it."""
    for n, p, m in (4, None, 2), (15, None, 6), (50, None, 20), (15, 2, 16), (500, 10, 10):
        run = MarkedRun(sized(n), p and sized(p), sized(m))
        row: Row = {"case": f"n = {run.n}, {f'{p} move' if p else 'dense F'}, m = {sized(m)}"}
        for form in FORMS:
            alone, both = best_times(run.work(form, False), run.work(form, True), tolerance=1e-12)
            row[f"`{form}`"] = both / alone - 1
        yield row


@race("costs")
def parameter_order() -> Table:
    """The times of a network's steps in each order of its parameters."""
    net = Network(sized(60))
    for kinds in net.ORDERS:
        for form in FORMS[:2]:
            times = best_times(*net.steps(form, kinds))
            cells = dict(zip(("`predict`", "`update`"), map(duration, times), strict=True))
            yield {"order": ", ".join(kinds.split()), "form": f"`{form}`", **cells}


def warm_update(n: int) -> Work:
    """Work that is known to be O(n²), and meets the same caches."""
    c, row = sf.Cholesky.from_factor(np.eye(n)), np.random.default_rng(n).normal(size=n) / n

    def check(_: None) -> None:  # The row is an eigenvector, however often it has been added.
        require_close(c.solve(row) / row, np.full(n, c.solve(row)[0] / row[0]))

    return Work(lambda _: c.update(row), lambda: c.update(row), check=check)


@race("costs")
def predict_growth() -> Table:
    """How the time of predict grows with n, when 10 parameters move."""
    small, large = sized(200), sized(2000)
    updates = warm_update(small), warm_update(large)
    for form in FORMS:
        times = best_times(few_moving(form, small), few_moving(form, large), *updates)
        growth = times[1] / times[0]
        yield {
            "case": f"`{form}`, n = {small} to {large}",
            "power of n": math.log(growth, large / small),
            "growth over that of an update": growth / (times[3] / times[2]),
        }


@race("costs")
def stiff_steps() -> Table:
    """An update beside an observation of variance 1e-40, over the same beside one of variance 1."""

    def update(form: str, H: np.ndarray, variance: float) -> Work:
        f = new_filter(form, np.eye(H.shape[1]))
        f.update(H[0], 0, variance)

        def run(f: Any) -> Any:
            for row in H[1:]:
                f.update(row, 0)
            return f

        rows = np.r_[np.eye(f.n), H[1:]]
        P = np.linalg.inv(rows.T @ rows)
        expected = P.diagonal() - (P @ H[0]) ** 2 / (H[0] @ P @ H[0] + variance)
        return Work(run, f.copy, len(H) - 1, check=lambda f: require_close(f.std**2, expected))

    for n in map(sized, (6, 15, 100)):
        H = np.random.default_rng(n).normal(size=(21, n))
        times = {form: best_times(update(form, H, 1e-40), update(form, H, 1)) for form in FORMS}
        yield {"case": f"n = {n}", **{f"`{form}`": a / b for form, (a, b) in times.items()}}
