"""The models that people fit, beside statsmodels; and the structure that they have."""

import functools
import pickle
import runpy
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.statespace.tests.results.results_sarimax import air2_data

import sqrtfilt as sf
from sqrtfilt._statespace.results import FILTERED, SMOOTHED
from sqrtfilt._statespace.running import Run


def data(name):
    return getattr(sm.datasets, name).load_pandas().data


def seasonal(period):
    return functools.partial(
        sm.tsa.SARIMAX, order=(0, 1, 1), seasonal_order=(0, 1, 1, period), use_exact_diffuse=True
    )


def factors():
    panel = np.diff(data("fertility").loc[:, "1960":"2011"].dropna().to_numpy(float)).T[:, :130]
    panel = (panel - panel.mean(0)) / panel.std(0)
    _, s, vt = np.linalg.svd(panel, full_matrices=False)
    loadings = vt[:3].T * s[:3] / len(panel) ** 0.5
    parameters = np.r_[loadings.ravel(), 1 - (loadings**2).sum(1), 0.7 * np.eye(3).ravel()]
    return functools.partial(sm.tsa.DynamicFactor, k_factors=3, factor_order=1), panel, parameters


def growth():
    y = 100 * np.diff(np.log(data("macrodata")[["realgdp", "realcons", "realinv"]]), axis=0)
    kind = functools.partial(sm.tsa.VARMAX, order=(2, 1))
    return kind, y, kind(y).start_params


STRUCTURAL = functools.partial(sm.tsa.UnobservedComponents, use_exact_diffuse=True)
MODELS = {
    "nile": lambda: (
        functools.partial(STRUCTURAL, level="llevel"),
        data("nile").volume,
        [15099, 1469.1],
    ),
    "sunspots": lambda: (
        functools.partial(sm.tsa.SARIMAX, order=(2, 0, 1), trend="c"),
        data("sunspots").SUNACTIVITY,
        [14, 1.47, -0.755, -0.154, 270.9],
    ),
    "airline": lambda: (seasonal(12), np.log(air2_data), [-0.402, -0.557, 0.00135]),
    "weekly": lambda: (seasonal(52), data("co2").co2.iloc[-520:], [-0.55, -0.8, 0.16]),
    "structural": lambda: (
        functools.partial(STRUCTURAL, level="lltrend", seasonal=12),
        data("co2").co2.resample("MS").mean(),
        [0.02, 0.05, 4e-6, 1e-5],
    ),
    "growth": growth,
    "factors": factors,
}


def converted(peer):
    names = {"F": "transition", "H": "design", "G": "selection", "Q": "state_cov", "R": "obs_cov"}
    names["state_offset"] = "state_intercept"
    given = {
        ours: getattr(peer.ssm, theirs)[..., 0].astype(float) for ours, theirs in names.items()
    }
    diffuse = peer.ssm.initialization(model=peer.ssm)[1].diagonal() > 0
    return sf.StateSpace(**given, stationary=~diffuse), diffuse.sum()


@pytest.mark.parametrize("gaps", [False, True], ids=["whole", "gaps"])
@pytest.mark.parametrize("name", MODELS)
def test_a_real_model(name, gaps, rng):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kind, y, parameters = MODELS[name]()
        y = np.where(gaps & (rng.random(np.shape(y)) < 0.1), np.nan, y)
        peer = kind(y)
        peer.ssm.tolerance = 0  # or it would stop updating its covariance
        peer.ssm.filter_univariate = True
        peer.update(np.asarray(parameters, float))
        theirs = peer.ssm.smooth()
    model, diffuse = converted(peer)
    filtered, smoothed, known = model.filter(y), model.smooth(y), slice(theirs.nobs_diffuse, None)
    assert "root" not in filtered._arrays and "root" not in smoothed._arrays

    expected = theirs.llf + diffuse * np.log(2 * np.pi) / 2
    for loglike in (
        model.loglike(y),
        filtered.loglike,
        smoothed.loglike,
        sum(filtered.loglike_steps),
    ):
        assert loglike == pytest.approx(expected, rel=1e-9)
    assert_allclose(filtered.loglike_steps[known], theirs.llf_obs[known], 1e-7, 1e-8)
    z = (theirs.forecasts_error / theirs.forecasts_error_cov.diagonal().T.clip(1e-300) ** 0.5).T
    missing = np.isnan(y).reshape(z.shape)
    assert_array_equal(np.isnan(filtered.standardized_innovation[known]), missing[known])
    complete = ~missing.any(1) & (np.arange(len(y)) >= known.start)  # statsmodels reorders the rest
    assert_allclose(filtered.standardized_innovation[complete], z[complete], 1e-7, 1e-8)
    for ours, x, P, steps in (
        (filtered, theirs.filtered_state.T, theirs.filtered_state_cov.T, known),
        (smoothed, theirs.smoothed_state.T, theirs.smoothed_state_cov.T, slice(None)),
    ):
        assert_allclose(ours.x[steps], x[steps], 1e-7, 1e-8 * abs(x).max())
        size = 1e-7 * theirs.predicted_state_cov[..., -1].max()
        assert_allclose(ours.std[known] ** 2, P.diagonal(0, 1, 2)[known], 1e-6, size)
        assert_allclose(ours.P[known], P[known], 1e-6, size)
        assert_allclose(ours.std**2, ours.P.diagonal(0, 1, 2), 1e-9, 1e-5 * size)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("n", [1, 2, 7, 8, 9, 16, 17, 33])
def test_triangularising_late_gives_what_the_general_steps_do(n, correlated, rng):
    for m, q in (1, 1), (2, 3), (2 * n + 3, n):
        F = np.eye(n, k=-1) + np.outer(np.eye(n)[0], rng.uniform(-1, 1, n) / n)
        R = np.diag(rng.uniform(0.5, 2, m)) + 0.3 * correlated
        P0 = np.where(np.arange(n) < 2, np.inf, 1.0)
        given = {
            "G": rng.normal(size=(n, q)),
            "state_offset": rng.normal(size=n),
            "obs_offset": 2.0,
        }
        model = sf.StateSpace(F, rng.normal(size=(m, n)), 1.0, R, 0.0, P0, **given)
        y = rng.normal(size=(60, m))
        y[20:40][rng.random((20, m)) < 0.3] = np.nan
        assert_both_ways_agree(model, y, 1e-8)


def assert_both_ways_agree(model, y, tolerance=1e-7):
    """Returns how many of the two results were found by triangularising late."""
    late = 0
    for call, names in (model.filter, FILTERED), (model.smooth, SMOOTHED):
        found = call(y)._arrays
        general = Run(model._model, y[None], names, False, whole=True).out
        late += "root" not in found
        for name in general.keys() & found.keys():
            assert_allclose(found[name], general[name], tolerance, tolerance, err_msg=name)
    return late


@pytest.mark.parametrize("seed", range(60))
def test_gaps_in_the_diffuse_start_of_a_seasonal_model(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([5, 8, 13])
    F, H, Q = np.eye(n, k=-1), np.eye(n)[0] + np.eye(n)[2], np.zeros(n)
    F[:3] = 0
    F[0, :2], F[1, 1], F[2, 2:] = 1, 1, -1
    Q[:3] = 10 ** rng.uniform(-6, 0, 3)
    y = np.where(rng.random((70, 1)) < 0.2, np.nan, rng.normal(size=(70, 1)))
    assert assert_both_ways_agree(sf.StateSpace(F, H, Q, [0.02, 1.0, 0.0][seed % 3]), y)


def test_a_result_keeps_its_own_observations(rng):
    model, y = sf.StateSpace(np.eye(9, k=1), np.ones(9), 1.0, 1.0, 0.0, 1.0), rng.normal(size=30)
    y[7] = np.nan
    expected, results = (model.filter(y), model.smooth(y)), (model.filter(y), model.smooth(y))
    wanted = [expected[0].innovation, expected[0].loglike_steps, expected[1].lag_one]
    y[:] = 0
    for filtered, smoothed in results, pickle.loads(pickle.dumps(results)):
        found = filtered.innovation, filtered.loglike_steps, smoothed.lag_one
        for ours, theirs in zip(found, wanted, strict=True):
            assert_array_equal(ours, theirs)


def test_steps_that_are_diffuse_missing_or_known():
    result = sf.StateSpace(1, [[1], [1]], 4, 0).filter([[1, 1], [np.nan, np.nan], [-3, -3]])
    assert_allclose(result.standardized_innovation[2, 0], -4 / 8**0.5)
    assert np.isnan(result.standardized_innovation).sum() == 5
    assert_allclose(result.loglike_steps, [0, 0, -1 - np.log(16 * np.pi) / 2])


def test_steps_of_a_batch_and_as_a_table(rng, dtype):
    model, y = sf.StateSpace(0.5, [[1], [2]], 1, 1, 0, 1, dtype=dtype), rng.normal(size=(9, 5, 2))
    result = model.filter(y)
    assert_allclose(result.loglike_steps.sum(1), result.loglike)
    assert_array_equal(
        result.standardized_innovation[3], model.filter(y[3]).standardized_innovation
    )
    assert result.standardized_innovation.dtype == dtype
    assert result.to_frame("standardized_innovation").shape == (45, 2)
    assert model.filter(y[0, :0]).loglike_steps.shape == (0,)


def test_steps_of_a_result_in_an_earlier_format(rng):
    for P0 in 1, np.inf:
        result = sf.StateSpace(0.5, [[1], [2]], 1, 1, 0, P0, obs_offset=3).filter(
            rng.random((5, 2))
        )
        state, old = result.__getstate__(), sf.FilteredStates.__new__(sf.FilteredStates)
        del state["y"]
        old.__setstate__(state | {"version": 5, "innovation": result.innovation[None]})
        assert_array_equal(old.innovation, result.innovation)
        if P0 == 1:
            assert_allclose(old.loglike_steps, result.loglike_steps)
    with pytest.raises(ValueError, match="earlier release.*filter them again"):
        old.loglike_steps  # noqa: B018


def test_variances_that_vary_need_three_axes():
    with pytest.raises(ValueError, match=r"variances that vary.*np\.eye\(2\)"):
        sf.StateSpace(1, [[1], [1]], 1, np.ones((5, 2)))


def test_the_sarima_example(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(sys, "argv", ["sarima.py", str(tmp_path / "sarima.png"), "--compare"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "sarima.py"), run_name="__main__")
    lines = [line for line in capsys.readouterr().out.splitlines() if "log-likelihood" in line]
    ours, theirs = (float(line.split("log-likelihood")[1].split()[0]) for line in lines)
    assert ours == pytest.approx(theirs, abs=2e-3)
    assert (tmp_path / "sarima.png").read_bytes().startswith(b"\x89PNG")


def test_format_6_opens():
    path = Path(__file__).parents[1] / "stored" / "format6.pickle"
    model, filtered, smoothed = pickle.loads(path.read_bytes())
    y = [1, np.nan, 4, 2]
    assert_allclose(filtered.P_predicted[0, 1, 1], 4)
    for name in "innovation", "loglike_steps", "standardized_innovation", "P":
        assert_allclose(getattr(filtered, name), getattr(model.filter(y), name), atol=1e-14)
    assert_allclose(smoothed.lag_one, model.smooth(y).lag_one)
