"""Muellerschoen's experiments: reordering 499 parameters and a right-hand column."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

import sqrtfilt as sf

from .duel import Side, _Duel, best_times, optional
from .filters import require_close

N = 499
# The blocks that move to the end, counted from 1.
CASES = ["random", "1-10", "167-176", "334-343", "1-100", "167-266", "334-433"]


def order_of(case: str, n: int = N) -> np.ndarray:
    if case == "random":
        return np.random.default_rng(1988).permutation(n)
    first, last = map(int, case.split("-"))
    return np.r_[: first - 1, last:n, first - 1 : last]


def random_triangle(n: int) -> np.ndarray:
    rows = np.random.default_rng(n).normal(size=(2 * n, n))
    return np.linalg.cholesky(rows.T @ rows).T


def by_lapack(rows: np.ndarray, order: np.ndarray, expected: np.ndarray) -> Side:
    """Reorders the columns of a dense matrix into a work array, and factors it there."""
    lapack = optional("scipy.linalg.lapack")
    columns, scratch = np.ascontiguousarray(rows.T), np.empty(rows.shape)
    size = int(lapack.dgeqrf_lwork(*rows.shape)[0])

    def run() -> None:
        np.take(columns, order, axis=0, out=scratch, mode="clip")
        lapack.dgeqrf(scratch.T, lwork=size, overwrite_a=True)

    def check() -> None:
        require_close(np.triu(scratch.T).T @ np.triu(scratch.T), expected)

    return Side(lambda: None, run, check)


def by_kernel(
    start: np.ndarray, kernel: Callable[[np.ndarray], None], check: Callable[[np.ndarray], None]
) -> Side:
    packed = start.copy()
    return Side(lambda: np.copyto(packed, start), lambda: kernel(packed), lambda: check(packed))


def by_filter(fresh: Any, order: np.ndarray, check: Callable[[np.ndarray], None]) -> Side:
    filters = []

    def reset() -> None:
        filters[:] = [fresh.copy()]

    return Side(reset, lambda: filters[0].permute(order), lambda: check(filters[0]))


class _Table(_Duel):
    param_names: ClassVar[list[str]] = ["moved"]
    params: ClassVar[list[list[Any]]] = [CASES]
    ratios: ClassVar[list[float]]
    others: dict[str, Side]

    def target(self, case: str) -> float:
        return self.ratios[CASES.index(case)]

    def ratio_of(self, other: str) -> float:
        peer, ours = best_times(self.peer, self.others[other])
        return peer / ours

    def track_cyclic(self, case: str) -> float:
        return self.ratio_of("cyclic")

    track_cyclic.unit = "peer's time / ours"


class P1Information(_Table):
    """SRIFilter.permute, beside LAPACK QR"""

    ratios: ClassVar[list[float]] = [1.1, 12.8, 23.1, 65.7, 1.9, 4.1, 24.8]

    def setup(self, case: str) -> None:
        R, order = random_triangle(N + 1), order_of(case)
        moved = R[:, np.r_[order, N]]
        expected = moved.T @ moved

        def check(packed: np.ndarray, layout: Any = "row") -> None:
            require_close(sf.unpack(packed, layout).T @ sf.unpack(packed, layout), expected)

        def kernel(layout: Any, method: Any) -> Side:
            return by_kernel(
                sf.pack(R, layout),
                lambda r: sf.kernels.permute(r, order, layout=layout, method=method),
                lambda r: check(r, layout),
            )

        self.peer = by_lapack(R, np.r_[order, N], expected)
        self.ours = by_filter(
            sf.SRIFilter.from_packed(sf.pack(R)), order, lambda f: check(f.packed)
        )
        self.others = {
            "cyclic": kernel("row", "cyclic"),
            "cyclic, by columns": kernel("column", "cyclic"),
            "auto, by columns": kernel("column", "auto"),
        }

    def track_cyclic_by_columns(self, case: str) -> float:
        return self.ratio_of("cyclic, by columns")

    def track_auto_by_columns(self, case: str) -> float:
        return self.ratio_of("auto, by columns")

    track_cyclic_by_columns.unit = track_auto_by_columns.unit = "peer's time / ours"


class P2Covariance(_Table):
    """UDFilter.permute, beside LAPACK QR"""

    ratios: ClassVar[list[float]] = [1.9, 23.4, 25.8, 41.6, 2.9, 3.6, 13.3]

    def setup(self, case: str) -> None:
        S, x, order = random_triangle(N), np.arange(1.0, N + 1), order_of(case)
        expected = S[order] @ S[order].T
        fresh = sf.SRCFilter.from_packed(sf.pack(S, "column"), x).to_ud()

        def check(f: sf.UDFilter) -> None:
            require_close(f.P, expected)
            require_close(f.x, x[order])

        # The peer factors the mirror image of S, and is not charged for changing form.
        self.peer = by_lapack(S.T[::-1], order[::-1].copy(), expected[::-1, ::-1])
        self.ours = by_filter(fresh, order, check)
        cyclic = by_kernel(
            np.r_[fresh.packed, x, 0],
            lambda ud: sf.kernels.ud_permute(ud, order, method="cyclic"),
            lambda ud: check(sf.UDFilter.from_packed(ud[: -N - 1], ud[-N - 1 : -1])),
        )
        self.others = {"cyclic": cyclic}
