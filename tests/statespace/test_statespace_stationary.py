"""The stationary start."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import sqrtfilt as sf


def start(model, m=1):
    result = model.filter(np.full((1, m), np.nan))
    return result.x[..., 0, :], result.P[..., 0, :, :]


def exact_variance(coefficients):
    """Of an autoregression with unit noise, by stepping down through its partial correlations."""
    phi, variance = [Fraction(c) for c in coefficients], Fraction(1)
    while phi:
        last = phi.pop()
        variance /= 1 - last**2
        phi = [(a + last * b) / (1 - last**2) for a, b in zip(phi, phi[::-1], strict=True)]
    return float(variance)


@pytest.mark.parametrize(
    "roots", [[0.99] * 4, [0.999] * 3, [1 - 1e-10], [-0.99] * 5, [0.999j, -0.999j] * 2, [0.5] * 20]
)
@pytest.mark.parametrize("transposed", [False, True])
def test_roots_near_the_unit_circle(roots, transposed):
    phi, first = -np.poly(roots)[1:].real, np.eye(len(roots))[0]
    F = np.vstack([phi, np.eye(len(phi))[:-1]])
    model = sf.StateSpace(F.T if transposed else F, first, 1.0, 0.0, G=first, stationary=True)
    assert start(model)[1][0, 0] == pytest.approx(exact_variance(phi), rel=1e-7)


@pytest.mark.parametrize("n", [1, 2, 5, 8, 9, 40])
@pytest.mark.parametrize("given", [np.asarray, np.ndarray.tolist])
def test_some_states_beside_the_others(n, given, rng):
    which = rng.random(n + 3) < 0.7
    which[rng.integers(n)] = True
    F, G = rng.normal(size=(n + 3, n + 3)), rng.normal(size=(n + 3, 2))
    offset, block = rng.normal(size=n + 3), np.ix_(which, which)
    F[np.ix_(which, ~which)] = 0
    F[block] *= 0.9 / abs(np.linalg.eigvals(F[block])).max()
    x, P = rng.normal(size=n + 3), np.eye(n + 3) + 1
    x0, P0 = x.copy(), P.copy()
    if given is not np.asarray:
        x0[which] = P0[which] = P0[:, which] = np.nan
    H = np.ones(n + 3)
    model = sf.StateSpace(given(F), H, 2, 1, x0, P0, G=G, state_offset=offset, stationary=which)
    x[which] = np.linalg.solve(np.eye(which.sum()) - F[block], offset[which])
    P[which] = P[:, which] = 0
    P[block] = scipy.linalg.solve_discrete_lyapunov(F[block], 2 * G[which] @ G[which].T)
    for found, expected in zip(start(model), (x, P), strict=True):
        assert_allclose(found, expected, 1e-9, 1e-10)


def test_units_change_nothing(rng):
    F, units = rng.normal(size=(3, 3)) / 3, np.array([2.0**-200, 1, 2.0**200])
    plain = start(sf.StateSpace(F, np.ones(3), 1, 1, stationary=True))[1]
    model = sf.StateSpace(units[:, None] * F / units, 1 / units, units**2, 1, stationary=True)
    assert_allclose(start(model)[1] / np.outer(units, units), plain)


def test_the_first_step_of_each_series(dtype):
    F = np.array([[0.5, 9], [0.75, 9]]).reshape(2, 2, 1, 1)
    model = sf.StateSpace(F, 1, 21, 1, state_offset=1, stationary=True, dtype=dtype)
    result = model.filter(np.full(3, np.nan))
    assert_allclose(result.x[:, 0, 0], [2, 4])
    assert_allclose(result.P[:, 0, 0, 0], [28, 48], 1e-6)


@pytest.mark.parametrize("which", ["cycle", ["cycle"], 1, -1, [False, True], slice(1, 2)])
def test_ways_to_choose_states(which):
    F = pd.Series({"level": 1, "cycle": 0.5})
    x, P = start(sf.StateSpace(F, [1, 1], 3, 1, stationary=which))
    assert_array_equal(x, [np.nan, 0])
    assert_allclose(P.diagonal(), [np.inf, 4])


@pytest.mark.parametrize(
    "F", [1.0, -1.0, 1.5, 1e200, [[0.6, 0.8], [-0.8, 0.6]], [[1.3, -0.3], [1, 0]]]
)
@pytest.mark.parametrize("Q", [1.0, 0.0])
def test_states_that_are_not_stable(F, Q):
    with pytest.raises(ValueError, match="not stable"):
        sf.StateSpace(np.array(F), np.ones(np.shape(F)[:1]), Q, 1.0, stationary=True)


def test_other_mistakes():
    with pytest.raises(ValueError, match="state 1 cannot.*by state 0"):
        sf.StateSpace([[1, 0], [1, 0.5]], [1, 1], 1, 1, stationary=1)
    with pytest.raises(ValueError, match="of series 1"):
        sf.StateSpace(np.reshape([0.5, 2], (2, 1, 1, 1)), 1, 1, 1, stationary=True)
    with pytest.raises(ValueError, match="first step"):
        sf.StateSpace(np.zeros((0, 1, 1)), 1, 1, 1, stationary=True)
    with pytest.raises((ValueError, IndexError), match="stationary"):
        sf.StateSpace(0.5, 1, 1, 1, stationary=[3])
    with pytest.raises(ValueError, match="x0"):
        sf.StateSpace(0.5, [1, 1], 1, 1, np.nan, stationary=0)


@pytest.mark.parametrize("seed", range(40))
def test_arrays_that_are_already_right_give_the_model_that_lists_do(seed):
    rng = np.random.default_rng(seed)
    n, m, q = rng.integers(1, 4, 3)

    def covariance(k, *extremes):
        root, variances = rng.normal(size=(k, k)), rng.choice([0.0, 2.0, *extremes], k)
        return [np.array(3.0), variances, np.diag(variances), root @ root.T][rng.integers(4)]

    given = {"F": covariance(n) / 99, "H": rng.normal(size=(n, m)).T, "R": covariance(m)}
    given |= {"x0": rng.normal(size=n), "P0": covariance(n, np.inf), "Q": covariance(n)}
    if seed % 2:
        given |= {"G": rng.normal(size=(n, q)), "Q": covariance(q), "obs_offset": np.array(1.0)}
    stationary = [None, True][seed % 3 == 0]
    plain = sf.StateSpace(**given, stationary=stationary)._model
    assert "correlated" in vars(plain)
    lists = sf.StateSpace(**{k: v.tolist() for k, v in given.items()}, stationary=stationary)._model
    for name, value in vars(plain).items():
        assert_array_equal(value, getattr(lists, name), name, strict=isinstance(value, np.ndarray))


def test_a_cycle_that_only_float32_has_damped_is_not_stable():
    with pytest.raises(ValueError, match="stable"):
        sf.StateSpace(np.float32([[0.28, -0.96], [0.96, 0.28]]), [1, 0], 1, 1, stationary=True)
    model = sf.StateSpace(np.float32([[0.9999]]), 1, 1, 1, stationary=True)
    assert model.filter([np.nan]).P[0, 0, 0] == pytest.approx(5000, rel=1e-3)
