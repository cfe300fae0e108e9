"""Exact constraints, singular and varying priors, correlated rows, `to_sri` and `postfit`."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from awkward import refused
from multigroup_oracle import CASES, Dense, random_call
from oracle import assert_close, covariance

import sqrtfilt as sf


def any_variance(rng, n):
    """A matrix of any rank, or a diagonal one with zeros and infinities."""
    if rng.random() < 0.5:
        return np.diag(rng.choice([0, 0.5, 2, np.inf], n))
    root = rng.integers(-2, 3, (n, rng.integers(n + 1))).astype(float)
    return root @ root.T


def with_any_priors(rng, call, groups, segments):
    counts = {"local": groups, "segment": groups * segments, "step": groups * (segments - 1)}
    for key, block in (("local", "A_local"), ("segment", "A_segment"), ("step", "A_segment")):
        if block in call and rng.random() < 0.7:
            stack = np.array([any_variance(rng, call[block].shape[1]) for _ in range(counts[key])])
            call[f"{key}_variance"] = stack if rng.random() < 0.5 else stack[0]
    return call


def solved(g, calls, method, variance=np.inf):
    problem = sf.Multigroup(g, global_variance=variance, method=method)
    for call in calls:
        problem.add(**call)
    return problem


@pytest.mark.parametrize("case", CASES)
def test_any_priors_and_constraints(elimination, case):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        g, size = rng.integers(1, 6), tuple(rng.integers(1, 4, 2))
        call = random_call(rng, case, g, [3, 1, 2], size)
        calls = [with_any_priors(rng, call, 3, 3 + ("3" in case))]
        variance = any_variance(rng, g) if seed % 2 else np.inf
        if seed % 4 == 0:
            C = rng.normal(size=(k := rng.integers(1, g + 1), g))
            calls.append({"y": rng.normal(size=k), "A_global": C, "weights": np.inf})
        problem, dense = solved(g, calls, elimination, variance), Dense(g, calls, variance)
        dense.check_constrained(fit := problem.solve())
        dense.check_constrained(pickle.loads(pickle.dumps(problem)).solve())
        dense.check_constrained(pickle.loads(pickle.dumps(fit)))

        H, (x, P, _, _) = dense.design(len(call["y"])), dense.constrained()
        found, fitted = fit.postfit(**call), np.einsum("ij,jk,ik->i", H, P, H)
        assert_close(1 + found.leverage, 1 + fitted * call["weights"], condition=3e3)
        w = (call["y"] - H @ x) / np.sqrt(1 / call["weights"] - fitted)
        assert_close(found.standardized, w, condition=3e3)


def test_what_a_prior_fixes_is_exactly_zero(elimination):
    call = random_call(np.random.default_rng(0), "B1B3D", 2, [0])
    zero = {"local_variance": [0, 1], "segment_variance": [np.inf, 0]}
    fit = sf.multigroup_lstsq(**call, **zero, global_variance=[0, np.inf], method=elimination)
    fixed = [0, fit.local_index(0)[0], *fit.segment_index(0)[:, 1]]
    assert not fit.x[fixed].any() and not fit.std[fixed].any()
    assert np.count_nonzero(fit.std) == len(fit.x) - len(fixed)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("missing", [False, True])
def test_correlated_rows(elimination, case, missing):
    rng = np.random.default_rng(1)
    call = random_call(rng, case, 3, [0, 1], rows=18)
    order = np.lexsort([call.get("segment", call["group"]), call["group"]])
    call = {key: value[order] for key, value in call.items()}
    call["weights"] = np.array([covariance(rng, 3, 10) for _ in order[::3]])
    if missing:
        call["y"][[0, 3, 4, 5, 10]] = np.nan
    fit, dense = sf.multigroup_lstsq(**call, method=elimination), Dense(3, [call])
    dense.check(fit, 3e3)
    if not missing:
        H, W = dense.design(len(order)), scipy.linalg.block_diag(*call["weights"])
        C, found = H @ dense.constrained()[1] @ H.T, fit.postfit(**call)
        assert_close(found.leverage, np.diag(C @ W), condition=3e3)
        w = W @ found.residual / np.sqrt(np.diag(W - W @ C @ W))
        assert_close(found.standardized, w, condition=3e3)


def levelling(method):
    """Differences of four heights, with an offset for each day. Their mean is undetermined."""
    rng = np.random.default_rng(2)
    ends = np.array([rng.choice(4, 2, replace=False) for _ in range(30)])
    call = {"y": rng.normal(size=30), "A_global": np.tile([1.0, -1], (30, 1)), "columns": ends}
    call |= {"A_local": np.ones(30), "group": np.arange(30) % 3}
    return solved(4, [call], method), call


def test_the_datum_of_a_free_network(elimination):
    problem, call = levelling(elimination)
    datum = {"y": [8], "A_global": np.ones((1, 4)), "weights": np.inf}
    dense, f = Dense(4, [call, datum]), problem.to_sri()
    x, P, chi2, dof = dense.constrained()
    held = f.constrained(np.ones(4), 8)
    assert_close([*held.x, held.chi2], [*x[:4], chi2], condition=300)
    assert_close(held.P, P[:4, :4], condition=300)
    assert (f.rank, f.nobs - f.rank) == (3, dof)

    problem.add(**datum)
    dense.check_constrained(problem.solve())
    problem.add([16], A_global=np.full((1, 4), 2), weights=np.inf)
    dense.check_constrained(problem.solve())
    with refused(problem, ValueError, "contradict"):
        problem.add([9], A_global=np.ones((1, 4)), weights=np.inf)
    with refused(problem, sf.NotPositiveDefiniteError, "exact constraints"):
        problem.to_sri()


def test_a_variance_component_falls_to_zero(elimination):
    """The groups' means agree better than their noise explains."""
    y, group = np.random.default_rng(3).normal(size=(20, 5)), np.arange(100) // 5
    y = (y - 0.9 * y.mean(axis=1, keepdims=True)).ravel()

    def deviance(variance):
        rows = {"A_global": np.ones(100), "A_local": np.full(100, variance**0.5), "group": group}
        fit = sf.multigroup_lstsq(y, **rows, local_variance=1, method=elimination)
        return fit.chi2 - fit.logdet

    def by_prior(variance):
        rows = {"A_global": np.ones(100), "A_local": np.ones(100), "group": group}
        fit = sf.multigroup_lstsq(y, **rows, local_variance=variance, method=elimination)
        return fit.chi2 - fit.logdet + 20 * np.log(variance or 1)

    for variance in (0, 1e-9, 0.3):
        assert_close(by_prior(variance), deviance(variance), condition=1e3)
    best = scipy.optimize.minimize(lambda v: by_prior(v[0]), [1.0], bounds=[(0, None)])
    assert best.x[0] == 0


@pytest.mark.parametrize("b", range(2, 12))
def test_singular_weights_are_refused(b):
    D, problem = np.diff(np.eye(b), axis=0), sf.Multigroup(1)
    with refused(problem, sf.NotPositiveDefiniteError, "weights is singular"):
        problem.add(np.arange(b), A_global=np.ones(b), weights=D.T @ np.linalg.solve(D @ D.T, D))
    problem.add([1, 5], A_global=[1, 1], weights=np.diag([1, 0]))
    assert (*problem.solve().x, problem.solve().dof) == (1, 0)


def test_a_tenth_of_a_millimetre_contradicts_at_the_radius_of_the_earth():
    problem, x = sf.Multigroup(2), np.array([6378137.1, 6378100.7])
    problem.add([*x, x[0] - x[1]], A_global=[[1, 0], [0, 1], [1, -1]], weights=np.inf)
    with refused(problem, sf.NotPositiveDefiniteError, "contradicts"):
        problem.add([36.4001], A_global=[[1, -1]], weights=np.inf)
    f, H = sf.SRIFilter.empty(2), [[1, 0], [0, 1], [1, -1]]
    assert_close(f.constrained(H, [*x, 36.4]).x, x)
    with pytest.warns(sf.AccuracyWarning, match=r"y\[2\] differs by 0.001"):
        f.constrained(H, [*x, 36.401])


def test_many_globals_in_any_order_with_exact_rows(elimination):
    """So many groups touch so few parameters that `std` comes from blocks of the covariance."""
    rng, names = np.random.default_rng(4), np.array([f"p{j}" for j in range(260)])
    problem = sf.Multigroup(global_variance=2, method=elimination)
    for day in range(60):
        call = random_call(rng, "B1B3D", 20, [day], (4, 6), 12, 14)
        alone = sf.Multigroup(global_variance=2, method=elimination)
        zeros = {"local_variance": [1, 0, 2, np.inf], "step_variance": [0, 1, 1, 1, 1, 1]}
        alone.add(**call, **zeros, columns=rng.choice(names, 20, replace=False))
        problem.merge(alone)
    problem.add([1, 2], A_global=[[1, 0], [1, 1]], columns=problem.names[5:7], weights=np.inf)
    fit = problem.solve()
    each = fit.covariance(np.arange(len(fit.x))[:, None]).ravel()
    assert_close(fit.std**2, each, condition=300)
    assert not fit.std[fit.local_index()[:, 1]].any() and fit.std[5:7].max() < 1e-15
