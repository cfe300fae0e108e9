"""What a multigroup problem accepts, what it refuses, and how it stops."""

import copy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from awkward import forms, interrupted, refused, unchanged
from multigroup_oracle import Dense, random_call
from oracle import assert_close

import sqrtfilt as sf
from sqrtfilt._inputs import limits

GOOD = {
    "y": [1, 2, 3, 4],
    "A_global": np.eye(4, 2),
    "A_local": [1, 2, 1, 0],
    "group": "new",
    "A_segment": [1, 1, 1, 1],
    "A_next": [1, 0, 1, 2],
    "segment": [0, 0, 1, 1],
}
SPARSE = scipy.sparse.csr_array([[1, 0], [0, 0], [0, np.nan], [1, 1]])


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"y": [1, 2, 3]}, ValueError, "A_global has 4 rows, but y has 3"),
        ({"y": [[1, 2, 3, 4]]}, ValueError, "y must be a vector"),
        ({"y": [1, np.inf, 3, 4]}, ValueError, r"y\[1\] is inf"),
        ({"A_local": [1]}, ValueError, "A_local has 1 rows"),
        ({"A_local": [1, 1, np.nan, 1]}, ValueError, r"A_local\[2, 0\] is nan"),
        ({"A_next": [np.inf, 1, 1, 1], "y": [np.nan, 1, 1, 1]}, ValueError, r"A_next\[0, 0\]"),
        ({"A_segment": [np.inf, 1, 1, 1], "weights": 0}, ValueError, r"A_segment\[0, 0\]"),
        ({"A_global": SPARSE}, ValueError, "A_global has nan in row 2"),
        ({"A_global": SPARSE.toarray()}, ValueError, r"A_global\[2, 1\]"),
        ({"A_global": SPARSE[:3]}, ValueError, "A_global has 3 rows"),
        ({"A_global": SPARSE * 1j}, TypeError, "A_global"),
        ({"A_global": np.ones(4)}, ValueError, "1 columns for 2 global"),
        ({"A_global": np.full((4, 2), 1e300), "weights": 1e300}, ValueError, "too large"),
        ({"A_local": SPARSE}, TypeError, "A_local must be dense"),
        ({"A_next": np.ones((4, 2))}, ValueError, "A_next has 2 columns"),
        ({"A_segment": None}, ValueError, "A_next needs A_segment"),
        ({"A_global": None, "columns": [0]}, ValueError, "no A_global"),
        ({"columns": [0, 2]}, ValueError, r"columns\[1\] is 2"),
        ({"columns": [-1, 0]}, ValueError, r"columns\[0\] is -1"),
        ({"columns": [0, 1, 0, 1]}, ValueError, r"columns must have shape \(2,\) or \(4, 2\)"),
        ({"columns": [True, False]}, TypeError, "columns must hold integers"),
        ({"weights": [1, 1, -1, 1]}, ValueError, r"weights\[2\] is -1"),
        ({"weights": np.inf}, ValueError, "only a row with A_global alone can be exact"),
        ({"weights": [1, 1]}, ValueError, "weights has 2 rows"),
        ({"weights": np.eye(4)}, ValueError, "straddles two values of segment"),
        ({"group": ["new", "old", "new", "new"]}, ValueError, "already has group 'old'"),
        ({"group": None}, ValueError, "already has group None"),
        ({"group": ["a", "b"]}, ValueError, "group has 2 rows"),
        ({"group": ["a", 1, "a", 1]}, TypeError, "only integers, only strings or only dates"),
        ({"group": pd.Series(["a", None, "a", "b"])}, ValueError, "every row needs a label"),
        ({"group": [1, 1, np.nan, 2]}, ValueError, r"group\[2\] is nan"),
        ({"group": [1, 1.5, 1, 2]}, ValueError, r"group\[1\] is 1.5"),
        ({"group": np.ma.masked_equal([1, 1, 2, 2], 2)}, ValueError, "masked"),
        ({"segment": None}, ValueError, "needs `segment`"),
        ({"segment": [0, -1, 0, 0]}, ValueError, r"segment\[1\] is -1"),
        ({"segment": [0, 0, 0, 1_700_000_000]}, ValueError, r"segment\[3\] is 1700000000"),
        ({"segment": [0, 0, 0, 10**30]}, ValueError, r"segment\[3\]"),
        ({"segment": [0, 0.5, 0, 0]}, ValueError, r"segment\[1\] is 0.5"),
        ({"segment": np.zeros(4, "M8[s]")}, TypeError, "segment must hold integers"),
        ({"n_segments": 1}, ValueError, r"segment\[2\] is 1, but n_segments is 1"),
        ({"n_segments": 2}, ValueError, r"segment\[2\] is 1, but A_next"),
        ({"n_segments": 10**30}, ValueError, "the limit is 10,000,000"),
        ({"local_variance": -1}, ValueError, "local_variance is -1"),
        ({"step_variance": np.nan}, ValueError, "step_variance is nan"),
        ({"segment_variance": [1, 1]}, ValueError, "segment_variance must be a scalar"),
        ({"A_local": None, "local_variance": 1}, ValueError, "local_variance is given"),
        (
            {"A_local": np.eye(4, 2), "local_variance": [[1, 2], [2, 1]]},
            sf.NotPositiveDefiniteError,
            "local_variance",
        ),
    ],
)
def test_bad_rows(elimination, change, error, words):
    problem = sf.Multigroup(2, method=elimination)
    problem.add(**GOOD | {"group": "old"})
    problem.add(**GOOD | {"group": None})
    with refused(problem, error, words):
        problem.add(**GOOD | change)
    problem.add(**GOOD)


def test_other_bad_arguments(monkeypatch):
    for call, words in [
        (lambda: sf.Multigroup(-1), "n_global"),
        (lambda: sf.Multigroup(100_001), "100,001"),
        (lambda: sf.Multigroup(1, method="lu"), "method"),
        (lambda: sf.Multigroup(2, global_variance=[[1, 0], [0.5, 1]]), "global_variance"),
        (lambda: sf.Multigroup(1).solve("skip"), "on_singular"),
        (lambda: sf.Multigroup(1).add([1]), "at least one"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    monkeypatch.setattr(limits, "memory_limit", lambda: 1e9)
    with pytest.raises(MemoryError, match="1,000 groups with 9,000,000,000 segments"):
        ones = np.ones(1000)
        sf.multigroup_lstsq(
            ones, A_segment=ones, segment=0, group=range(1000), n_segments=9 * 10**6
        )


def test_any_array_serves(rng):
    call = {key: np.round(3 * a) for key, a in random_call(rng, "B1B3D", 2, [0, 1]).items()}
    call["segment"], call["columns"] = call["segment"] // 3, np.array([1, 0])
    expected = sf.multigroup_lstsq(**call)
    for key, value in call.items():
        for kind, array in forms(value):
            with unchanged(array):
                fit = sf.multigroup_lstsq(**call | {key: array})
            assert np.array_equal(fit.x, expected.x) and fit.groups == (0, 3), (key, kind)


def test_labels(rng):
    call = random_call(rng, "B1D", 1, [0, 1, 2])
    names, x = np.array(["a", "b", "c"])[call["group"]], sf.multigroup_lstsq(**call).x
    kinds = [names, names.tolist(), list(names), pd.Series(names), pd.Categorical(names, [*"cbad"])]
    for group in kinds:
        fit = sf.multigroup_lstsq(**call | {"group": group})
        assert fit.groups == ("a", "b", "c") and {*map(type, fit.groups)} == {str}
        assert np.array_equal(fit.x, x) and fit.local_index(np.str_("b")).tolist() == [3, 4]
    huge = [2**70 + int(k) for k in call["group"]]
    assert sf.multigroup_lstsq(**call | {"group": huge}).groups == (2**70, 2**70 + 1, 2**70 + 2)


def test_pandas_rows_are_matched_by_their_index(rng):
    call = random_call(rng, "B1B1D", 2, [0, 1])
    tables = {key: (pd.Series if a.ndim == 1 else pd.DataFrame)(a) for key, a in call.items()}
    shuffled = {key: table.sample(frac=1, random_state=len(key)) for key, table in tables.items()}
    Dense(2, [call]).check(sf.multigroup_lstsq(**shuffled))


def test_a_sparse_matrix_needs_no_scipy_import():
    code = "import sys, sqrtfilt; sqrtfilt.multigroup_lstsq([1], A_global=[1]); print(*sys.modules)"
    assert "scipy" not in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_a_damaged_state_is_refused(rng):
    problem = sf.Multigroup(2)
    problem.add(**random_call(rng, "B1B3D", 2, [0, 1]))
    for original in (problem, problem.solve()):
        for key in ("segments", "spans", "columns", "size"):
            state = copy.deepcopy(original.__getstate__())
            state["parts"][0][key] += 1
            with pytest.raises(ValueError, match="inconsistent"):
                type(original).__new__(type(original)).__setstate__(state)


@pytest.mark.parametrize("call", ["add", "solve", "std", "covariance"])
def test_a_signal_stops_a_long_call(rng, elimination, call):
    g = 2500
    problem = sf.Multigroup(g, global_variance=1, method=elimination)
    rows = {"y": np.ones(800), "A_global": rng.normal(size=(800, g)), "A_local": np.ones(800)}
    problem.add(rows["y"][:9], A_global=rows["A_global"][:9])
    if call == "solve":
        problem.add(**rows)
    fit = problem.solve() if call in ("std", "covariance") else None
    actions = {
        "add": lambda: problem.add(**rows),
        "solve": problem.solve,
        "std": lambda: fit.std,
        "covariance": lambda: fit.covariance(slice(None)),
    }

    with unchanged(problem), interrupted():
        actions[call]()
    if call == "std":
        assert_close(fit.std[:2] ** 2, fit.covariance([0, 1]).diagonal())


def test_linear_spline(rng):
    knots = np.sort(rng.normal(size=9))
    t, values = np.r_[knots, rng.uniform(knots[0], knots[-1], 50)], rng.normal(size=9)
    segment, w0, w1 = sf.linear_spline(t, knots)
    assert segment[:9].tolist() == [*range(8), 7] and (w0[:8] == 1).all() and w1[8] == 1
    assert_close(w0 * values[segment] + w1 * values[segment + 1], np.interp(t, knots, values))
    assert sf.linear_spline(0, [-1.5e308, 1.5e308]) == (0, 0.5, 0.5)
    for t, knots, words in [
        ([0, 3], [0, 1, 2], r"t\[1\] is 3.0, but the knots run from 0.0 to 2.0"),
        ([np.nan], [0, 1], r"t\[0\] is nan"),
        ([0], [0, 1, 1], r"knots\[2\]"),
        ([0], [0, np.inf], r"knots\[1\]"),
        ([0], [0], "two or more"),
    ]:
        with pytest.raises(ValueError, match=words):
            sf.linear_spline(t, knots)


def test_a_spline_in_nanoseconds():
    start = 1_700_000_000 * 10**9
    assert sf.linear_spline(start + 50, [start, start + 1000]) == (0, 0.95, 0.05)
    with pytest.raises(ValueError, match=f"t is {start - 50}, but the knots run from {start} "):
        sf.linear_spline(start - 50, [start, start + 1000])


def test_messages_name_the_argument():
    problem = sf.Multigroup(1)
    for words, call in {
        r"group\[1\] is nan": lambda: problem.add([1, 2], A_local=[1, 1], group=["a", np.nan]),
        "must not be negative": lambda: problem.add([1], A_segment=[1], segment=-1),
        "no A_segment": lambda: problem.add([1], A_local=[1], step_variance=1),
        "itself": lambda: problem.merge(problem),
        "^i is a mask": lambda: sf.multigroup_lstsq([1], A_local=[1]).covariance([True, True]),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()
