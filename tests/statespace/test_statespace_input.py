"""What StateSpace accepts and refuses, and what it returns."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from awkward import forms, interrupted, unchanged
from numpy.testing import assert_allclose

import sqrtfilt as sf

GOOD = {
    "F": [[1, 1], [0, 1]],
    "H": [[1, 0], [1, 2], [0, 3]],
    "G": [[1], [2]],
    "Q": [[2]],
    "R": [[2, 1, 0], [1, 3, 0], [0, 0, 1]],
    "x0": [1, 2],
    "P0": [[4, 2], [2, 3]],
    "state_offset": [0, 1],
    "obs_offset": [1, 0, 2],
    "y": [[1, 2, 3], [2, 5, 1], [4, 4, 0], [7, 9, 2]],
}


def run(call="smooth", **change):
    arguments = {**GOOD, **change}
    y = arguments.pop("y")
    return getattr(sf.StateSpace(**arguments), call)(y)


def timed(name, step, value):
    array = np.array([GOOD[name]] * 4, float)
    array[step] = value
    return {name: array}


@pytest.mark.parametrize("argument", GOOD)
def test_awkward_arrays(argument):
    for name, value in forms(GOOD[argument]):
        with unchanged(value):
            np.testing.assert_array_equal(run(**{argument: value}, dtype=float).x, run().x, name)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"F": np.ones((2, 3))}, ValueError, r"F must have shape .*\(2, 2\).* not \(2, 3\)"),
        ({"H": np.ones((2, 3))}, ValueError, r"H must have shape .* not \(2, 3\); .*n = 2 from x0"),
        ({"Q": np.eye(2)}, ValueError, "Q must have shape .*q = 1 from G"),
        ({"R": [1, 2, 3, 4]}, ValueError, "R must have shape"),
        ({"P0": np.ones((4, 1, 2, 2))}, ValueError, "P0 must have shape"),
        ({"obs_offset": np.ones(4)}, ValueError, "obs_offset must have shape"),
        ({"x0": []}, ValueError, "x0 .* empty"),
        ({"y": np.ones((3, 4))}, ValueError, r"y must have shape \(T, 3\) .* not \(3, 4\)"),
        ({"y": [1, 2, 3]}, ValueError, "y must have shape"),
        ({"y": [[1, np.inf, 3]]}, ValueError, r"y\[0, 1\] is inf"),
        ({"F": np.ones((2, 2, 2))}, ValueError, "F varies over 2 steps.* 3 or 4 entries"),
        ({"H": np.ones((3, 3, 2))}, ValueError, "H varies over 3 steps, but y has 4"),
        (timed("F", 2, np.nan), ValueError, r"F\[2, 0, 0\] is nan"),
        (timed("Q", 1, -1), ValueError, r"Q\[1, 0, 0\] is -1"),
        (timed("R", 3, 2 - np.eye(3)), sf.NotPositiveDefiniteError, "R at step 3"),
        (timed("R", 2, np.tri(3)), ValueError, "R at step 2 .*symmetric"),
        ({"P0": [[1, 2], [2, 1]]}, sf.NotPositiveDefiniteError, "P0"),
        ({"P0": [[1, np.inf], [np.inf, 1]]}, ValueError, r"P0\[0, 1\] is inf"),
        ({"R": -np.inf}, ValueError, "R is -inf"),
        ({"R": 0, "y": np.ones((2, 4, 3))}, sf.NotPositiveDefiniteError, "step 0 of series 0"),
        ({"F": 1e200, "y": np.full((4, 3), np.nan)}, ValueError, "step 2 .*too large"),
        ({"x0": [1j, 0]}, TypeError, "x0 must hold real"),
        ({"Q": None}, TypeError, "Q must hold real"),
        ({"dtype": int}, TypeError, "dtype"),
    ],
)
def test_bad_input(change, error, words):
    with pytest.raises(error, match=words):
        run(**change)


def test_no_steps():
    r = run("filter", y=np.zeros((0, 3)))
    assert (r.P.shape, r.loglike, run(y=np.zeros((0, 3))).lag_one.shape[0]) == ((0, 2, 2), 0, 0)
    assert_allclose([r.forecast(1).x[0], *r.forecast(1).P[0]], [GOOD["x0"], *GOOD["P0"]])
    assert run(y=np.zeros((0, 4, 3))).P.shape == (0, 4, 2, 2)


def test_a_varying_model_cannot_forecast():
    with pytest.raises(ValueError, match="H varies with time"):
        run("filter", **timed("H", 0, 1)).forecast(1)


def test_what_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="1,000,000,000,000 steps"):
        run("filter").forecast(10**12)


def test_the_model_keeps_its_own_arrays():
    arguments = {name: np.array(value, float) for name, value in GOOD.items() if name != "y"}
    space = sf.StateSpace(**arguments)
    for array in arguments.values():
        array[...] = 0
    r = space.smooth(GOOD["y"])
    assert np.array_equal(r.x, run().x) and not (r.x.flags.writeable or r.P.flags.writeable)


def test_pandas():
    days, states, seen = pd.date_range("2020-01-01", periods=4, name="day"), ["a", "b"], [*"uvw"]
    H, y = pd.DataFrame(GOOD["H"], seen, states), pd.DataFrame(GOOD["y"], days, seen)
    r = run("filter", x0=pd.Series(GOOD["x0"], states), H=H[["b", "a"]], y=y[["w", "u", "v"]])
    plain = run("filter")
    pd.testing.assert_frame_equal(r.to_frame(), pd.DataFrame(plain.x, days, states))
    pd.testing.assert_frame_equal(
        r.to_frame("innovation"), pd.DataFrame(plain.innovation, days, seen)
    )
    assert r.forecast(2).to_frame("y").index.equals(pd.date_range("2020-01-05", periods=2))
    assert run(y=[GOOD["y"]] * 2).to_frame("std").index.names == ["series", "t"]
    with pytest.raises(ValueError, match="unknown label 'z'"):
        run(H=H, y=y.rename(columns={"w": "z"}))


def stored_samples():
    arguments = {name: value for name, value in GOOD.items() if name != "y"}
    space = sf.StateSpace(**{**arguments, "P0": [np.inf, 3]})
    r = space.filter(GOOD["y"])
    return space, r, space.smooth(GOOD["y"]), r.forecast(2)


def test_a_stored_model_and_its_results():
    fresh = stored_samples()
    stored = (Path(__file__).parents[1] / "stored" / "format1-statespace.pickle").read_bytes()
    for space, r, s, ahead in (pickle.loads(stored), pickle.loads(pickle.dumps(fresh))):
        assert_allclose([space.loglike(GOOD["y"]), r.loglike], fresh[1].loglike, rtol=1e-13)
        assert_allclose(r.innovation_covariance, fresh[1].innovation_covariance, rtol=1e-13)
        assert_allclose(s.lag_one, fresh[2].lag_one, rtol=1e-12)
        assert_allclose([r.forecast(2).y, ahead.y], 2 * [fresh[3].y], rtol=1e-13)


@pytest.mark.parametrize("call", ["loglike", "filter", "smooth"])
@pytest.mark.parametrize("shape", [(2000, 1), (1000, 2, 1)])
def test_ctrl_c(rng, call, shape):
    space = sf.StateSpace(1, rng.normal(size=120), 1, 1, 0, 1)
    with interrupted():
        getattr(space, call)(np.zeros(shape))


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2000", periods=30, freq="Y")[::5],
        pd.period_range("2000", periods=6, freq="2M"),
        pd.timedelta_range(0, periods=6, freq="10s"),
        pd.Index(np.arange(6) / 2, name="hour"),
        pd.RangeIndex(1990, 2002, 2),
    ],
)
def test_a_forecast_continues_a_regular_index(index):
    ahead = run("filter", y=pd.DataFrame(GOOD["y"], index[:4])).forecast(2)
    assert ahead.to_frame().index.equals(index[4:]) and ahead.to_frame().index.name == index.name


@pytest.mark.parametrize("H, R", [(1, np.ones(6)), ([[1], [1]], np.ones((6, 2)))])
def test_variances_for_each_step_get_advice(H, R):
    with pytest.raises(ValueError, match="vary with time"):
        sf.StateSpace(0.5, H, 1, R)
