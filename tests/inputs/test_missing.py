"""An observation is missing if y is NaN or its variance is infinite. The rest of it may be NaN."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from awkward import refused
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal

import sqrtfilt as sf

H, Y = np.array([[1, 2], [3, -1], [1, 1.0]]), np.array([1, 5, 2.0])
R = np.array([[2, 0.5, 1], [0.5, 3, 0.25], [1, 0.25, 4]])
P, KEPT = [[2, 1], [1, 3]], [0, 2]


def changed(array, *changes):
    array = np.array(array)
    for index, value in changes:
        array[index] = value
    return array


CROSS = changed(R, (1, nan), (np.s_[:, 1], nan))
GAP = changed(Y, (1, nan))
WAYS = {
    "infinite": (H, Y, changed(R, ((1, 1), inf))),
    "infinite, and the rest NaN": (changed(H, (1, nan)), Y, changed(CROSS, ((1, 1), inf))),
    "NaN in H": (changed(H, ((1, 0), nan)), GAP, R),
    "NaN in R": (H, GAP, CROSS),
    "NaN variance": (H, GAP, changed(R, ((1, 1), nan))),
    "NaN covariances": (H, GAP, changed(CROSS, ((1, 1), 3))),
    "diagonal": (changed(H, (1, nan)), Y, np.array([2, inf, 4])),
    "NaN on a diagonal": (H, GAP, np.array([2, nan, 4])),
}


@pytest.fixture(params=WAYS)
def way(request):
    """Observations of which the middle one is missing, and the others alone."""
    given = WAYS[request.param]
    return given, (H[KEPT], Y[KEPT], R[np.ix_(KEPT, KEPT)] if given[2].ndim == 2 else [2, 4])


@pytest.mark.parametrize("noise", [[inf, 1], [[inf, 0], [0, 1]], [[inf, nan], [nan, 1]]])
def test_an_infinite_variance(form, dtype, noise):
    f = form([0, 0], 1, dtype=dtype)
    f.update(np.eye(2), [5, 1], noise)
    assert_allclose(f.x, [0, 0.5], 1e-6)
    assert f.nobs == 1 and f.update([nan, nan], 3, inf) == f.update([1, 1], nan, nan) == 0
    assert_allclose(sf.StateSpace(1, np.eye(2), 0, noise, 0, 1).filter([[5, 1]]).x, [[0, 0.5]])


def test_filters(form, way):
    (given, kept), f, plain = way, form([1, 2], P), form([1, 2], P)
    news, expected = f.innovation(*given), plain.innovation(*kept)
    assert_allclose(news.residual, np.insert(expected.residual, 1, nan))
    assert_allclose(news.gain, np.insert(expected.gain, 1, 0, axis=1))
    noise = given[2] if given[2].ndim == 2 else np.diag(given[2])
    assert_allclose(news.covariance, given[0] @ P @ given[0].T + noise)
    assert f.update(*given) == pytest.approx(plain.update(*kept), 1e-13)
    assert_allclose([f.x, f.std], [plain.x, plain.std], 1e-13)
    f.downdate(*given)
    assert_allclose([f.x, *f.P], [[1, 2], *P], 1e-11)
    assert f.nobs == 0


def test_a_prediction_of_nan(form):
    f = form([0, 0], 1)
    with refused(f, ValueError, r"predicted\[0\] is nan"):
        f.update(np.eye(2), [5, 1], predicted=[nan, 0])
    f.update(np.eye(2), [nan, 1], predicted=[nan, 0])
    assert_allclose(f.x, [0, 0.5])


def test_series(way):
    (design, y, noise), kept = way
    whole = noise if noise.ndim == 2 else np.diag(noise)
    plain = sf.StateSpace(1, H, 1, [R, R if noise.ndim == 2 else np.diag([2, 3, 4]), R], [1, 2], P)
    model = sf.StateSpace(1, [H, design, H], 1, [R, whole, R], [1, 2], P)
    for one in (model, pickle.loads(pickle.dumps(model))):
        found, expected = one.smooth([Y, y, Y]), plain.smooth([Y, GAP, Y])
        assert_allclose([found.x, found.std], [expected.x, expected.std], 1e-12)
        assert_allclose(one.loglike([[Y, y, Y]] * 2), [expected.loglike] * 2, 1e-12)

    found = sf.StateSpace(1, design, 1, noise, [1, 2], P).filter([y]).copy()
    expected = sf.StateSpace(1, kept[0], 1, kept[2], [1, 2], P).filter([kept[1]])
    assert_allclose(found.innovation, np.insert(expected.innovation, 1, nan, axis=1))
    covariance = found.innovation_covariance[0]
    assert_allclose(covariance[np.ix_(KEPT, KEPT)], expected.innovation_covariance[0])
    if np.isfinite(design).all():
        assert_allclose(covariance.diagonal(), (H @ P @ H.T + whole).diagonal())


@pytest.mark.parametrize("name", ["H", "R", "obs_offset"])
def test_nan_in_a_step_that_is_missing(name):
    first = [[nan], [0]] if name == "obs_offset" else [[[nan]], [[1]]]
    model = sf.StateSpace(**{"F": 1, "H": 1, "Q": 1, "R": 1, "x0": 0, "P0": 1, name: first})
    assert_allclose(model.filter([nan, 3]).x, [[0], [2]])
    with pytest.raises(ValueError, match=f"{name} has nan for observation 0 at step 0 of series 1"):
        model.loglike([[[nan], [3]], [[1], [3]]])


def test_either_of_two_may_be_the_missing_one():
    model = sf.StateSpace(1, [[1], [1]], 0, [[1, nan], [nan, 3]], 0, 1)
    assert_allclose(model.filter([[[4, nan]], [[nan, 4]]]).x.ravel(), [2, 1])


def test_a_forecast_of_an_infinite_variance():
    ahead = sf.StateSpace(1, [[1], [2]], 0, [1, inf], 0, 1).filter([[2, 9]]).forecast(1)
    assert_allclose([ahead.y[0], *ahead.y_covariance[0]], [[1, 2], [1.5, 1], [1, inf]])


def test_what_a_model_still_refuses():
    for change, words in [
        ({"H": changed(H, (1, inf))}, r"H\[1, 0\] is inf"),
        ({"R": changed(R, ((0, 1), inf))}, r"R\[0, 1\] is inf"),
        ({"R": changed(R, ((0, 1), nan))}, r"R\[0, 1\] is nan"),
        ({"R": [-1, inf, 1]}, r"R\[0\] is -1"),
        ({"R": changed(CROSS, ((1, 1), 3))}, "R has nan"),
        ({"Q": inf}, "Q is inf"),
    ]:
        with pytest.raises(ValueError, match=words):
            sf.StateSpace(**{"F": 1, "H": H, "Q": 1, "R": R, "x0": 0, "P0": 1} | change).filter([Y])


def test_rows_of_weight_zero():
    c, plain = sf.Cholesky(P), sf.Cholesky(P)
    with refused(c, ValueError, r"rows\[1, 0\] is nan"):
        c.update(changed(H, (1, nan)), [0, 1, 1])
    c.update(changed(H, (1, nan)), [1, 0, 1])
    c.update([nan, 1], 0)
    plain.update(H[KEPT])
    assert_allclose(c.R, plain.R)


def test_the_weight_of_a_missing_row():
    expected = sf.recursive_lstsq(H, GAP).x
    assert_array_equal(sf.recursive_lstsq(H, GAP, weights=[1, nan, 1]).x, expected)
    with pytest.raises(ValueError, match=r"weights\[1\] is nan"):
        sf.recursive_lstsq(H, Y, weights=[1, nan, 1])


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("y", "weight"), [(nan, nan), (nan, 1), (4, 0)])
def test_multigroup(rng, elimination, sparse, y, weight):
    blocks = {f"A_{name}": rng.normal(size=(30, 2)) for name in ("global", "local", "segment")}
    blocks |= {"y": rng.normal(size=30), "weights": np.ones(30), "segment": np.arange(30) % 3}
    blocks["A_next"] = blocks["A_local"] ** 2 * (blocks["segment"] < 2)[:, None]
    options = {"n_segments": 3, "method": elimination}
    plain = sf.multigroup_lstsq(**{key: a[:-1] for key, a in blocks.items()}, **options)
    for key in ("A_global", "A_local", "A_segment", "A_next"):
        blocks[key][-1] = nan
    blocks["y"][-1], blocks["weights"][-1] = y, weight
    if sparse:
        blocks["A_global"] = scipy.sparse.csr_array(blocks["A_global"])
    fit = sf.multigroup_lstsq(**blocks, **options)
    assert_allclose([*fit.x, fit.dof], [*plain.x, plain.dof], 1e-9)
    assert_array_equal(np.isnan(fit.residuals(**blocks)), np.arange(30) == 29)
    blocks["A_local"][0] = nan
    with pytest.raises(ValueError, match=r"A_local\[0, 0\] is nan"):
        sf.multigroup_lstsq(**blocks, **options)
