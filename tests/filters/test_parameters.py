"""Reordering, adding, removing and considering the parameters of a filter."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from awkward import forms, refused, unchanged
from oracle import Fit, Kalman, as_matrix, assert_close, covariance, low_rank, problem

import sqrtfilt as sf


def test_l7(form, dtype):
    f = form([0, 0, 0], np.linalg.inv([[2, 0, 1], [0, 2, 1], [1, 1, 2]]), dtype=dtype)
    assert_close(f.covariance([2, 0]), [[1, -1 / 2], [-1 / 2, 3 / 4]], dtype, 1)
    g = f.copy()
    f.marginalize(1)
    assert_close(f.P, [[3 / 4, -1 / 2], [-1 / 2, 1]], dtype, 1)
    g.fix(1)
    assert_close(g.P, [[2 / 3, -1 / 3], [-1 / 3, 2 / 3]], dtype, 1)


@pytest.mark.parametrize(("n", "k"), [(2, 1), (5, 4), (17, 3), (70, 30)])
@pytest.mark.parametrize("kind", ["scalar", "vector", "singular"])
def test_consider_against_a_dense_refit(form, rng, dtype, n, k, kind):
    H, y = problem(rng, 3 * n, n)
    which, values = rng.permutation(n)[:k], rng.normal(size=k)
    P = {"scalar": 0.3, "vector": rng.uniform(0, 1, k), "singular": low_rank(rng, k, k // 2)}[kind]
    f = sf.SRIFilter.empty(n, dtype=dtype)
    f.update(H, y)
    f = getattr(f, f"to_{form._form}")()
    with unchanged(f):
        c = f.consider(which, P, values)
    f.fix(which, values)

    kept = np.delete(H, which, axis=1)
    fit = Fit(kept, y - H[:, which] @ values)
    sensitivity = -scipy.linalg.lstsq(kept, H[:, which])[0]
    fit.check(f)
    assert f.nobs == 3 * n
    assert_close(c.x, fit.x, dtype)
    assert_close(c.P, fit.P, dtype)
    assert_close(c.sensitivity, sensitivity, dtype)
    assert_close(c.P_consider, fit.P + sensitivity @ as_matrix(P, k) @ sensitivity.T, dtype)
    assert np.array_equal(c.P_consider, c.P_consider.T)
    for array in (c.x, c.P, c.sensitivity, c.P_consider):
        assert array.dtype == dtype and not array.flags.writeable


def test_names_follow_their_parameters(form, rng):
    x, P = rng.normal(size=4), covariance(rng, 4)
    f, model = form(x, P, names=list("abcd")), Kalman(x, P)
    f.permute(["d", 0, "c", "b"])
    f.insert("c", pd.Series({"q": 2.0, "p": 1.0}), pd.Series({"q": 4, "p": 3}), names=["p", "q"])
    f.insert(6, 7, 8, names="z")
    assert f.names == tuple("dapqcbz")
    values, variances = pd.Series({"a": 0.5, "c": -1}), pd.Series({"a": 1.0, "c": 0})
    c = f.consider(["c", "a"], variances, values)
    f.fix(["c", "a"], values)
    assert_close(c.x, f.x)
    assert_close(c.P_consider, c.P + np.outer(c.sensitivity[:, 1], c.sensitivity[:, 1]))
    f.marginalize("b")
    assert f.names == tuple("dpqz")
    model.fix([0, 2], np.array([0.5, -1]))
    model.marginalize([0])
    model.insert(1, [1, 2, 7], [3, 4, 8])
    model.check(f)
    model.update([0, 0, 1, 0], 3.0)
    f.update(pd.Series({"q": 1}), 3)
    model.check(pickle.loads(pickle.dumps(f)))


def test_nothing_to_do(form):
    f = form([1, 2], [[2, 1], [1, 2]], names=["a", "b"])
    with unchanged(f):
        f.permute([0, 1])
        f.insert(1, [], [], names=[])
        f.marginalize([])
        f.fix([False, False])
    c = f.consider([], 1.0)
    assert c.sensitivity.shape == (2, 0) and np.array_equal(c.P_consider, f.P)


@pytest.mark.parametrize(
    ("method", "arguments", "error", "words"),
    [
        ("permute", ([0, 1],), ValueError, "missing 'c'"),
        ("permute", ([0, 1, "a"],), ValueError, "'a' more than once"),
        ("permute", ([0, 1, 3],), ValueError, "index 3"),
        ("permute", (["a", "b", "x"],), ValueError, "unknown name 'x'"),
        ("permute", ("abc",), TypeError, "sequence"),
        ("insert", (4, 0, 1, "d"), ValueError, "index 4"),
        ("insert", ("x", 0, 1, "d"), ValueError, "unknown name 'x'"),
        ("insert", (0, 0, 1), ValueError, "names must be given"),
        ("insert", (0, 0, 1, "b"), ValueError, "already has 'b'"),
        ("insert", (0, [0, 0], 1, ["d", "d"]), ValueError, "'d' is repeated"),
        ("insert", (0, [0, 0], 1, ["d"]), ValueError, "names has 1"),
        ("insert", (0, np.nan, 1, "d"), ValueError, "x"),
        ("insert", (0, 0, -1, "d"), ValueError, "P is -1"),
        ("insert", (0, [0, 0], [[1, 2], [2, 1]], ["d", "e"]), sf.NotPositiveDefiniteError, "P"),
        ("marginalize", ([0, 0],), ValueError, "'a' more than once"),
        ("marginalize", ("x",), ValueError, "unknown name 'x'"),
        ("marginalize", (slice(None),), ValueError, "at least one must remain"),
        ("fix", (3,), ValueError, "index 3"),
        ("fix", ([0, 1], [1, 2, 3]), ValueError, r"values must .* \(2,\)"),
        ("fix", ([0, 1], [1]), ValueError, "values must"),
        ("fix", (0, np.inf), ValueError, "values is inf"),
        ("fix", ([0, 1], pd.Series({"a": 1, "c": 2})), ValueError, "unknown label 'c'"),
        ("fix", ([0, 1, 2],), ValueError, "at least one must remain"),
        ("fix", (0, 1.7e308), ValueError, "too large"),
        ("consider", (0, np.inf), ValueError, "P is inf"),
        ("consider", ([0, 1], [1, 1, 1]), ValueError, "P must"),
        ("consider", ([0, 1], [[1, 2], [2, 1]]), sf.NotPositiveDefiniteError, "P"),
    ],
)
def test_bad_arguments(form, method, arguments, error, words):
    f = form([1, 2, 3], [[0.01, 0.02, 0], [0.02, 1, 0], [0, 0, 1]], names=["a", "b", "c"])
    with refused(f, error, words):
        getattr(f, method)(*arguments)


def test_what_a_form_cannot_hold_cannot_be_inserted(form):
    f, (held, other) = form([1], 1), (np.inf, 0) if form is sf.SRIFilter else (0, np.inf)
    with refused(f, ValueError, "SRIFilter"):
        f.insert(0, 5, other)
    with refused(f, ValueError, "have none"):
        f.insert(0, 5, 1, names=["a"])
    f.insert(-1, 5, held)
    f.update([1, 0], 5)
    assert_close(f.x, [5, 1])


def test_any_array_serves(form):
    for kind, array in forms([1, 4]):
        f = form([0], 1)
        with unchanged(array):
            f.insert(0, array, array)
            assert f.consider([0, 1], array, array).x.tolist() == [0], kind
            f.fix([1, 0], array)
        assert_close(f.chi2, 9 + 9 / 4)


def test_units_change_nothing(form, rng, dtype):
    n, reach = 12, 25 if dtype is np.float32 else 200
    x, P, units = rng.normal(size=n), covariance(rng, n), 2.0 ** rng.integers(-reach, reach, n)
    f, g = form(x, P, dtype=dtype), form(x * units, P * np.outer(units, units), dtype=dtype)
    order = rng.permutation(n)
    for h, scale in ((f, np.ones(n)), (g, units[order])):
        h.permute(order)
        h.fix([1, 7], scale[[1, 7]])
        h.marginalize([4, 8])
    units = np.delete(np.delete(units[order], [1, 7]), [4, 8])
    assert_close(g.x / units, f.x, dtype)
    assert_close(g.P / np.outer(units, units), f.P, dtype)
    assert_close(g.chi2, f.chi2, dtype)


def test_a_precise_difference_of_vague_parameters_survives(covariance_form, dtype):
    for removal in ("fix", "consider"):
        f = covariance_form([0, 0, 5], [1e20, 1e20, 0], dtype=dtype)
        f.update([1, -1, 0], 2, 1e-14)
        f.permute([1, 2, 0])
        result = f.consider(0, 0, 1) if removal == "consider" else f
        f.fix(0, 1)
        assert_close(result.x, [5, 3], dtype)
        assert_close(result.P, np.diag([0, 1e-14]), dtype)


def deficient(rng, m, n, rank):
    """Whole numbers of that rank, in which each dependent column involves few others."""
    basis = rng.integers(-4, 5, (m, rank))
    mixtures = rng.integers(-2, 3, (rank, n - rank)) * (rng.random((rank, n - rank)) < 0.4)
    return np.c_[basis, basis @ mixtures][:, rng.permutation(n)] * rng.uniform(0.5, 2, n)


def test_fixing_the_undetermined_leaves_the_right_fit(rng, dtype):
    for _ in range(60):
        n = rng.integers(2, 30)
        rank = rng.integers(1, n)
        H, y, order = deficient(rng, 3 * n + 4, n, rank), rng.normal(size=3 * n + 4), np.arange(n)
        f = sf.SRIFilter.empty(n, dtype=dtype)
        f.update(H, y)
        if rng.random() < 0.5:
            f.permute(order := rng.permutation(n))
        lacking, chi2 = f.undetermined, f.chi2
        assert len(lacking) == n - rank
        f.fix(lacking)
        kept = np.delete(H[:, order], lacking, axis=1)
        Fit(kept, y).check(f, 10 * np.linalg.cond(kept) ** 2)
        assert_close(f.chi2, chi2, dtype)


def test_the_data_need_not_determine_what_is_considered(rng):
    H, y = problem(rng, 12, 4)
    H[:, 0], H[:, 3] = 3 * H[:, 2], 0
    f = sf.SRIFilter.empty(4)
    f.update(H, y)
    c = f.consider([3, 0], [1, 2], [7, 1])
    assert_close(c.x, Fit(H[:, 1:3], y - H[:, 0]).x)
    assert_close(c.sensitivity, [[0, 0], [0, -3]])
    with refused(f, sf.RankDeficientError) as caught:
        f.consider(1, 1.0)
    assert caught.value.parameters == [2, 3]


def test_marginalizing_without_full_rank(rng, dtype):
    for _ in range(100):
        n = rng.integers(2, 12)
        H, y = deficient(rng, 3 * n, n, rng.integers(1, n)), rng.normal(size=3 * n)
        which = rng.permutation(n)[: rng.integers(1, n)]
        f = sf.SRIFilter.empty(n, dtype=dtype)
        f.update(H, y)
        f.marginalize(which)
        rank = np.linalg.matrix_rank(H) - np.linalg.matrix_rank(H[:, which])
        assert f.rank == rank
        assert_close(f.chi2, np.sum((y - H @ scipy.linalg.lstsq(H, y, 1e-10)[0]) ** 2), dtype)
        # What is left must stay undetermined, and more rows must then find the right fit.
        f.predict(1.0)
        f.permute(order := rng.permutation(f.n))
        assert f.rank == rank
        more, values = problem(rng, 2 * n, f.n)
        f.update(more[:, order], values)
        basis = scipy.linalg.orth(H[:, which], 1e-10)
        rows = np.c_[np.delete(H, which, axis=1), y]
        rows -= basis @ (basis.T @ rows)
        Fit(np.r_[rows[:, :-1], more][:, order], np.r_[rows[:, -1], values]).check(f, 1000)


def test_fixing_what_is_known_exactly(covariance_form, dtype):
    f = covariance_form([1, 2, 3], [1, 0, 1], names=["a", "b", "c"], dtype=dtype)
    with refused(f, sf.NotPositiveDefiniteError, "0.0 for parameter 'b', .* to be 2.0"):
        f.fix("b")
    assert f.consider("b", 9, 2).sensitivity.tolist() == [[0], [0]]
    f.fix("b", 2)
    assert (f.x.tolist(), f.chi2) == ([1, 3], 0)


def test_exact_constraints_survive(covariance_form, rng, dtype):
    for trial in range(100):
        n = rng.integers(3, 10)
        root = deficient(rng, 3 * n, n, rng.integers(2, n)).T
        x, P, order = rng.normal(size=n), root @ root.T / (10 * n), rng.permutation(n)
        truth = x + root @ rng.normal(size=3 * n) / (10 * n) ** 0.5
        if trial % 2:
            f = covariance_form(x, P, dtype=dtype)
        else:
            f, constraints = covariance_form(x, 1.0, dtype=dtype), scipy.linalg.null_space(root.T).T
            constraints = scipy.linalg.lu(constraints)[2]
            constraints[np.abs(constraints) < 1e-10] = 0
            f.update(constraints, constraints @ x, 0.0)
            P = scipy.linalg.orth(root) @ scipy.linalg.orth(root).T
            P[np.abs(P) < 1e-13] = 0
        f.permute(order)
        model, truth, root = Kalman(x[order], P[np.ix_(order, order)]), truth[order], root[order]
        which = np.sort(rng.permutation(n)[: rng.integers(1, n)])
        for exact in scipy.linalg.null_space(root[which].T).T[:1]:
            with refused(f, sf.NotPositiveDefiniteError):
                f.fix(which, truth[which] + exact)
        f.fix(which, truth[which])
        model.fix(which, truth[which])
        assert_close([*f.x, f.chi2, 1], [*model.x, model.chi2, 1], dtype, 1000)
        assert_close([*f.P.ravel(), 1], [*model.P.ravel(), 1], dtype, 1000)
        assert (f.std[model.P.diagonal() < 1e-12] == 0).all()


@pytest.mark.parametrize(
    ("x", "P", "H"),
    [
        ([0, -3, -3], [[3, 3, 0], [3, 7, 1], [0, 1, 10]], [[2, -2, 0], [1, -3, 0]]),
        ([-2, -2, -2], [[14, 12, 15], [12, 14, 15], [15, 15, 23]], [[2, 3, 0], [1, 2, 0]]),
        ([-2, -1, 2], [[3, -1, 0], [-1, 23, 13], [0, 13, 10]], [[1, 3, 0], [0, 1, 0]]),
        ([-1, -2, 2], [[14, 1, 3], [1, 3, 1], [3, 1, 3]], [[2, 0, 0]]),
    ],
)
def test_fixing_what_exact_observations_have_determined(covariance_form, dtype, x, P, H):
    f, model, which = covariance_form(x, P, dtype=dtype), Kalman(x, P), np.arange(len(H))
    f.update(H, np.zeros(len(H)), 0.0)
    assert not f.std[which].any()
    with refused(f, sf.NotPositiveDefiniteError):
        f.fix(which, 2.0)
    f.fix(which)
    model.fix(which, 0.0)
    model.check(f)


@pytest.mark.parametrize("start", ["observed", "prior"])
def test_precise_data_survive_beside_a_vague_prior_and_a_constraint(covariance_form, dtype, start):
    vague, R = (1e16, 1e-8) if dtype is np.float64 else (1e6, 1e-5)

    def constrained(c, h):
        if start == "prior":
            f = covariance_form(
                [0] * 3, vague * (np.eye(3) * np.dot(c, c) - np.outer(c, c)), dtype=dtype
            )
        else:
            f = covariance_form([0] * 3, vague, dtype=dtype)
            f.update(c, 0, 0.0)
        f.update(h, 0, R)
        return f

    f = constrained([1, 0, 1], [1, 1, 0])
    f.fix(1)
    assert_close(f.P / R, [[1, -1], [-1, 1]], np.float32, 1e4)
    f = constrained([1, -1, 1], [1, 1, 1])
    f.permute([1, 0, 2])
    f.fix(2)
    assert_close(f.P / R, np.full((2, 2), 1 / 4), np.float32, 1e4)


def test_a_small_singular_prior_keeps_its_variances_in_float32(rng):
    for _ in range(100):
        root = 1e-8 * deficient(rng, 20, 6, 4)
        assert_close(sf.UDFilter(root[0], root.T @ root, dtype="f4").P, root.T @ root, np.float32)


def test_a_zero_pivot_of_s_need_not_have_a_zero_column():
    f = sf.SRCFilter.from_packed([3, 4, 0], [1, 2])
    f.fix(1, 2)
    assert_close(f.std, [5])


def test_downdates_after_reordering(form, rng, dtype):
    """A pivot that shrinks by reordering has lost nothing, but earlier losses still count."""
    weak = float(np.finfo(dtype).eps) ** 0.3
    H, y = problem(rng, 30, 3)
    H[:, 2] = H[:, 0] + weak * H[:, 2]
    f = form([0, 0, 0], weak**-2, dtype=dtype)
    f.update(H, y)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        f.downdate(H[0], y[0])
        f.permute([2, 1, 0])
        f.downdate(H[1, ::-1], y[1])

    f, step = form([0, 0], 1.0, dtype=dtype), float(np.finfo(dtype).eps) ** -0.15
    f.update([[step, 0], [step**2, 0]], [0, 0])
    f.downdate([step**2, 0], 0)
    f.permute([1, 0])
    f.insert(0, 0, 1)
    with pytest.warns(sf.AccuracyWarning, match="parameter 2"):
        f.downdate([0, 0, step], 0)


def test_an_exact_fit_can_be_downdated_after_losing_a_large_parameter(rng):
    for removal in (lambda f: f.fix(0, 1e9), lambda f: f.marginalize(0)):
        for _ in range(10):
            H = rng.normal(size=(12, 3))
            H[0, 0] = 0
            f, y = sf.SRIFilter.empty(3), H @ [1e9, 1, 2]
            f.update(H, y)
            removal(f)
            f.downdate(H[0, 1:], y[0])
            assert_close(f.x, [1, 2], condition=1e9)
