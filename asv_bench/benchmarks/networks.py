"""The problems that the multigroup benchmarks solve, and a check that needs no second solver."""

from typing import Any

import numpy as np

import sqrtfilt as sf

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


def cameras(count: int = 49, points: int = 8000) -> Rows:
    """Each point has 3 parameters, and is seen twice by each of 4 cameras, which have 9."""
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


def stream(count: int) -> sf.MultigroupFit:
    problem = sf.Multigroup(G)
    for k in range(count):
        problem.add(**sessions(1, k))
    return problem.solve()
