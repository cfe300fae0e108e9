"""Multigroup least squares, from the rows to the solution."""

from typing import Any

import numpy as np

import sqrtfilt as sf

from .work import Peak, Timed, Work, calling, require_close

Rows = dict[str, Any]

# A session of a geodetic network: global, local and segment parameters; segments; rows in each.
G, L, S, SEGMENTS, EACH = 50, 10, 8, 24, 84


def groups(count: int, locals_: int, g: int, each: int) -> Rows:
    rng, m = np.random.default_rng(count), count * each
    return {
        "y": rng.normal(size=m),
        "A_global": rng.normal(size=(m, g)),
        "A_local": rng.normal(size=(m, locals_)),
        "group": np.arange(m) // each,
    }


def sessions(count: int, first: int = 0, segments: int = SEGMENTS) -> Rows:
    """B1B3D, with linear splines over that many intervals."""
    rng, m = np.random.default_rng(first), count * segments * EACH
    segment = np.arange(m) // EACH % segments
    partials, share = rng.random((m, S)) - 0.5, rng.random((m, 1))
    rows = {key: rng.random((m, width)) for key, width in (("A_global", G), ("A_local", L))}
    for block in rows.values():
        block -= 0.5
    return rows | {
        "y": rng.normal(size=m),
        "group": first + np.arange(m) // (segments * EACH),
        "A_segment": (1 - share) * partials,
        "A_next": share * partials,
        "segment": segment,
    }


def cameras(points: int, count: int = 49) -> Rows:
    """Each point has 3 parameters, and gives two rows to each of 4 cameras, which have 9."""
    rng = np.random.default_rng(count)
    seen = np.repeat(np.argsort(rng.random((points, count)), axis=1)[:, :4], 2)
    return groups(points, 3, 9, 8) | {"columns": 9 * seen[:, None] + np.arange(9)}


def flat_blocks(rows: Rows) -> tuple[list[tuple[np.ndarray, np.ndarray]], int]:
    """Each block, with the columns of its entries in the whole matrix; and that matrix's width."""
    A, group = rows["A_global"], rows["group"] - rows["group"][0]
    columns = rows.get("columns", np.arange(A.shape[1]))
    g, locals_ = columns.max() + 1, rows["A_local"].shape[1]
    s = rows["A_segment"].shape[1] if "A_segment" in rows else 0
    each = locals_ + s * (rows["segment"].max() + 2 if s else 0)
    starts = (g + each * group)[:, None]
    blocks = [(A, columns), (rows["A_local"], starts + np.arange(locals_))]
    if s:
        own = starts + locals_ + s * rows["segment"][:, None] + np.arange(s)
        blocks += [(rows["A_segment"], own), (rows["A_next"], own + s)]
    return blocks, g + each * (group[-1] + 1)


def require_solution(rows: Rows, x: np.ndarray) -> None:
    """The residuals of a least-squares solution are orthogonal to every column."""
    (blocks, n), residual = flat_blocks(rows), rows["y"].copy()
    gradient = np.zeros(n)
    for A, columns in blocks:
        residual -= np.einsum("ij,ij->i", A, np.broadcast_to(x[columns], A.shape))
    for A, columns in blocks:
        if columns.ndim == 1:
            gradient[columns] += residual @ A
        else:
            gradient += np.bincount(columns.ravel(), (A * residual[:, None]).ravel(), n)
    if x.shape != (n,) or not np.abs(gradient).max() < 1e-10 * np.linalg.norm(rows["y"]):
        raise AssertionError("the answer is wrong")


def solving(rows: Rows, method: Any = "cholesky", calls: int = 1) -> Work:
    return calling(
        lambda: sf.multigroup_lstsq(**rows, method=method).x,
        calls,
        check=lambda x: require_solution(rows, x),
    )


def with_std(fit: sf.MultigroupFit) -> sf.MultigroupFit:
    _ = fit.std
    return fit


def require_std(fit: sf.MultigroupFit) -> None:
    some = np.linspace(0, len(fit.x) - 1, 50).astype(int)
    require_close(fit.std[some] ** 2, fit.covariance(some).diagonal())


def solving_with_std(rows: Rows) -> Work:
    return calling(
        lambda: with_std(sf.multigroup_lstsq(**rows)),
        check=lambda fit: (require_solution(rows, fit.x), require_std(fit)),
    )


def stream(count: int) -> sf.MultigroupFit:
    """Make the sessions one by one, add them, and find every std."""
    problem = sf.Multigroup(G)
    for k in range(count):
        problem.add(**sessions(1, k))
    return with_std(problem.solve())


class Survey:
    """Sessions of 24 segments of 17 parameters, which each touch some of g global parameters.

    All have the same rows, so that a check can eliminate the segments once.
    """

    def __init__(self, g: int, count: int, touched: int = 200) -> None:
        rng, widths = np.random.default_rng(0), {"A_global": touched, "A_segment": 17, "A_next": 17}
        self.rows = {name: rng.normal(size=(960, width)) for name, width in widths.items()}
        self.rows |= {"y": rng.normal(size=960), "segment": np.arange(960) // 40}
        self.g, self.columns = g, [rng.choice(g, touched, replace=False) for _ in range(count)]
        self.problem = sf.Multigroup(g, global_variance=1.0)
        for k, columns in enumerate(self.columns):
            self.problem.add(**self.rows, columns=columns, group=k)

    def work(self, call: str) -> Work:
        """Each answer is for the global parameters. A fit keeps what it finds, so each is new."""
        solve, g = self.problem.solve, self.g

        def global_std(fit: sf.MultigroupFit) -> np.ndarray:
            require_std(fit)
            return fit.std[:g]

        return {
            "solve": calling(solve, answer=lambda fit: fit.x[:g]),
            "covariance": Work(lambda fit: fit.covariance(fit.global_index), solve, answer=np.triu),
            "std": Work(with_std, solve, answer=global_std),
        }[call]


SHAPES = {
    "tiny": lambda: groups(3, 2, 4, 8),
    "small groups": lambda: groups(5000, 3, 20, 12),
    "large groups": lambda: groups(100, 20, 100, 120),
    "splines": lambda: sessions(10),
    "cameras": lambda: cameras(1000, 20),
}


class Solve(Timed):
    param_names = ("shape", "method")
    params = ([*SHAPES], ["cholesky", "qr"])

    def setup(self, shape: str, method: str) -> None:
        self.prepare(lambda: solving(SHAPES[shape](), method, 20 if shape == "tiny" else 1))


class SolveWithStd(Timed):
    param_names = ("shape",)
    params = (["small groups", "splines"],)

    def setup(self, shape: str) -> None:
        self.prepare(lambda: solving_with_std(SHAPES[shape]()))


class ManyGlobals(Timed):
    param_names = ("call",)
    params = (["solve", "covariance", "std"],)

    def setup(self, call: str) -> None:
        self.prepare(lambda: Survey(500, 8, 100).work(call))


class Stream(Peak):
    def setup(self) -> None:
        self.prepare(lambda: calling(lambda: stream(300)))
