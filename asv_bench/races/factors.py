"""Cholesky factors, beside hyhound, LAPACK and rotations that Numba compiles."""

from dataclasses import replace
from typing import Any

import numpy as np
from benchmarks import factors, filters
from benchmarks.factors import MOVES, PARAMETERS, Changes, Reordering
from benchmarks.work import Work, calling, changing, optional, require_close

import sqrtfilt as sf

from .timing import Row, Table, best_times, compiled, peak_bytes, race, sized, versus


def hyhound(changes: Changes) -> Work:
    """In place and in its own order. It destroys the rows, and is not charged for copies."""
    peer = optional("hyhound._hyhound_avx2" if sf.build_info()["isa"] == "avx2" else "hyhound")
    call = getattr(peer, f"{changes.call}_cholesky_inplace")

    def run(state: tuple[np.ndarray, list[np.ndarray]]) -> np.ndarray:
        L, blocks = state
        for block in blocks:
            call(L, block)
        return L.T

    def start() -> tuple[np.ndarray, list[np.ndarray]]:
        return changes.R.copy().T, [block.T for block in changes.rows.copy()]

    return Work(run, start, changes.calls, changes.check)


def beside_hyhound(call: str, n: int, k: int, dtype: str = "float64") -> Row:
    n, k = sized(n), k if k == 1 else sized(k)
    changes = Changes(n, k, call, dtype)
    work, case = ("one row", f"n = {n}") if k == 1 else ("a block", f"n = {n}, {k} rows")
    return versus(f"`{call}`, {work}", case, changes.cholesky(), "hyhound", hyhound(changes))


@race("kernels")
def updates() -> Table:
    """Rows into and out of a factor, beside hyhound."""
    one_row = [(n, 1) for n in (8, 32, 128, 500, 1000)]
    for shape in [*one_row, (4000, 1), (64, 8), (256, 32), (1000, 32), (200, 1000)]:
        yield beside_hyhound("update", *shape)
    for shape in [*one_row, (256, 32), (1000, 32)]:
        yield beside_hyhound("downdate", *shape)
    changes = Changes(n := sized(500), 1)
    for triangle in "upper", "lower":
        for order in "CF":
            case, ours = f"n = {n}, {triangle}, {order} order", changes.cholupdate(triangle, order)
            yield versus("`cholupdate`", case, ours, "hyhound", hyhound(changes))


@race("kernels")
def updates_float32() -> Table:
    """Updates with both sides in single precision."""
    for shape in (32, 1), (500, 1), (64, 8), (256, 32), (1000, 32):
        yield beside_hyhound("update", *shape, "float32")


def reorder_and_qr(rows: np.ndarray, order: np.ndarray) -> Work:
    """Reorder the columns of a dense matrix into a work array, and factor it there."""
    lapack = optional("scipy.linalg.lapack")
    columns, scratch = np.ascontiguousarray(rows.T), np.empty(rows.shape)
    size, moved = int(lapack.dgeqrf_lwork(*rows.shape)[0]), rows[:, order]

    def run() -> np.ndarray:
        np.take(columns, order, axis=0, out=scratch, mode="clip")
        return lapack.dgeqrf(scratch.T, lwork=size, overwrite_a=True)[0]

    return calling(run, check=lambda R: require_close(np.triu(R).T @ np.triu(R), moved.T @ moved))


def ud_cyclic(S: np.ndarray, order: np.ndarray) -> Work:
    n = len(S)
    x = np.arange(1.0, n + 1)
    packed = np.r_[sf.SRCFilter.from_packed(sf.pack(S, "column"), x).to_ud().packed, x, 0]

    def check(ud: np.ndarray) -> None:
        f = sf.UDFilter.from_packed(ud[: -n - 1], ud[-n - 1 : -1])
        require_close(f.P, S[order] @ S[order].T)
        require_close(f.x, x[order])

    work = changing(packed.copy, lambda ud: sf.kernels.ud_permute(ud, order, method="cyclic"))
    return replace(work, check=check)


KERNELS = [("row", "cyclic"), ("column", "cyclic"), ("column", "auto")]


@race("kernels")
def permutations() -> Table:
    """Muellerschoen's experiments, beside reordering and LAPACK's QR."""
    n, heads = sized(PARAMETERS), ['`"cyclic"`', '`"cyclic"`, by columns', '`"auto"`, by columns']
    for form in "SRIFilter", "UDFilter":
        for move in MOVES:
            problem, S = Reordering(move, n), factors.random_triangle(n)
            if form == "SRIFilter":
                peer = reorder_and_qr(problem.R, problem.columns)
                kernels = [problem.kernel(*kind) for kind in KERNELS]
            else:  # The peer factors the mirror image of S, and is not charged for changing form.
                peer = reorder_and_qr(S.T[::-1], problem.order[::-1].copy())
                kernels = [ud_cyclic(S, problem.order)]
            ours = filters.reordering(form, move, n)
            row = versus(f"`{form}.permute`", move, ours, "LAPACK QR", peer)
            theirs, *times = best_times(peer, *kernels)
            ratios = {head: theirs / time for head, time in zip(heads, times, strict=False)}
            yield row | dict.fromkeys(heads, "") | ratios


@race("jobs")
def reordering() -> Table:
    """Permuting a packed factor by cyclic shifts, and in the column layout."""
    for layout, method in KERNELS:
        for move in "random", "1-10", "1-100":
            problem = Reordering(move, sized(PARAMETERS))
            peer = reorder_and_qr(problem.R, problem.columns)
            work = f'`"{method}"`, {layout} layout'
            yield versus(work, move, problem.kernel(layout, method), "LAPACK QR", peer)


def lapack_whole(call: str, n: int, calls: int) -> Work:
    lapack = optional("scipy.linalg.lapack")
    A, B = factors.positive_definite(n), factors.right_sides(n, 100)
    R = lapack.dpotrf(A)[0]
    routines = {
        "factor": lambda: lapack.dpotrf(A)[0],
        "inverse": lambda: lapack.dpotri(R)[0],
        "solve": lambda: lapack.dpotrs(R, B)[0],
    }
    return calling(routines[call], calls)


def lapack_bordering(n: int, calls: int) -> Work:
    lapack, column = optional("scipy.linalg.lapack"), factors.new_column(n)
    R = lapack.dpotrf(np.eye(n) + 0.1)[0]

    def run() -> tuple[np.ndarray, np.ndarray]:
        wider, r = np.empty((n + 1, n + 1), order="F"), lapack.dtrtrs(R, column[:n], trans=1)[0]
        wider[:n, :n], wider[:n, n], wider[n, n] = R, r, (column[n] - r @ r) ** 0.5
        return wider, wider[:n, :n].copy("F")

    return calling(run, calls, answer=lambda both: np.triu(both[0]))


@race("jobs")
def triangles() -> Table:
    """Factoring, inverting, solving and bordering, beside LAPACK."""
    names = {"factor": "`Cholesky(A)`", "inverse": "`inverse`", "solve": "`solve`, 100 columns"}
    for call, work in names.items():
        for n in map(sized, (100, 2000, 4000)):
            ours = factors.whole(call, n)
            yield versus(work, f"n = {n}", ours, "LAPACK", lapack_whole(call, n, ours.calls))
    for n in map(sized, (64, 500)):
        peer = lapack_bordering(n, (ours := factors.bordering(n)).calls)
        yield versus("`insert` and `delete` at the end", f"n = {n}", ours, "LAPACK", peer)


def rotate_in(R: np.ndarray, rows: np.ndarray) -> np.ndarray:
    n = rows.shape[1]
    w = np.empty(n)
    for b in range(len(R)):
        for j in range(n):
            w[j] = rows[b, j]
        for i in range(n):
            r = np.sqrt(R[b, i, i] ** 2 + w[i] ** 2)
            c, s, R[b, i, i] = R[b, i, i] / r, w[i] / r, r
            for j in range(i + 1, n):
                R[b, i, j], w[j] = c * R[b, i, j] + s * w[j], c * w[j] - s * R[b, i, j]
    return R


def one_row_each(count: int, n: int, loop: Any) -> tuple[Work, Work]:
    rows = np.random.default_rng(n).normal(size=(count, n))

    start = np.tile(np.eye(n), (count, 1, 1)).copy
    ours = Work(lambda R: sf.cholupdate(R, rows, overwrite=True), start)
    return ours, Work(lambda R: loop(R, rows), start)


@race("jobs")
def many_factors() -> Table:
    """One row into each of many small factors, beside Givens rotations in Numba."""
    count, loop = sized(10_000), compiled(rotate_in, fastmath=True)
    for n in 4, 8, 16:
        ours, peer = one_row_each(count, n, loop)
        yield versus(f"a row into each of {count:,} factors", f"n = {n}", ours, "Numba", peer)


@race("costs")
def scratch() -> Table:
    """The scratch of a change to a large factor, as a share of the triangle."""
    rng, n = np.random.default_rng(0), sized(4000)
    rows, order = rng.normal(size=(1000, n)), rng.permutation(n)
    triangle_bytes = rows.itemsize * n * (n + 1) // 2
    for change, step in (
        ("one row", lambda c: c.update(rows[:1])),
        ("1000 rows", lambda c: c.update(rows)),
        ("a shuffle", lambda c: c.permute(order)),
    ):
        peak = peak_bytes(changing(lambda: sf.Cholesky.from_factor(99 * np.eye(n)), step))
        yield {"change": f"{change}, n = {n}", "scratch, %": 100 * peak / triangle_bytes}
