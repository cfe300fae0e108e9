"""A model for each series, shared factors, and the lanes beside the general code."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sqrtfilt as sf
from sqrtfilt._statespace import running

FILTERED = ("x", "std", "P", "x_predicted", "P_predicted", "innovation", "innovation_covariance")
FIELDS = {"filter": (*FILTERED, "loglike"), "smooth": ("x", "std", "P", "lag_one", "loglike")}


def covariances(rng, *shape):
    root = rng.normal(size=(*shape, shape[-1]))
    return root @ root.swapaxes(-1, -2) / shape[-1] + 0.1 * np.eye(shape[-1])


def models(rng, B, T, n, m):
    """Each argument is for each series, or for all; and constant, or not."""

    def axes(timed=True):
        return [(), (B,), (T,), (B, 1), (B, T)][rng.choice([0, 2, 3, 4] if timed else [0, 1])]

    return {
        "F": rng.normal(size=(*axes(), n, n)) / np.sqrt(n),
        "H": rng.normal(size=(*axes(), m, n)),
        "Q": covariances(rng, *axes(), 2),
        "G": rng.normal(size=(*axes(), n, 2)),
        "R": covariances(rng, *axes(), m) * (np.eye(m) if rng.random() < 0.5 else 1),
        "x0": rng.normal(size=(B, n)),
        "P0": covariances(rng, *axes(False), n),
        "state_offset": rng.normal(size=(*axes(), n)),
        "obs_offset": rng.normal(size=(*axes(), m)),
    }


def model_of(given, b):
    own = {}
    for name, value in given.items():
        axes = {"x0": 2, "P0": 3, "state_offset": 3, "obs_offset": 3}.get(name, 4)
        own[name] = value[b] if np.ndim(value) == axes else value
        if np.ndim(value) == axes and name not in ("x0", "P0") and len(own[name]) == 1:
            own[name] = own[name][0]
    return sf.StateSpace(**own)


def series(rng, *shape, missing=0.2):
    return np.where(rng.random(shape) < missing, np.nan, rng.normal(size=shape))


def assert_each_as_alone(given, y, monkeypatch, members=None, tolerance=1e-8):
    """Beside the general code, which other tests hold to the oracle."""
    model = sf.StateSpace(**given)
    results = {call: getattr(model, call)(y) for call in FIELDS}
    loglike = model.loglike(y)
    with monkeypatch.context() as patch:
        patch.setattr(running.Run, "_suits_lanes", lambda self: False)
        for b in members or range(len(y)):
            for call, result in results.items():
                alone = getattr(model_of(given, b), call)(y[b])
                for field in FIELDS[call]:
                    expected = getattr(alone, field)
                    size = np.abs(expected).max(initial=1, where=np.isfinite(expected))
                    assert_allclose(getattr(result, field)[b], expected, 0, tolerance * size, field)
            assert loglike[b] == pytest.approx(alone.loglike, rel=tolerance)


@pytest.mark.parametrize("n", [*range(1, 21), 26])
def test_each_series_is_as_alone(rng, n, monkeypatch):
    for B in (1, 5, 8, 19) if n < 8 else (9,):
        T, m = int(rng.integers(2, 40 if n < 8 else 20)), int(rng.integers(1, 4))
        given = models(rng, B, T, n, m)
        if n > 2:
            given |= {"G": None, "Q": covariances(rng, B, 1, n)}
        assert_each_as_alone(given, series(rng, B, T, m), monkeypatch)


def test_ordinary_series_stay_in_the_lanes(rng, monkeypatch):
    monkeypatch.setattr(running.statespace, "run_series", None)
    F, y = [[1, 1], [0, 1]], series(rng, 20, 50, 1, missing=0.02)
    assert np.isfinite(sf.StateSpace(F, [1, 0], [0, 1], 1, 0, 1e6).smooth(y).x).all()
    assert np.isfinite(sf.StateSpace(F, [1, 0], [0, 1], 1).filter(y).x[:, 4:]).all()


def test_irregular_series_leave_their_neighbours_alone(rng, monkeypatch):
    B, F, y = 13, [[1, 1], [0, 1]], series(rng, 13, 30, 1)
    R, Q, P0 = np.ones((B, 1, 1, 1)), covariances(rng, B, 1, 2), covariances(rng, B, 2)
    given = {"F": F, "H": [1, 0], "Q": Q, "R": R, "x0": 0, "P0": P0}
    plain = sf.StateSpace(**given).smooth(y)
    R[1], R[4], R[5], P0[7], P0[8, 0, 0], P0[9], Q[11] = (
        0,
        1e-30,
        np.inf,
        1e30 * np.eye(2),
        np.inf,
        0,
        0,
    )
    assert_each_as_alone(given, y, monkeypatch)
    others, mixed = [0, 2, 3, 6, 10, 12], sf.StateSpace(**given).smooth(y)
    for field in FIELDS["smooth"]:
        assert_array_equal(getattr(mixed, field)[others], getattr(plain, field)[others])


@pytest.mark.parametrize("P0, R", [(4, 1), (np.inf, 1), (4, 0)])
def test_series_with_the_same_gaps_share_their_factors(rng, P0, R, monkeypatch):
    y = rng.normal(size=(300, 70, 1))
    y[3::7, 5], y[[8, 200], 1], y[100, 9:], y[0, 30] = np.nan, np.nan, np.nan, 1e7
    given = {"F": [[1, 1], [0, 0.9]], "H": [1, 0], "Q": [0.1, 1], "R": R, "P0": P0}
    given |= {"x0": rng.normal(size=(300, 2)), "state_offset": rng.normal(size=(300, 1, 2))}
    assert_each_as_alone(given, y, monkeypatch, [0, 1, 3, 8, 100, 200, 297, 299])
    result = sf.StateSpace(**given).filter(y)
    assert len(result._with("root")["root"]) == 4
    again = pickle.loads(pickle.dumps(result))
    assert_array_equal(again.P, result.P)
    alone = model_of(given, 8).filter(y[8]).forecast(3)
    assert_allclose(again.forecast(3).y_covariance[8], alone.y_covariance)


@pytest.mark.parametrize("shape", [(12, 30, 1), (9001, 1)])
def test_predicted_covariances_are_of_the_arguments_as_they_were(rng, shape):
    F, Q, y = np.array([[1, 1], [0, 0.5]]), covariances(rng, 2), series(rng, *shape)
    model = sf.StateSpace(F, [1, 0], Q, 2, 0, 1)
    read, stored = model.filter(y), model.filter(y)
    expected = F @ read.P[..., :-1, :, :] @ F.T + Q
    assert "root_predicted" not in read._arrays
    F[:] = Q[:] = y[:] = 1
    for result in read, pickle.loads(pickle.dumps(stored)):
        assert_allclose(result.P_predicted[..., 1:, :, :], expected, atol=1e-12)
        assert_allclose(result.innovation_covariance[..., 1:, 0, 0], expected[..., 0, 0] + 2)


@pytest.mark.parametrize("call", FIELDS)
def test_shared_factors_take_no_memory(rng, call):
    model, y = (
        sf.StateSpace(0.9 * np.eye(8), np.ones(8), 1, 1, 0, 1),
        rng.normal(size=(500, 200, 1)),
    )
    tracemalloc.start()
    result = getattr(model, call)(y)
    assert result.P.shape == (500, 200, 8, 8) and result.std.shape == result.x.shape
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * result.x.nbytes


@pytest.mark.parametrize("Q, P0", [(1, 1), (1, np.inf), (1e-4, 1), (0, 1)])
@pytest.mark.parametrize("missing", [0, 0.3])
def test_a_long_series_in_stretches_is_one_run(rng, Q, P0, missing, monkeypatch):
    y = (
        series(rng, 1, 9001, 2, missing=missing).cumsum(1)
        if not missing
        else series(rng, 1, 9001, 2)
    )
    given = {
        "F": [[1, 1], [0, 0.5]],
        "H": [[1, 0], [1, 2]],
        "Q": Q,
        "R": [[2, 1], [1, 2]],
        "P0": P0,
    }
    assert_each_as_alone(given, y, monkeypatch, tolerance=1e-10)
    ahead = sf.StateSpace(**given).filter(np.r_[y[0], [[np.nan] * 2]])
    assert_allclose(sf.StateSpace(**given).filter(y[0]).forecast(1).P[0], ahead.P[-1], atol=1e-12)


def test_one_series_serves_every_model(rng):
    Q, y = np.array([0.1, 1, 10]), series(rng, 40)
    model = sf.StateSpace(1, 1, Q[:, None, None, None], 1)
    assert_allclose(model.loglike(y), [sf.StateSpace(1, 1, q, 1).loglike(y) for q in Q])
    assert_array_equal(pickle.loads(pickle.dumps(model)).smooth(y).x, model.smooth(y).x)


@pytest.mark.parametrize("B, T", [(0, 5), (3, 0), (3, 1), (0, 0)])
def test_few_series_and_steps(B, T, dtype):
    for model in (
        sf.StateSpace(1, 1, 1, 1, 0, 1),
        sf.StateSpace(np.ones((B, 1, 1, 1)), 1, 1, 1, 0, 1),
    ):
        y = np.ones((B, T, 1), dtype)
        assert model.filter(y).P.shape == model.smooth(y).P.shape == (B, T, 1, 1)
        assert model.loglike(y).shape == (B,)


@pytest.mark.parametrize(
    "change, error, text",
    [
        ({"Q": np.array([1, 1, -1.0]).reshape(3, 1, 1, 1)}, ValueError, r"Q\[2, 0, 0, 0\] is -1"),
        ({"x0": np.zeros((4, 1))}, ValueError, "B = 4 from x0"),
        ({"F": np.ones((4, 1, 1, 1))}, ValueError, "y has 3 series, but the model is for 4"),
        ({"H": np.ones((3, 4, 1, 1))}, ValueError, "H varies over 4 steps, but y has 6"),
        ({"H": np.ones((3, 1, 1, 1, 1))}, ValueError, "For a model of each series, the shape is"),
        ({"R": np.array([1, 0, 1.0]).reshape(3, 1, 1, 1)}, np.linalg.LinAlgError, "of series 1"),
    ],
)
def test_an_error_names_the_series(change, error, text):
    given = {"F": np.ones((3, 1, 1, 1)), "H": 1, "Q": 0, "R": 1, "x0": 0, "P0": 1} | change
    with pytest.raises(error, match=text):
        sf.StateSpace(**given).filter(np.arange(18.0).reshape(3, 6, 1))


def test_a_diffuse_start_in_fortran_order():
    P0 = np.asfortranarray([np.diag([np.inf, 1]), np.diag([1, np.inf])])
    for given, x in (P0, [[[3, 0]], [[0, 3]]]), (np.asfortranarray(P0[0]), [[3, 0]]):
        assert_allclose(sf.StateSpace(1, [1, 1], 1, 1, P0=given).filter([3]).x, x, atol=1e-15)
