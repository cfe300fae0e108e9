"""Multigroup least squares, beside NumPy, CHOLMOD, Ceres and LAPACK."""

import ctypes
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks.multigroup import (
    EACH,
    SEGMENTS,
    G,
    L,
    Rows,
    S,
    Survey,
    cameras,
    flat_blocks,
    groups,
    require_solution,
    sessions,
    solving,
    solving_with_std,
)
from benchmarks.work import Work, calling, optional, require_close

import sqrtfilt as sf

from .timing import Table, race, relative, sized, tenfold, versus


def schur_complement(rows: Rows, count: int) -> Work:
    A, y, g = rows["A_global"], rows["y"], rows["A_global"].shape[1]
    local = rows["A_local"].reshape(count, len(y) // count, -1)

    def run() -> np.ndarray:
        transposed = local.transpose(0, 2, 1)
        parts = transposed @ A.reshape(count, -1, g), transposed @ y.reshape(count, -1, 1)
        coupling = np.concatenate(parts, axis=2)
        solved = np.linalg.solve(transposed @ local, coupling)
        taken = coupling.reshape(-1, g + 1).T @ solved.reshape(-1, g + 1)
        x = np.linalg.solve(A.T @ A - taken[:g, :g], y @ A - taken[:g, g])
        return np.concatenate([x, solved.reshape(-1, g + 1) @ np.append(-x, 1)])

    return calling(run, check=partial(require_solution, rows))


@race("kernels")
def bordered() -> Table:
    """Groups with local and global parameters, beside a batched Schur complement in NumPy."""
    for shape in (20000, 3, 20, 12), (2000, 20, 100, 120), (200, 100, 500, 600):
        count, locals_, g, each = map(sized, shape)
        rows = groups(count, locals_, g, each)
        case = f"{count:,} groups of {each} rows, l = {locals_}, g = {g}"
        yield versus("bordered groups", case, solving(rows), "NumPy", schur_complement(rows, count))


def cholmod_on_openblas() -> Any:
    """On the reference BLAS it is several times slower, and a ratio to that would mislead."""
    peer = optional("sksparse.cholmod")
    if not hasattr(peer, "Factor"):
        raise NotImplementedError("it needs release 0.4 of scikit-sparse")
    # A library's symbols include those of the libraries that it links, and not NumPy's own BLAS.
    threads = getattr(ctypes.CDLL(peer.__file__), "openblas_get_num_threads", None)
    if threads is None or threads() != 1:
        raise NotImplementedError("CHOLMOD is not running on one thread of OpenBLAS")
    return peer


def normal_solution(peer: Any, rows: Rows) -> Work:
    """It is given AᵀA and Aᵀy, and is charged for the ordering, the factor and the solution."""
    sparse, (blocks, n) = optional("scipy.sparse"), flat_blocks(rows)
    values = np.hstack([A for A, _ in blocks])
    columns = np.hstack([np.broadcast_to(columns, A.shape) for A, columns in blocks])
    starts = np.arange(0, values.size + 1, values.shape[1])
    A = sparse.csr_matrix((values.ravel(), columns.ravel(), starts), (len(values), n))
    N, b = sparse.tril(A.T @ A, format="csc"), A.T @ rows["y"]
    N.sort_indices()
    return calling(lambda: peer.cholesky(N)(b), check=partial(require_solution, rows))


@race("jobs")
def cholmod() -> Table:
    """From the rows to x, beside CHOLMOD on OpenBLAS with the normal equations ready made."""
    peer, count, points = cholmod_on_openblas(), sized(100), sized(8000)
    for work, case, rows in (
        ("sessions with splines", f"{count} sessions", sessions(count)),
        ("points and cameras", f"{points:,} points", cameras(points)),
    ):
        yield versus(work, case, solving(rows), "CHOLMOD", normal_solution(peer, rows))


def ceres(rows: Rows) -> Work:
    """The time of its linear solver alone, in the first step of Levenberg-Marquardt."""
    pyceres = optional("pyceres")

    class Sighting(pyceres.CostFunction):
        def __init__(self, first: int) -> None:
            super().__init__()
            self.set_num_residuals(2)
            self.set_parameter_block_sizes([9, 3])
            self.y, *self.blocks = (
                rows[k][first : first + 2] for k in ("y", "A_global", "A_local")
            )

        def Evaluate(self, x: Any, residuals: np.ndarray, jacobians: Any) -> bool:
            residuals[:] = self.blocks[0] @ x[0] + self.blocks[1] @ x[1] - self.y
            for jacobian, block in zip(jacobians or (), self.blocks, strict=False):
                jacobian[:] = block.ravel()
            return True

    x, g = np.zeros(flat_blocks(rows)[1]), rows["columns"].max() + 1
    views, points = list(x[:g].reshape(-1, 9)), list(x[g:].reshape(-1, 3))
    problem, costs = pyceres.Problem(), {k: Sighting(k) for k in range(0, len(rows["y"]), 2)}
    for k, cost in costs.items():
        blocks = [views[rows["columns"][k, 0] // 9], points[rows["group"][k]]]
        problem.add_residual_block(cost, None, blocks)
    options = pyceres.SolverOptions()
    options.linear_solver_type = pyceres.LinearSolverType.DENSE_SCHUR
    options.max_num_iterations = options.num_threads = 1

    def run(_: object) -> Any:
        pyceres.solve(options, problem, summary := pyceres.SolverSummary())
        return summary

    def start() -> object:
        x[:] = 0
        return costs  # which must live as long as the problem does

    def clock(summary: Any) -> float:
        return summary.linear_solver_time_in_seconds / summary.num_linear_solves

    return Work(run, start, answer=lambda _: x, clock=clock)


@race("jobs")
def bundle() -> Table:
    """A damped step of a bundle adjustment, beside the dense Schur solver of Ceres."""
    optional("pyceres")
    rows = cameras(points := sized(7776))
    # With columns of unit length, the first damping of Ceres is a prior variance of 1e4.
    for A, columns in flat_blocks(rows)[0]:
        A /= np.sqrt(np.bincount(columns.ravel(), (A * A).ravel()))[columns]
    step, peer = partial(sf.multigroup_lstsq, global_variance=1e4, local_variance=1e4), ceres(rows)
    for method in "cholesky", "qr":
        ours = calling(lambda method=method: step(**rows, method=method).x)
        case = f'{points:,} points, `"{method}"`'
        yield versus("a step of a bundle adjustment", case, ours, "Ceres", peer, 1e-8)


def global_equations(survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations of the global parameters, once the segments are eliminated."""
    rows = survey.rows
    (m, s), segment = rows["A_segment"].shape, rows["segment"]
    splines = np.zeros((m, segment[-1] + 2, s))
    splines[range(m), segment], splines[range(m), segment + 1] = rows["A_segment"], rows["A_next"]
    basis, A = np.linalg.qr(splines.reshape(m, -1))[0], rows["A_global"]
    A = A - basis @ (basis.T @ A)
    N, b, each = np.eye(survey.g, order="F"), np.zeros(survey.g), A.T @ A
    for columns in survey.columns:
        N[np.ix_(columns, columns)] += each
        b[columns] += rows["y"] @ A
    return N, b


@race("jobs")
def many_globals() -> Table:
    """Sessions that each touch a few of many global parameters, beside LAPACK on those alone."""
    lapack, g = optional("scipy.linalg.lapack"), sized(2500)
    touched, case = min(g, 200), f"{g:,} global parameters"
    survey = Survey(g, sized(40), touched)
    N, b = global_equations(survey)
    factor = calling(lambda: lapack.dpotrf(N)[0], answer=lambda R: lapack.dpotrs(R, b)[0])
    yield versus("`solve` of a survey", case, survey.work("solve"), "dpotrf", factor)
    inverse = calling(partial(lapack.dpotri, factor.run(None)), answer=lambda found: found[0])
    yield versus("its global `covariance`", case, survey.work("covariance"), "dpotri", inverse)

    # By section 8 of Petrov's paper, a session needs only the covariance of what it touches.
    survey, narrow = (
        Survey(g, sized(200), touched),
        Survey(touched, sized(200), touched).work("std"),
    )
    R = lapack.dpotrf(global_equations(survey)[0])[0]
    bound = replace(
        narrow,
        run=lambda fit: (narrow.run(fit), lapack.dpotri(R)[0])[1],
        answer=lambda P: P.diagonal() ** 0.5,
    )
    work = f"every `std` of {sized(200)} sessions"
    yield versus(work, case, survey.work("std"), "narrow sessions and dpotri", bound)


@race("costs")
def million() -> Table:
    """A million equations, beside the least time that their arithmetic could take."""
    count = sized(500)
    rows, (a, b, out) = sessions(count), np.random.default_rng(0).normal(size=(3, 1500, 1500))
    # Petrov's (54) and (55), as a count of multiplications.
    each = SEGMENTS * (EACH + S) * (2 * S + L + G) ** 2 + L * (L + G) ** 2
    limit = Work(
        lambda _: np.matmul(a, b, out=out),
        calls=len(a) ** 3 / ((count * each + G**3) / 2),
        check=lambda product: require_close(product[0], a[0] @ b),
    )
    plain = solving(rows)
    yield relative("the solution", plain, "Petrov's operation count at the rate of dgemm", limit)
    yield relative("with every `std`", solving_with_std(rows), "the solution alone", plain)
    yield relative('with `method="qr"`', solving(rows, "qr"), "the default method", plain)


@race("costs")
def mostly_zero() -> Table:
    """What skipping zeros gains, with 3 parameters a station and two stations to a row."""
    for stations in map(sized, (10, 20, 30, 50, 100)):
        rows, rng = groups(8, 3 * stations, 3, 4000), np.random.default_rng(stations)
        pair = np.argsort(rng.random((len(rows["y"]), stations)), axis=1) < 2
        sparse = rows | {"A_local": rows["A_local"] * np.repeat(pair, 3, axis=1)}
        yield relative(
            f"{stations} stations, no zeros", solving(rows), "two a row", solving(sparse)
        )


@race("costs")
def multigroup_growth() -> Table:
    """The time and memory of ten times the groups, segments or rows, with every std."""
    for more, make in (
        ("groups", lambda k: sessions(sized(20) * k)),
        ("segments", lambda k: sessions(1, segments=sized(500) * k)),
        ("rows", lambda k: groups(20, L, G, sized(2000) * k)),
    ):
        yield tenfold(more, solving_with_std(make(1)), solving_with_std(make(10)))


@race("costs")
def streaming() -> Table:
    """The peak memory of a whole process that adds sessions one by one, and reads std."""
    if not Path("/proc/self/status").exists():
        raise NotImplementedError("it needs Linux")
    # Unlike ru_maxrss, VmHWM does not count the process that this one was forked from.
    code = (
        "from benchmarks.multigroup import require_std, stream\n"
        f"fit = stream({sized(500)})\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])\n"
        "require_std(fit)"
    )
    peak = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[1])
    yield {"work": f"{sized(500)} sessions", "peak, MB": int(peak) * 1024e-6}
