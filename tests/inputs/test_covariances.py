"""Covariances as arithmetic leaves them: asymmetric or indefinite by rounding."""

import numpy as np
import pytest
from awkward import refused
from numpy.testing import assert_allclose

import sqrtfilt as sf


def computed(rng, kind, n):
    """A singular covariance as it comes out."""
    if kind == "negative":
        return np.diag([1.0] * (n - 1) + [-1e-17])
    if kind == "asymmetric":
        return np.diag([1.0] * (n - 1) + [0]) + 4e-31 * np.eye(n, k=n - 1)
    if kind == "once float32":
        v = rng.normal(size=n)
        return np.outer(v, v).astype(np.float32).astype(float)
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    if kind == "turned":
        return turn.T @ (turn @ np.diag(np.arange(n) % 2.0) @ turn.T) @ turn
    P, h = turn @ np.diag(rng.uniform(1, 2, n)) @ turn.T, np.eye(n)[0] * rng.normal()
    return (np.eye(n) - np.outer(P @ h / (h @ P @ h), h)) @ P


KINDS = ["negative", "asymmetric", "once float32", "turned", "after an exact observation"]


@pytest.mark.parametrize("n", [2, 3, 7, 70])
@pytest.mark.parametrize("kind", KINDS)
def test_every_covariance_of_a_filter(rng, form, kind, n):
    x, one, atol = np.zeros(n), np.eye(n), 1e-5 if kind == "once float32" else 1e-13
    for _ in range(1 + 20 // n):
        C = computed(rng, kind, n)
        for G in (None, one):
            f = form(x, 1)
            f.predict(1, C, G=G)
            assert_allclose(f.P, one + C, 0, atol)
        g = form(np.zeros(n + 1), np.eye(n + 1) + 1)
        c = g.consider(slice(n), C)
        assert_allclose(c.P_consider, c.P + c.sensitivity @ C @ c.sensitivity.T, 0, atol)
        if form is not sf.SRIFilter:
            assert_allclose(form(x, C).P, C, 0, atol)
            f, gain = form(x, 1), np.linalg.inv(one + C)
            assert_allclose(f.innovation(one, x + 1, C).gain, gain, 0, atol)
            f.update(one, x + 1, C)
            assert_allclose(f.x, gain.sum(1), 0, n * atol)


@pytest.mark.parametrize("n", [2, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_every_covariance_of_a_series(rng, kind, n):
    C, one = np.array([computed(rng, kind, n) for _ in range(30)]), np.eye(n)
    y, atol = np.full((30, n), np.nan), 1e-5 if kind == "once float32" else 1e-13
    found = sf.StateSpace(0, one, C[1:], C, 0, C[0]).filter(y)
    assert_allclose([found.P, found.innovation_covariance / 2], [C, C], 0, atol)


def test_in_float32(rng, covariance_form):
    turn = np.linalg.qr(rng.normal(size=(6, 6)))[0].astype(np.float32)
    C = turn.T @ (turn @ np.diag(np.arange(6, dtype=np.float32) % 2) @ turn.T) @ turn
    assert_allclose(covariance_form(np.zeros(6), C).P, C, 0, 1e-5)
    assert_allclose(sf.StateSpace(1, np.ones(6), 1, 1, 0, C).filter([np.nan]).P[0], C, 0, 1e-5)


@pytest.mark.parametrize("shape", [np.array, np.diag])
def test_a_tiny_variance_stays(covariance_form, shape):
    C, expected = shape([1, 1e-40, -1e-17]), [1, 1e-20, 0]
    f = covariance_form([0, 0, 0], 0)
    f.predict(1, C)
    assert_allclose([f.std, covariance_form([0, 0, 0], C).std], [expected] * 2)
    model = sf.StateSpace(1, [1, 1, 1], 1, 1, 0, C)
    assert_allclose(model.filter([np.nan]).std[0], expected)


def test_a_definite_matrix_with_a_small_variance():
    C = np.array([[1, 2e-17], [0, 1e-24]])
    mean = (C + C.T) / 2
    assert_allclose(sf.SRIFilter([0, 0], C).P, mean)
    assert_allclose(sf.Cholesky(C).R, np.linalg.cholesky(mean).T)
    assert_allclose(sf.Multigroup(2, global_variance=C).solve().covariance([0, 1]), mean)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize(
    ("C", "words"),
    [
        ([1, -1e-13], "negative"),
        ([[1e8, 0], [0, -1]], "negative"),
        ([[1, 1e-13], [0, 0]], "not symmetric"),
        ([[1, 1e-6], [1e-6, 0]], "not positive definite"),
        ([[1, 1 + 1e-7], [1 + 1e-7, 1]], "not positive definite"),
        ([[1, 1 + 2**-14], [1 + 2**-14, 1]], "not positive definite"),
    ],
)
def test_more_than_rounding_is_refused(C, words, scale):
    f, C = sf.SRCFilter([0, 0], 1), scale * np.array(C)
    for call in (
        lambda: f.predict(1, C),
        lambda: f.update(np.eye(2), [1, 1], C),
        lambda: sf.UDFilter([0, 0], C),
        lambda: sf.StateSpace(1, [1, 1], C, 1, 0, 1),
    ):
        with refused(f, ValueError, words):
            call()


def test_a_stand_in_for_an_infinite_variance_excuses_nothing():
    R = np.diag([np.inf, 1e-20, -1e-20])
    with pytest.raises(ValueError, match=r"R\[2, 2\] is -1e-20"):
        sf.SRCFilter([0, 0, 0], 1).update(np.eye(3), [1, 1, 1], R)
    with pytest.raises(ValueError, match=r"R\[2, 2\] is -1e-20"):
        sf.StateSpace(1, np.eye(3), 1, R, 0, 1)


def test_the_step_that_is_wrong_is_named():
    Q = [[[1, 1e-30], [0, 0]], [[1, 2], [2, 1]]]
    with pytest.raises(sf.NotPositiveDefiniteError, match="Q at step 1"):
        sf.StateSpace(1, [1, 1], Q, 1, 0, 1)
