"""Multigroup least squares against a dense QR."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from awkward import refused, unchanged
from multigroup_oracle import CASES, Dense, random_call, random_variance
from oracle import SIZES, assert_close, covariance, pack, unpack

import sqrtfilt as sf


def solved(g, calls, method, **options):
    problem = sf.Multigroup(g, method=method, **options)
    for call in calls:
        problem.add(**call)
    fit = problem.solve()
    Dense(g, calls, **options).check(fit)
    return fit


def test_the_elimination_kernel(rng, dtype):
    for n in SIZES:
        A, count = covariance(rng, n, 10), rng.integers(n + 1)
        A[count:, count:] -= np.eye(n - count) / 2  # the tail need not be definite
        a = pack(A).astype(dtype)
        sf.kernels.eliminate(a, count)
        head = np.linalg.solve(scipy.linalg.cholesky(A[:count, :count]).T, A[:count])
        assert_close(unpack(a), np.triu(np.r_[head, (A - head.T @ head)[count:]]), dtype, 10)


def test_what_the_elimination_kernel_refuses():
    with pytest.raises(sf.NotPositiveDefiniteError, match="row 1"):
        sf.kernels.eliminate(np.array([1.0, 3, 0, 9, 0, 1]), 2)
    with pytest.raises(ValueError, match="Schur complement is too large"):
        sf.kernels.eliminate(np.array([1, 1e200, 1]), 1)
    for a, count, words in (([1, 0, 1], 3, "count is 3"), ([1, 0, np.nan], 1, r"a\[2\]")):
        with refused(a := np.array(a, float), ValueError, words):
            sf.kernels.eliminate(a, count)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("priors", [False, True])
@pytest.mark.parametrize(
    ("g", "size"),
    [(0, (1, 1)), (1, (2, 3)), (7, (8, 4)), (22, (3, 9)), (53, (35, 2)), (5, (1, 34))],
)
def test_every_case(rng, elimination, case, priors, g, size):
    call = random_call(rng, case, g, [4, -1, 9], size, priors=priors)
    prior = random_variance(rng, g) if priors and g else np.inf
    solved(g, [call], elimination, global_variance=prior)


def test_every_width(rng, elimination):
    for g in range(1, 35):
        solved(g, [random_call(rng, "B1B3D", g, [0, 1], (g % 5 + 1, g % 3 + 1), 2)], elimination)


@pytest.mark.parametrize(("g", "locals_"), [(0, 1), (3, 2), (20, 3), (6, 9), (40, 17)])
@pytest.mark.parametrize("priors", [False, True])
def test_many_small_groups_of_unequal_sizes(rng, elimination, g, locals_, priors):
    call = random_call(rng, "B1D", g, np.arange(30), (locals_, 0), rows=120, priors=priors)
    share = np.where(np.arange(30) % 11 == 5, 1, (2 * locals_ + 2) / 120)[call["group"]]
    rank = np.argsort(np.argsort(call["group"], kind="stable")) % 120
    kept = rank < 120 * share + call["group"] % 3
    call |= {key: value[kept] for key, value in call.items() if np.shape(value)[:1] == (3600,)}
    Dense(g, [call]).check(sf.multigroup_lstsq(**call, method=elimination), 3000)


def test_streaming_calls_of_different_shapes(rng, elimination):
    for _ in range(15):
        g, calls = rng.integers(1, 12), []
        for k in range(rng.integers(1, 5)):
            columns = rng.integers(g, size=rng.integers(1, g + 2))
            labels = [f"{name}{k}" for name in "ba"[: rng.integers(1, 3)]]
            size, segments = rng.integers(1, 5, 2), rng.integers(1, 5)
            call = random_call(
                rng, rng.choice(CASES), len(columns), labels, size, segments, 30, True
            )
            call["y"][rng.random(len(call["y"])) < 0.1] = np.nan
            call["weights"][rng.random(len(call["y"])) < 0.1] = 0
            calls.append({**call, "columns": columns})
        calls.insert(0, {"y": rng.normal(size=g), "A_global": np.eye(g) + 1})
        calls.append({"y": [1.0], "A_global": [[1, -1]], "columns": [[0, g - 1]], "weights": 9.0})
        solved(g, calls, elimination)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kind", ["columns", "csr", "coo", "mapped", "zeros"])
@pytest.mark.parametrize(("g", "touched"), [(12, 5), (150, 90)])
def test_groups_that_touch_few_global_parameters(rng, elimination, case, kind, g, touched):
    call = random_call(rng, case, 3, np.arange(6), segments=2, rows=100)
    m, choices = len(call["y"]), np.array([rng.permutation(g)[:touched] for _ in range(6)])
    choices[2] = choices[1]
    call["columns"] = choices[call["group"][:, None], rng.integers(touched, size=(m, 3))]
    call["A_global"][call["group"] == 4] = 0
    if kind != "columns":
        rows, columns = np.repeat(np.arange(m), 3), call.pop("columns").ravel()
        A = scipy.sparse.coo_array((call["A_global"].ravel(), (rows, columns)), (m, g))
        call["A_global"] = {"coo": A, "zeros": A.toarray()}.get(kind, scipy.sparse.csr_matrix(A))
        if kind == "mapped":
            call["columns"] = rng.permutation(g)
    solved(g, [call], elimination, global_variance=2.0)


@pytest.mark.parametrize("order", "CF")
def test_wide_blocks_that_are_mostly_zero(rng, elimination, order):
    call = random_call(rng, "B1B3D", 2, [0, 1], (60, 40), segments=2, rows=150)
    for key in ("A_local", "A_segment", "A_next"):
        call[key] = np.asarray(call[key] * (rng.random(call[key].shape) < 0.04), order=order)
    call["y"][::7] = np.nan
    solved(2, [{**call, "local_variance": 1, "segment_variance": 1}], elimination)


def test_empty_segments_and_groups(rng, elimination):
    call = random_call(rng, "B1B3D", 2, [1, 2], segments=3)
    call["segment"] = np.array([1, 4, 5])[call["segment"]]
    fit = solved(2, [{**call, "step_variance": 0.5, "n_segments": 9}], elimination)
    assert fit.segment_index(2).shape == (9, 2)
    call["y"][call["group"] == 1] = np.nan
    solved(2, [{**call, "segment_variance": 0.5, "local_variance": 3}], elimination)

    problem, none = sf.Multigroup(1, global_variance=4, method=elimination), np.zeros((0, 2))
    assert problem.solve().std.tolist() == [2]
    problem.add([], A_local=none, group=[])
    problem.add([], A_global=[])
    problem.add([], A_local=none, group="a", local_variance=9)
    problem.add([], A_segment=none, segment=[], group="b")
    assert problem.solve().groups == ("a", "b") and problem.solve().segment_index("b").size == 0
    assert_close(problem.solve().std, [2, 3, 3])
    assert sf.Multigroup(0).solve().x.shape == (0,)


def test_a_next_may_be_zero_past_the_last_segment(elimination):
    design = {"A_segment": [1, 0.5, 1], "A_next": [0, 0.5, 0], "segment": [0, 0, 1]}
    fit = sf.multigroup_lstsq([1, 2, 3], **design, n_segments=2, method=elimination)
    assert_close(fit.x, [1, 3])
    assert_close(fit.residuals([2, 2, 2], **design), [1, 0, -1])


def test_batches_of_blocks(rng, elimination):
    fit = solved(3, [random_call(rng, "B1B3D", 3, np.arange(5), segments=6)], elimination)
    P, knots, local = fit.covariance(slice(None)), fit.segment_index(3), fit.local_index()
    assert local.shape == (5, 2) and fit.covariance(local).shape == (5, 2, 2)
    scattered = rng.integers(-len(P), len(P), (2, 3, 9))
    pairs = [(local, local), (local, fit.global_index), (knots[:-1], knots[1:]), (knots, knots[0])]
    for i, j in [
        *pairs,
        (knots, local[3]),
        (local[:, None], local),
        (scattered, scattered[0, ::-1]),
    ]:
        assert_close(fit.covariance(i, j), P[i[..., :, None], j[..., None, :]])
    assert fit.covariance(4).shape == (1, 1) and fit.covariance([], [1, 2]).shape == (0, 2)
    assert np.array_equal(fit.covariance(np.arange(len(P)) < 3), P[:3, :3])
    for i, j, words in ((len(P), None, "i is"), (0, [0.5], r"j\[0\]"), (local, knots, "broadcast")):
        with pytest.raises(ValueError, match=words):
            fit.covariance(i, j)


def test_residuals(rng):
    call = random_call(rng, "B1B3D", 3, ["x", "y", "z"])
    call["y"][5], call["columns"] = np.nan, rng.integers(4, size=call["A_global"].shape)
    fit = sf.multigroup_lstsq(**call)
    residuals = fit.residuals(**call)
    assert np.flatnonzero(np.isnan(residuals)).tolist() == [5]
    assert_close(np.nansum(call["weights"] * residuals**2), fit.chi2)
    assert fit.variance_factor == fit.chi2 / fit.dof
    some = {key: value[call["group"] == "y"] for key, value in call.items()}
    A = np.zeros((len(some["y"]), 4))
    np.add.at(A, (np.arange(len(A))[:, None], some.pop("columns")), some["A_global"])
    some |= {"group": "y", "A_global": scipy.sparse.csr_array(A)}
    np.testing.assert_allclose(fit.residuals(**some), residuals[call["group"] == "y"], atol=1e-13)
    for change, words in [
        ({"group": "w"}, "no group 'w'"),
        ({"segment": 3}, "reaches past"),
        ({"A_local": some["A_local"][:, 0]}, "A_local has 1 columns, but group 'y' has 2"),
        ({"A_local": some["A_local"] * np.inf}, r"A_local\[0, 0\]"),
    ]:
        with pytest.raises(ValueError, match=words):
            fit.residuals(**some | change)


@pytest.mark.parametrize("other_method", ["cholesky", "qr"])
def test_merging(rng, elimination, other_method):
    calls = [random_call(rng, case, 4, [k, -k]) for k, case in enumerate(CASES, 1)]
    prior = covariance(rng, 4)
    one = sf.Multigroup(4, global_variance=prior, method=elimination)
    other = sf.Multigroup(4, global_variance=prior, method=other_method)
    one.add(**calls[0])
    early = one.solve()
    other.add(**calls[1])
    other.add(**calls[2])
    with unchanged(other):
        one.merge(pickle.loads(pickle.dumps(other)))
        one.merge(sf.Multigroup(4, global_variance=prior))
        one.copy().add(**calls[3])
        one.add(**calls[3])
    Dense(4, calls, prior).check(pickle.loads(pickle.dumps(one.solve())))
    Dense(4, calls[:1], prior).check(early)
    for stranger, words in [
        (other, "already has group -2, 2"),
        (one, "itself"),
        (sf.Multigroup(4), "same global_variance"),
        (sf.Multigroup(3), "3 global parameters"),
    ]:
        with refused(one, ValueError, words):
            one.merge(stranger)


def test_threads_may_add_to_one_problem(rng, elimination):
    calls = [random_call(rng, "B1B3D", 30, [k]) for k in range(12)]
    problem = sf.Multigroup(30, method=elimination)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda call: problem.add(**call), calls))
    fit = problem.solve()
    Dense(30, [calls[k] for k in fit.groups]).check(fit)


def test_a_frame(rng):
    problem = sf.Multigroup(1)
    problem.add(**random_call(rng, "B1B1D", 1, ["a"], (1, 2), 2))
    problem.add(**random_call(rng, "B1D", 1, [7]))
    fit = problem.solve()
    frame = fit.to_frame()
    assert frame["block"].tolist() == ["global", "local", *["segment"] * 4, "local", "local"]
    assert frame["group"].tolist() == [None, *"aaaaa", 7, 7]
    assert frame["segment"].tolist() == [pd.NA, pd.NA, 0, 0, 1, 1, pd.NA, pd.NA]
    assert frame["column"].tolist() == [0, 0, 0, 1, 0, 1, 0, 1]
    assert np.array_equal(frame[["x", "std"]], np.c_[fit.x, fit.std])
    assert not (fit.x.flags.writeable or fit.std.flags.writeable)
    with pytest.raises(ValueError, match="1, 2 local parameters"):
        fit.local_index()
    with pytest.raises(ValueError, match="no group None"):
        fit.segment_index()


def test_sleepstudy(data, elimination):
    table = pd.read_csv(data("sleepstudy/sleepstudy.csv"))
    root = np.array([[0.96674177, 0], [0.01516906, 0.23090995]])
    A = table.assign(one=1)[["one", "Days"]]
    design = {
        "A_global": A,
        "A_local": A,
        "group": table["Subject"],
        "local_variance": root @ root.T,
    }
    fit = sf.multigroup_lstsq(table["Reaction"], **design, method=elimination)
    effects = pd.read_csv(data("sleepstudy/sleepstudy_ranef_lme4.csv"), index_col="Subject")
    np.testing.assert_allclose(fit.x[fit.global_index], [251.40510485, 10.46728596], atol=1e-8)
    np.testing.assert_allclose(fit.x[fit.local_index()], effects.loc[list(fit.groups)], atol=2e-6)
