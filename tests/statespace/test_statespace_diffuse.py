"""Diffuse starts whose first observations say little, or the same thing."""

import contextlib

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from oracle import Fit
from scipy.linalg import block_diag

import sqrtfilt as sf

NAN, INF = np.nan, np.inf


def regression(X):
    return sf.StateSpace(F=1, H=X[:, None], Q=0, R=1, x0=0, P0=INF)


def seasonal(periods, **rest):
    """A level, and a rotating pair of states for each period."""
    angles = 2 * np.pi / np.array(periods)
    blocks = [[[c, s], [-s, c]] for c, s in zip(np.cos(angles), np.sin(angles), strict=True)]
    return sf.StateSpace(F=block_diag(1, *blocks), H=[1] + [1, 0] * len(blocks), R=1, x0=0, **rest)


def designs():
    t = np.arange(800.0)
    angles = 2 * np.pi * np.outer(t, np.arange(1, 11)) / 365.25
    yield pytest.param(np.c_[t**0, t, np.cos(angles), np.sin(angles)], id="slow harmonics")
    yield pytest.param(np.exp(-(((t[:, None] - t[::80]) / 40) ** 2)), id="bumps")


@pytest.mark.parametrize("X", [*designs()])
def test_a_regression_is_as_accurate_as_qr(rng, X):
    y = X.sum(axis=1) + rng.normal(size=len(X))
    s, fit = regression(X).smooth(y), Fit(X, y)
    assert_allclose((s.x - fit.x) / s.std, 0, atol=1e-9)
    assert_allclose(s.std**2 / fit.P.diagonal(), 1, rtol=1e-11)
    terms = (len(X) - X.shape[1]) * np.log(2 * np.pi) + np.sum((y - X @ fit.x) ** 2)
    assert s.loglike == pytest.approx((np.linalg.slogdet(fit.P)[1] - terms) / 2, abs=1e-8)


def test_a_regressor_with_a_huge_offset(rng):
    t, y = np.arange(40.0), rng.normal(size=40)
    s = regression(np.c_[t**0, 1.7e12 + t]).smooth(y)
    assert_allclose(s.x[:, 1], np.polyfit(t, y, 1)[0], atol=1e-5)


def test_collinear_shares_leave_the_rest_determined(rng):
    for _ in range(100):
        shares, y = rng.dirichlet([1, 1, 1], 50), rng.normal(size=50)
        X = np.c_[np.ones(50), shares, 1990 + np.arange(50), rng.normal(size=50)]
        x = regression(X).smooth(y).x
        assert np.isnan(x[:, :4]).all()
        assert_allclose(x[:, 4:] - Fit(X[:, 1:], y).x[3:], 0, atol=1e-9)


@pytest.mark.parametrize(
    ("periods", "Q", "unknown"),
    [
        (365.25 / np.arange(1, 11), 0, 0),
        (365.25 / np.arange(1, 11), 1e-6, 0),
        ([24, 168, 84, 24], 1e-4, 4),
    ],
)
def test_seasonals_are_the_limit_of_a_vague_prior(rng, periods, Q, unknown):
    y = 10 + rng.normal(size=800)
    s, vague = (seasonal(periods, Q=Q, P0=P0).smooth(y) for P0 in (INF, 1e10))
    known = vague.std < 1e3
    assert np.array_equal(~np.isnan(s.x), known) and (~known[0]).sum() == unknown
    assert_allclose([s.x[known], s.std[known]], [vague.x[known], vague.std[known]], atol=1e-6)
    rank = len(known[0]) - unknown // 2
    assert s.loglike == pytest.approx(vague.loglike + rank / 2 * np.log(2e10 * np.pi), abs=1e-6)


@pytest.mark.parametrize("gap", [60, 400])
def test_a_leading_gap_changes_nothing(gap):
    space = sf.StateSpace(F=[[1, 1], [0, 0.5]], H=[1, 0], Q=1, R=1, x0=0, P0=INF)
    y = [1, 2.1, 2.9, 4.2, 5, 5.8]
    late, s = space.smooth([NAN] * gap + y), space.smooth(y)
    assert_allclose([late.x[gap:], late.std[gap:]], [s.x, s.std], rtol=1e-12)
    assert space.loglike([NAN] * gap) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("growth", [1.02, 1.5, 30])
def test_an_unstable_mode_with_no_noise(rng, growth):
    """The third state is first seen late, so it is still diffuse when the mode takes off."""
    T = np.array([[1, 2, 0], [-1, 1, 0], [0, 0, 1]])
    H = np.c_[np.ones(3000), np.zeros(3000), np.arange(3000) > 2500][:, None]
    model = {"F": T @ np.diag([growth, 1, 1]) @ np.linalg.inv(T), "H": H, "Q": 0, "R": 1, "x0": 1}
    y = rng.normal(size=3000)
    s, vague = (sf.StateSpace(**model, P0=P0).smooth(y) for P0 in (INF, 1e9))
    assert_allclose([s.x, s.std], [vague.x, vague.std], atol=1e-7)


def test_an_exact_observation_leaves_no_trace_of_a_vague_prior():
    y = [1, 2.1, 2.9, 4.2]
    space = sf.StateSpace(F=1, H=1, Q=1e-4, R=0, x0=0, P0=1e28)
    assert_allclose(space.filter(y).x[:, 0], y)


def test_a_shared_frequency_leaves_the_rest_determined(rng):
    space, y = seasonal([12, 6, 12 / 3, 4 * (1 + 2e-16)], Q=1e-4, P0=INF), rng.normal(size=20_000)
    for r in (space.filter(y), space.smooth(y)):
        assert (np.isnan(r.x[20:]) == (np.arange(9) >= 5)).all()


def test_directions_that_merge_count_in_the_likelihood():
    space = sf.StateSpace(F=[[3, 4], [0, 0]], H=[1, 0], Q=1, R=1, x0=0, P0=INF)
    assert space.loglike([NAN, 2]) == pytest.approx(-np.log(5))


@pytest.mark.parametrize("F", [0.5, 1, 2])
def test_a_state_may_stay_diffuse_for_long(F):
    y = np.append(np.full(3000, NAN), [1, 3])
    space = sf.StateSpace(F=[1, F], H=[0, 1], Q=[1, 0], R=1, x0=0, P0=INF)
    r, last = space.filter(y), F * (1 + 3 * F) / (1 + F * F)
    assert np.isnan(r.x[:, 0]).all() and np.isinf(r.std[:3000]).all()
    assert r.x[-1, 1] == pytest.approx(last)
    if F >= 1:
        assert space.smooth(y).x[-1, 1] == pytest.approx(last)
    else:
        with pytest.raises(ValueError, match="too large"):
            space.smooth(y)


@pytest.mark.parametrize("F", [0.7, 1.2])
def test_what_is_never_seen_stays_unknown(F):
    space = sf.StateSpace(F=F, H=[0.6, 0.8], Q=1, R=1, x0=0, P0=INF)
    for call in (space.filter, space.smooth):
        assert np.isnan(call(np.sin(np.arange(1000))).x).all()


def test_a_redundant_constant_leaves_the_forecast_determined():
    F = [[1, 1, 0, 0], [0, 0.6, 1, 0], [0, 0, 0, 0], [0, 0, 0, 1]]
    model = {"F": F, "H": [1, 1, 0, 1], "G": [0, 1, 0.5, 0], "Q": 1, "R": 0, "x0": 0}
    for count in range(5, 200, 7):
        r, fixed = (
            sf.StateSpace(**model, P0=[INF, 1, 1, last]).filter(np.sin(np.arange(count)))
            for last in (INF, 0)
        )
        assert_allclose(r.x[:, 1:3], fixed.x[:, 1:3], atol=1e-12)
        assert_allclose(r.forecast(4).y, fixed.forecast(4).y, atol=1e-12)


@pytest.mark.parametrize("P0", [1, INF])
def test_an_exact_zero_may_repeat(rng, P0):
    H = [[1, 1], [0, 1], [0, 3]]
    space = sf.StateSpace(F=1, H=H, Q=[1, 0], R=[1, 0, 0], x0=0, P0=[P0, 1])
    for _ in range(20):
        assert_allclose(space.smooth(rng.normal(size=(4, 1)) * [1, 0, 0]).x[:, 1], 0, atol=1e-15)


def daily_harmonics(count):
    turns = [2 * np.pi * (k + 1) / 365.25 for k in range(count)]
    blocks = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in turns]
    F = scipy.linalg.block_diag([[1, 1], [0, 1]], *blocks)
    return sf.StateSpace(F, [1, 0] * (count + 1), 1e-3, 1.0)


def test_each_step_of_slow_harmonics(rng):
    y = rng.normal(size=200)
    result = daily_harmonics(2).filter(y)
    z, later = result.standardized_innovation[:, 0], slice(6, None)
    assert np.isnan(z).sum() == 6 and result.loglike_steps.sum() == pytest.approx(result.loglike)
    variance = result.innovation_covariance[later, 0, 0]
    np.testing.assert_allclose(z[later], result.innovation[later, 0] / variance**0.5, atol=1e-6)
    expected = -(np.log(2 * np.pi * variance) + z[later] ** 2) / 2
    np.testing.assert_allclose(
        result.to_frame("loglike_steps")[later].squeeze(), expected, atol=1e-6
    )

    result = daily_harmonics(6).filter(y)
    with pytest.warns(sf.AccuracyWarning, match="barely tell"):
        assert result.loglike_steps.sum() == pytest.approx(result.loglike)


@pytest.mark.parametrize(("Q", "R"), [(1, 1e-12), (1e-30, 1), (1, 1e-10), (1, 1e-8), (1, 0)])
def test_coefficients_of_regressors_that_start_tiny_are_right_or_loud(Q, R, rng):
    t = np.arange(36.0)
    H = np.c_[t**0, np.exp(t - 30), 1 / (1 + np.exp(36 - 2 * t)), t**0]
    model = sf.StateSpace([1, 1, 1, 0.5], H[:, None], Q, R, G=[0, 0, 0, 1], stationary=3)
    with contextlib.suppress(*[sf.AccuracyWarning] * (0 < min(Q, R) < 1e-9)):
        x = model.smooth(H.sum(1) + rng.normal(size=36)).x
        np.testing.assert_allclose(x[0, :3], x[-1, :3], 1e-6)
