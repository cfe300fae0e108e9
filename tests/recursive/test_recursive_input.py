"""What recursive_lstsq accepts and refuses, and what it returns."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from awkward import forms, interrupted, unchanged

import sqrtfilt as sf

GOOD = {
    "A": [[1, 0], [1, 1], [1, 3], [1, 4], [1, 7]],
    "y": [1, 3, 2, 7, 9],
    "weights": [1, 2, 1, 3, 1],
    "window": [0, 0, 0, 1, 3],
}


@pytest.mark.parametrize("argument", GOOD)
def test_awkward_arrays(argument):
    expected = sf.recursive_lstsq(**GOOD)
    for name, value in forms(GOOD[argument]):
        with unchanged(value):
            r = sf.recursive_lstsq(**{**GOOD, argument: value}, dtype=float)
        np.testing.assert_array_equal(r.x, expected.x, name)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"y": [1, 2]}, ValueError, "y has 2 rows, but A has 5"),
        ({"y": np.ones((5, 1, 1))}, ValueError, "y must have shape"),
        ({"A": np.ones((5, 1, 1))}, ValueError, "A must have shape"),
        ({"A": np.ones((5, 0))}, ValueError, "at least 1"),
        ({"A": [1, 2, np.nan, -np.inf, 5]}, ValueError, r"A\[3, 0\] is -inf"),
        ({"y": [1, np.inf, 3, 4, 5]}, ValueError, r"y\[1\] is inf"),
        ({"y": [1j] * 5}, TypeError, "y must hold real"),
        ({"weights": [1, 1]}, ValueError, "weights has 2 rows"),
        ({"weights": [1, 1, -1, 1, 1]}, ValueError, r"weights\[2\] is -1"),
        ({"weights": [1, np.nan, 1, 1, 1]}, ValueError, r"weights\[1\] is nan"),
        ({"weights": np.inf}, ValueError, "weights is inf"),
        ({"window": 0}, ValueError, "window must be at least 1"),
        ({"window": 2.5}, ValueError, "window is 2.5"),
        ({"window": True}, TypeError, "window must hold integers"),
        ({"window": "3D"}, TypeError, "window must hold integers"),
        ({"window": [0, 0, 1]}, ValueError, "window has 3 rows"),
        ({"window": [0, 1, 0, 1, 1]}, ValueError, r"window\[2\] is 0.*not decrease"),
        ({"window": [0, 2, 2, 2, 2]}, ValueError, r"window\[1\] is 2.*after its row"),
        ({"window": [-1, 0, 0, 0, 0]}, ValueError, r"window\[0\] is -1"),
        *(({"forgetting": v}, ValueError, "forgetting") for v in (0, -1, 1.01, np.nan, [0.5, 0.5])),
        ({"std": "no"}, TypeError, "std must be True or False"),
        ({"dtype": int}, TypeError, "dtype"),
    ],
)
def test_bad_input(change, error, words):
    with pytest.raises(error, match=words):
        sf.recursive_lstsq(**{**GOOD, **change})


def test_results_that_cannot_fit_are_refused():
    with pytest.raises(MemoryError, match="1,000,000,000,000 rows"):
        sf.recursive_lstsq(*np.broadcast_to(1.0, (2, 10**12)))


@pytest.mark.parametrize("window", [None, 1, 10**30, np.zeros(0, int)])
def test_no_rows(window):
    r = sf.recursive_lstsq(np.zeros((0, 3)), [], window=window, std=True)
    assert r.x.shape == r.stderr.shape == (0, 3) and r.rank.shape == (0,)


def test_rows_before_the_first_full_window():
    r = sf.recursive_lstsq([1, 1, 1], [2, 4, 9], window=5)
    assert np.isnan([r.x[:, 0], r.chi2, r.prediction]).all() and r.nobs.tolist() == [1, 2, 3]
    r = sf.recursive_lstsq([1, 1, 1], [2, 4, 9], window=5, expanding=True)
    np.testing.assert_allclose([r.x[:, 0], r.prediction], [[2, 3, 5], [np.nan, 2, 3]])


def test_types_and_what_was_not_asked_for():
    single = np.ones(3, np.float32)
    assert sf.recursive_lstsq(single, single).x.dtype == np.float32
    r = sf.recursive_lstsq(single, np.ones(3))
    assert r.chi2.dtype == np.float64 and not r.x.flags.writeable
    with pytest.raises(AttributeError, match="std=True"):
        r.to_frame("stderr")
    with pytest.raises(ValueError, match="field must be one of"):
        r.to_frame("slope")


def test_pandas():
    days = pd.date_range("2020-01-01", periods=5, name="day")
    A = pd.DataFrame(GOOD["A"], days, ["level", "rank"]).astype("Float64")
    y = pd.Series([1, pd.NA, 2, 7, 9], days, "Int64")
    r = sf.recursive_lstsq(A, y[::-1], std=True)
    expected = sf.recursive_lstsq(GOOD["A"], [1, np.nan, 2, 7, 9], std=True)
    pd.testing.assert_frame_equal(r.to_frame(), pd.DataFrame(expected.x, days, ["level", "rank"]))
    pd.testing.assert_frame_equal(r.to_frame("nobs"), pd.DataFrame({"nobs": expected.nobs}, days))
    assert list(sf.recursive_lstsq(A["rank"], y).to_frame()) == ["rank"]
    assert sf.recursive_lstsq(GOOD["A"], y).to_frame().index.equals(days)
    with pytest.raises(ValueError, match="index of y"):
        sf.recursive_lstsq(A, y.shift(freq="D"))


def test_a_stored_fit():
    fresh = sf.recursive_lstsq(**GOOD, std=True)
    stored = (Path(__file__).parents[1] / "stored" / "format1-recursive.pickle").read_bytes()
    for r in (pickle.loads(stored), pickle.loads(pickle.dumps(fresh)), fresh.copy()):
        for name in ("x", "rank", "nobs", "chi2", "recursive_residual", "prediction", "stderr"):
            np.testing.assert_allclose(getattr(r, name), getattr(fresh, name), atol=1e-12)


@pytest.mark.parametrize("window", [None, 100, 3000])
def test_ctrl_c(rng, window):
    A = np.lib.stride_tricks.sliding_window_view(rng.normal(size=100_199), 200)
    with interrupted():
        sf.recursive_lstsq(A, A[:, 0], window=window)
