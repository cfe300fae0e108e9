"""Exact observations and singular covariances, in the two forms that can hold them."""

import numpy as np
import pytest
from awkward import refused, unchanged
from oracle import Kalman, assert_close, covariance, low_rank, problem

import sqrtfilt as sf


def test_k5_a_repeat_is_skipped_and_a_contradiction_raises(covariance_form, dtype):
    f = covariance_form([0], 1, dtype=dtype)
    assert f.innovation([1], 0.5, 0).logdet_ratio == -np.inf
    assert_close(f.update([1], 0.5, 0), -(np.log(2 * np.pi) + 0.25) / 2, dtype)
    assert (f.x[0], f.P[0, 0], f.logdet) == (0.5, 0, -np.inf)
    with unchanged(f):
        assert f.update([1], 0.5, 0) == f.innovation([1], 0.5, 0).gain == 0
    with refused(f, sf.NotPositiveDefiniteError, r"y\[0\] is exact, but contradicts"):
        f.update([1], 0.6, 0)
    with refused(f, ValueError, "cannot be taken back out"):
        f.downdate([1], 0.5, 0)


@pytest.mark.parametrize("sparse", [False, True])
def test_what_is_known_stays_known(covariance_form, rng, dtype, sparse):
    for n in (2, 3, 5, 9, 20) * 8:
        x, P, (H, y) = rng.normal(size=n), covariance(rng, n, 10), problem(rng, 3, n)
        k = rng.integers(1, n + 1)
        exact = (
            np.eye(n)[rng.permutation(n)[:k]]
            if sparse
            else np.linalg.qr(rng.normal(size=(n, k)))[0].T
        )
        values = rng.normal(size=k) * (rng.random(k) < 0.7)
        f, dense = covariance_form(x, P, dtype=dtype), Kalman(x, P)
        assert_close(f.update(exact, values, 0), dense.update(exact, values, 0), dtype, 1000)
        assert_close(f.update(H, y), dense.update(H, y), dtype, 1000)
        # The prior gives the scale, where all that is left of the oracle is its rounding error.
        assert_close([f.x, *f.P, P[0]], [dense.x, *dense.P, P[0]], dtype)
        mixture = np.vstack([np.eye(k), rng.normal(size=(2, k))])
        for g in (f, f.to_src(), f.to_ud()):
            with unchanged(g):
                assert g.update(mixture @ exact, mixture @ values, 0) == 0
            with refused(g, sf.NotPositiveDefiniteError, r"y\[3\]"):
                g.update([*H, exact[0]], [*y, values[0] + 0.1], [1, 1, 1, 0])


def test_a_constraint_outlasts_a_time_update_that_keeps_it(covariance_form, rng, dtype):
    f = covariance_form([0.2, 0.3, 0.5], covariance(rng, 3), dtype=dtype)
    f.update([1, 1, 1], 1, 0)
    F = np.array([[0.8, 0.1, 0.3], [0.15, 0.7, 0.1], [0.05, 0.2, 0.6]])
    for y in rng.random(50):
        f.predict(F, [0.01, 0.02], G=[[1, 0], [-1, 1], [0, -1]])
        f.update([1, 0, 0], y, 0.1)
        with unchanged(f):
            f.update([1, 1, 1], 1, 0)


@pytest.mark.parametrize(("n", "rank"), [(1, 0), (2, 1), (6, 2), (6, 5), (30, 11), (80, 70)])
def test_a_singular_prior(covariance_form, rng, dtype, n, rank):
    x, P, (H, y), F = (
        rng.normal(size=n),
        low_rank(rng, n, rank),
        problem(rng, 3, n),
        rng.normal(size=(n, n)),
    )
    f, dense = covariance_form(x, P, dtype=dtype), Kalman(x, P)
    dense.check(f)
    assert f.logdet == -np.inf
    null = np.linalg.eigh(P)[1][:, 0]
    with unchanged(f):
        f.update(null, null @ x, 0)
    for g in (f, dense):
        g.predict(F / n**0.5)
        g.update(H, y)
        g.predict(F[0] * (F[0] > 0), (F[-1] > 0) * 0.5)
    for g in (f, f.to_src(), f.to_ud()):
        dense.check(g, 1000)


def test_a_singular_f_with_no_noise(covariance_form, dtype):
    f = covariance_form([1, 2, 3], [[2, 1, 0.5], [1, 3, 1], [0.5, 1, 4]], dtype=dtype)
    f.predict([[0.1, 0.7, 0.2], [0.3, 2.1, 0.6], [0, 0, 0]])
    assert f.logdet == -np.inf and f.std[2] == 0
    with unchanged(f):
        f.update([[3, -1, 0], [0, 0, 1]], [0, 0], 0)


def test_singular_noise(covariance_form, rng, dtype):
    for m, rank in [(2, 1), (5, 3), (40, 37)]:
        x, P, (H, y), R = (
            rng.normal(size=6),
            covariance(rng, 6),
            problem(rng, m, 6),
            low_rank(rng, m, rank),
        )
        f, dense = covariance_form(x, P, dtype=dtype), Kalman(x, P)
        gain = f.innovation(H, y, R).gain
        assert_close(f.update(H, y, R), dense.update(H, y, R), dtype, 1e4)
        dense.check(f, 1e4)
        assert_close(x + gain @ (y - H @ x), dense.x, dtype, 1e4)


def test_one_sensor_reported_twice(covariance_form, dtype):
    f, dense = (
        covariance_form([0, 0], [[2, 1], [1, 3]], dtype=dtype),
        Kalman([0, 0], [[2, 1], [1, 3]]),
    )
    gains = np.array([0.7, 0.3])
    H, R = np.outer(gains, [0.1, 1.3]), 0.9 * np.outer(gains, gains)
    with refused(f, sf.NotPositiveDefiniteError, "contradicts"):
        f.update(H, [1, 1], R)
    f.update(H, 1.1 * gains, R)
    dense.update([0.1, 1.3], 1.1, 0.9)
    dense.check(f)


def test_exact_rows_of_any_size(covariance_form, dtype):
    for size in (float(np.finfo(dtype).max) ** power for power in (-0.9, 0.9)):
        f = covariance_form([0, 0], [[2, 1], [1, 3]], dtype=dtype)
        f.update([size, 0], 4 * size, 0)
        assert_close([f.x, *f.P], [[4, 2], [0, 0], [0, 2.5]], dtype)


def test_an_arma_model_whose_state_becomes_known(covariance_form, dtype):
    f, innovation = covariance_form([0, 0], 1, dtype=dtype), 0
    for i in range(1000):
        loglike = f.update([1, 0], np.sin(i), 0)
        f.predict([[0.5, 1], [0, 0]], 1, G=[1, 0.4])
        innovation = np.sin(i) - 0.5 * np.sin(i - 1) - 0.4 * innovation
    assert_close(loglike, -(np.log(2 * np.pi) + innovation**2) / 2, dtype)


def test_well_known_is_not_exactly_known(covariance_form, dtype):
    eps = float(np.finfo(dtype).eps)
    f = covariance_form([0, 0], (0.1 / 80 / eps) ** 2, dtype=dtype)
    f.update([1, -1], 1, 0.01)
    f.update([1, -1], 1.1, 0)
    assert f.nobs == 2 and f.x[0] - f.x[1] == pytest.approx(1.1, abs=0.01)


def test_a_known_zero_that_is_only_rounding_error(covariance_form, dtype):
    f = covariance_form([0.1, 0.2, -0.3], 0, dtype=dtype)
    f.predict([[1, 1, 1], [0, 1, 0], [0, 0, 1]])
    assert f.update([1, 0, 0], 0, 0) == 0
    f = covariance_form([1e-16, 0.7], [[2, 1], [1, 3]], dtype=dtype)
    f.update([[0.3, 0.1], [0, 1]], [0.07, 0.7], 0)
    assert f.update([1, 0], 0, 0) == 0


def test_what_is_left_of_a_cleared_row_is_not_a_variance(covariance_form):
    f = sf.SRCFilter.from_packed([7e-17, 1, 1], [0, 0])
    f = f if covariance_form is sf.SRCFilter else f.to_ud()
    f.update([0, 1], 2, 0)
    with unchanged(f):
        f.update([1, 0], 2, 0)


def test_a_variance_too_small_for_d():
    with pytest.raises(ValueError, match="too small for a float32 UDFilter"):
        sf.UDFilter([1, 2], [1, 1e-50], dtype=np.float32)
