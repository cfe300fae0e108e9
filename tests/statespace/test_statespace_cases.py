"""Series with known answers: small ones that break other smoothers, and published results."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sqrtfilt as sf

NAN, INF, EYE = np.nan, np.inf, np.eye(2)


def model(F=1, H=1, Q=0, R=1, x0=0, P0=1):
    return sf.StateSpace(F=F, H=H, Q=Q, R=R, x0=x0, P0=P0)


@pytest.mark.parametrize("call", ["filter", "smooth"])
@pytest.mark.parametrize(
    ("space", "y", "x", "P", "loglike"),
    [
        (
            model(H=[1, 0], R=4, P0=[[4, 2], [2, 3]]),
            [8],
            [4, 2],
            [[2, 1], [1, 2.5]],
            -4 - np.log(16 * np.pi) / 2,
        ),
        (
            model(H=EYE, P0=[[1, 1], [1, 2]]),
            [1, 2],
            [0.8, 1.4],
            [[0.4, 0.2], [0.2, 0.6]],
            -3.3425960226,
        ),
        (model(H=EYE, R=[[2, 1], [1, 3]]), [NAN, 4], [0, 1], [[1, 0], [0, 0.75]], -3.6120857138),
    ],
)
def test_one_update(call, space, y, x, P, loglike):
    r = getattr(space, call)([y])
    assert_allclose([r.x[0], *r.P[0]], [x, *P], atol=1e-14)
    assert r.loglike == pytest.approx(loglike, abs=1e-10)


def test_an_innovation():
    r = model(H=[1, 0], R=4, P0=[[4, 2], [2, 3]]).filter([8])
    assert_allclose([r.innovation.item(), r.innovation_covariance.item()], 8)


@pytest.mark.parametrize("call", ["filter", "smooth"])
def test_nearly_parallel_precise_observations(call):
    P = getattr(model(H=[[1, 1], [1, 1 + 1e-9]], R=1e-18), call)([[0, 0]]).P[0]
    assert_allclose(P, [[0.4, -0.4], [-0.4, 0.4]], atol=1e-5)
    assert np.array_equal(P, P.T)


def test_exact_observations_that_repeat_or_contradict():
    space = model(R=0)
    for r in (space.filter([0.5, 0.5]), space.smooth([0.5, 0.5])):
        assert (r.x == 0.5).all() and not r.P.any() and r.loglike == space.loglike([0.5])
    for call in (space.loglike, space.filter, space.smooth):
        with pytest.raises(sf.NotPositiveDefiniteError, match="at step 2"):
            call([0.5, 0.5, 0.6])


def test_noise_that_varies_through_a_gap():
    r = model(Q=np.reshape([1, 10, 100], (3, 1, 1))).filter([NAN] * 4)
    assert_allclose(r.P.ravel(), [1, 2, 12, 112])


def test_a_transition_that_varies():
    s = model(F=[[[2]], [[3]]]).smooth([NAN, NAN, 37])
    assert_allclose([s.x.ravel(), 37 * s.P.ravel()], [[6, 12, 36], [1, 4, 36]], rtol=1e-14)


def test_a_vague_prior():
    s = model(R=1e-6, P0=1e12).smooth([NAN, 1, 2, 3])
    assert_allclose([s.x.ravel() / 2, s.P.ravel() * 3e6], 1, rtol=1e-13)


@pytest.mark.parametrize("angle", [0, np.pi / 4])
def test_a_singular_prediction(angle):
    T = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    Q = T @ np.diag([1, 0]) @ T.T
    s = model(H=T @ [1, 1], Q=Q, x0=T @ [0, 5], P0=Q).smooth([6, 7])
    assert_allclose(s.x @ T, [[0.8, 5], [1.4, 5]], rtol=1e-14)
    expected = [np.diag([variance, 0]) for variance in (0.4, 0.6, 0.2)]
    assert_allclose(T.T @ np.r_[s.P, s.lag_one] @ T, expected, atol=1e-15)


def test_a_diffuse_state_and_correlated_noise():
    space, y = model(H=[[1], [1]], Q=1, R=[[2, 1], [1, 3]], P0=INF), [[NAN, NAN], [1, 4]]
    r, s = space.filter(y), space.smooth(y)
    assert_allclose([r.x.ravel(), r.P.ravel()], [[NAN, 2], [INF, 5 / 3]])
    assert_allclose([s.x.ravel(), s.P.ravel()], [[2, 2], [8 / 3, 5 / 3]])


@pytest.mark.parametrize(("P0", "loglike"), [(INF, -632.545625), (1e7, -641.585578)])
def test_the_nile(data, P0, loglike):
    y = pd.read_csv(data("statespace/nile.csv"))["volume"]
    assert model(Q=1469.1, R=15099, P0=P0).loglike(y) == pytest.approx(loglike, abs=1e-6)


def check_against_kfas(space, y, path):
    table = pd.read_csv(path)[: len(y)]
    r, s = space.filter(y), space.smooth(y)
    known = ~np.isnan(r.x)
    assert known[4:].all()
    assert_allclose(r.x[known], table.filter(like="att_").to_numpy()[known], atol=1e-10)
    assert_allclose(s.x, table.filter(like="alphahat_"), atol=1e-10)
    if "sumV" in table:
        assert_allclose(s.P.sum(axis=(1, 2)), table["sumV"], atol=1e-10)
    else:
        assert_allclose(s.P.reshape(len(y), -1), table.filter(regex="^V_"), atol=1e-10)
    assert r.loglike == pytest.approx(table["llf"][0], abs=1e-10)


def test_a_local_linear_trend_from_kfas(data):
    space = model(F=[[1, 1], [0, 1]], H=[1, 0], Q=[8.253, 2.334], R=1.993, P0=INF)
    path = data("statespace/results_exact_initial_local_linear_trend_missing_R.csv")
    check_against_kfas(space, [10.2394, NAN, 6.123123, *[1] * 7], path)


def test_an_autoregression_from_kfas(data):
    levels = pd.read_csv(data("recursive/macrodata.csv"))[["realgdp", "realcons"]].to_numpy()
    y = 400 * np.diff(np.log(levels), axis=0)[:20]
    y[:5, 0] = y[8:12] = NAN
    space = model(F=[[0.5, 0.3], [0.2, 0.4]], H=EYE, Q=[2, 3], R=0, P0=INF)
    check_against_kfas(space, y, data("statespace/results_exact_initial_var1_missing_R.csv"))


def test_clarks_trend_and_cycle(data):
    F = np.array([[1, 0, 0, 1], [0, 1.531659, -0.585422, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    Q = np.square([0.005539, 0.006164, 0, 0.000184])
    y = np.log(pd.read_csv(data("statespace/clark1987_gdp.csv"))["gdp"])
    r = model(F=F, H=[1, 1, 0, 0], Q=Q, R=0, P0=100 * F @ F.T).filter(y)
    expected = pd.read_csv(data("statespace/clark1987_states_gauss.csv"))
    assert_allclose(r.x[20:, [0, 1, 3]], expected, rtol=0, atol=5e-5)


def test_the_nile_example(monkeypatch, tmp_path, capsys):
    pytest.importorskip("statsmodels")
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(sys, "argv", ["nile.py", str(tmp_path / "nile.png")])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "nile.py"), run_name="__main__")
    assert "R = 15099, Q = 1469, log-likelihood -632.5456" in capsys.readouterr().out
    assert (tmp_path / "nile.png").read_bytes().startswith(b"\x89PNG")
