"""Observations in all three forms, against the dense covariance recursion."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from awkward import forms, refused, unchanged
from oracle import (
    KINDS,
    SIZES,
    Kalman,
    as_matrix,
    assert_close,
    covariance,
    factor,
    noise,
    pack,
    problem,
    unpack,
)

import sqrtfilt as sf


def test_k1_gain_and_innovation(form, dtype):
    f = form([0, 0], [[4, 2], [2, 3]], dtype=dtype)
    news = f.innovation([1, 0], 8, 4)
    assert_close(
        [news.residual, news.covariance, news.nis, *news.gain], [8, 8, 8, 0.5, 0.25], dtype, 1
    )
    f.update([1, 0], 8, 4)
    assert_close([f.x, *f.P], [[4, 2], [2, 1], [1, 2.5]], dtype, 1)


def test_every_size(form, rng, dtype):
    for n in SIZES:
        x, P, (H, y) = rng.normal(size=n), covariance(rng, n), problem(rng, 4, n)
        f, dense = form(x, P, dtype=dtype), Kalman(x, P)
        dense.check(f)
        assert_close(f.update(H[0], y[0], 2.0), dense.update(H[0], y[0], 2.0), dtype)
        loglike = f.update(H[1:], y[1:], 3.0)
        assert_close(f.downdate(H[1:], y[1:], 3.0), loglike, dtype)
        dense.check(f)
        assert_close([f.logdet, 1], [np.linalg.slogdet(dense.P)[1], 1], dtype)
        assert f.packed.dtype == f.x.dtype == f.P.dtype == dtype and f.nobs == 1


@pytest.mark.parametrize("prior", KINDS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("missing", [[], [0, 3], [0, 1, 2, 3, 5, 6]])
def test_against_the_covariance_recursion(form, rng, dtype, prior, kind, missing):
    x, P, R = rng.normal(size=5), noise(rng, prior, 5), noise(rng, kind, 7)
    H, y = problem(rng, 7, 5)
    y[missing] = np.nan
    f = form(x, P, dtype=dtype)
    with unchanged(H, y, R):
        loglike = f.update(H, y, R)

    here, P = ~np.isnan(y), as_matrix(P, 5)
    S = H[here] @ P @ H[here].T + as_matrix(R, 7)[np.ix_(here, here)]
    gain, residual = scipy.linalg.solve(S, H[here] @ P).T, y[here] - H[here] @ x
    assert_close(loglike, scipy.stats.multivariate_normal(cov=S).logpdf(residual), dtype)
    assert_close(f.x, x + gain @ residual, dtype)
    assert_close(f.P, P - gain @ S @ gain.T, dtype)
    assert_close(f.chi2, residual @ scipy.linalg.solve(S, residual), dtype)
    assert f.nobs == here.sum()

    assert_close(f.downdate(H, y, R), loglike, dtype)
    assert_close(f.x, x, dtype)
    assert_close(f.P, P, dtype)
    assert f.nobs == 0 and f.chi2 < 1e4 * np.finfo(dtype).eps


def test_k2_k3_known_likelihoods(form):
    f = form([0, 0], [[1, 1], [1, 2]])
    assert f.update(np.eye(2), [1, 2], np.eye(2)) == pytest.approx(-3.3425960226, abs=1e-10)
    assert_close([f.x, *f.P], [[0.8, 1.4], [0.4, 0.2], [0.2, 0.6]])
    f = form([0, 0], 1)
    assert f.update(np.eye(2), [np.nan, 4], [[2, 1], [1, 3]]) == pytest.approx(-3.6120857138)
    assert_close([f.x, *f.P], [[0, 1], [1, 0], [0, 0.75]])


def test_k4_nearly_equal_precise_observations(form):
    f = form([0, 0], 1)
    f.update([[1, 1], [1, 1 + 1e-9]], [0, 0], 1e-18)
    np.testing.assert_allclose(f.P, [[0.4, -0.4], [-0.4, 0.4]], atol=1e-5)
    np.testing.assert_array_equal(f.P, f.P.T)


def test_predicted(form, rng):
    x, P = rng.normal(size=3), covariance(rng, 3)
    (H, y), predicted = problem(rng, 2, 3), rng.normal(size=2)
    f = form(x, P)
    f.update(H, y, predicted=predicted)
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(2))
    assert_close(f.x, x + gain @ (y - predicted))
    with refused(f, ValueError, r"predicted\[0\] is nan"):
        f.update(H, y, predicted=[np.nan, 1])


def test_any_array_serves_for_any_argument(form):
    given = {"H": [[1, 2], [3, 1], [0, 2]], "y": [3, 1, 4], "x": [1, 2], "P": [[2, 1], [1, 3]]}

    def estimate(H, y, R, x, P):
        f = form(x, P, dtype=float)
        f.update(H, y, R)
        return f.x

    for R in ([1, 2, 4], [[4, 1, 0], [1, 3, 1], [0, 1, 2]]):
        given["R"] = R
        for argument, value in given.items():
            for _, awkward in forms(value):
                with unchanged(awkward):
                    assert_close(estimate(**{**given, argument: awkward}), estimate(**given))


def test_axes_decide_and_sizes_never_do(form):
    f = form(0, 1)
    for H, y, R in [(1, 2, 1), ([1], [2], [1]), ([[1]], 2, [[1]]), ([[1], [1]], [2, 2], 1)]:
        f.update(H, y, R)
    assert_close(f.x, [10 / 6])
    assert f.update(np.zeros((0, 1)), [], np.zeros((0, 0))) == f.update([], []) == 0
    with refused(f, ValueError, "H must have shape"):
        f.update([1, 1], [2, 2])


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"y": [1, np.inf]}, ValueError, r"y\[1\] is inf"),
        ({"y": [1, 2, 3]}, ValueError, "y must have shape"),
        ({"y": 1.0}, ValueError, "y must have shape"),
        ({"y": [[1, 2]]}, ValueError, "y must have shape"),
        ({"y": None}, TypeError, "y must hold"),
        ({"y": [1j, 1]}, TypeError, "y must hold"),
        ({"H": [[1, 0], [np.nan, 1]], "y": [np.nan, 1]}, ValueError, r"H\[1, 0\] is nan"),
        ({"H": [[1, 0], [np.inf, 1]], "y": [1, np.nan]}, ValueError, r"H\[1, 0\] is inf"),
        ({"R": -1.0}, ValueError, "R is -1.0.*negative"),
        ({"R": [1, -np.inf]}, ValueError, r"R\[1\] is -inf"),
        ({"R": [1, np.nan], "y": [np.nan, 1]}, ValueError, r"R\[1\] is nan"),
        ({"R": [[1, np.nan], [0, 1]]}, ValueError, r"R\[0, 1\] is nan"),
        ({"R": [[1, 2], [2, 1]], "y": [1, np.nan]}, sf.NotPositiveDefiniteError, "R is not"),
        ({"R": [1]}, ValueError, "R must be a scalar or"),
        ({"R": [[1, 0.5], [0, 1]]}, ValueError, "R is not symmetric"),
        ({"R": [[1, 2], [2, 1]]}, sf.NotPositiveDefiniteError, "R is not positive definite"),
    ],
)
def test_bad_observations(form, change, error, words):
    f = form([1, 2], [[2, 1], [1, 3]])
    for method in (f.update, f.downdate):
        with refused(f, error, words):
            method(**{"H": [[0.1, 0], [0.1, 0.1]], "y": [1, 2], **change})


@pytest.mark.parametrize(
    ("x", "P", "error", "words"),
    [
        ([0, np.nan], 1, ValueError, r"x\[1\] is nan"),
        ([[0, 0]], 1, ValueError, "x must be a vector"),
        ([], 1, ValueError, "at least 1"),
        ([0, 0], [1, 2, 3], ValueError, "P must be a scalar or"),
        ([0, 0], [1, -np.inf], ValueError, r"P\[1\]"),
        ([0, 0], [1, -1], ValueError, "negative"),
        ([0, 0], [[1, np.inf], [np.inf, 1]], ValueError, r"P\[0, 1\] is inf"),
        ([0, 0], [[1, 2], [2, 1]], sf.NotPositiveDefiniteError, "P is not positive definite"),
        ([0, 0], [[1, 0.5], [0, 1]], ValueError, "P is not symmetric"),
    ],
)
def test_bad_priors(form, x, P, error, words):
    with pytest.raises(error, match=words):
        form(x, P)


def test_precision_of_a_prior(form):
    single = np.ones(2, np.float32)
    assert form(single, 2.0).dtype == form([0, 0], single).dtype == np.float32
    assert form(single, np.ones(2)).dtype == form([0, 0], 1).dtype == np.float64


@pytest.mark.parametrize("m", [33, 70])
def test_many_correlated_observations(form, rng, m):
    x, P, (H, y), R = rng.normal(size=9), covariance(rng, 9), problem(rng, m, 9), covariance(rng, m)
    for missing in ([], [3, 20]):
        y[missing] = np.nan
        f, dense = form(x, P), Kalman(x, P)
        assert_close(f.update(H, y, R), dense.update(H, y, R), condition=1e4)
        dense.check(f, 1e4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("missing", [[], [1], [0, 1, 2, 3]])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_innovation(form, rng, dtype, kind, missing, nonlinear):
    x, P, (H, y), R = (
        rng.normal(size=5),
        covariance(rng, 5),
        problem(rng, 4, 5),
        noise(rng, kind, 4),
    )
    y[missing] = np.nan
    f, predicted = form(x, P, dtype=dtype), rng.normal(size=4) if nonlinear else None
    with unchanged(f):
        news = f.innovation(H, y, R, predicted=predicted)
    here, logdet, S = ~np.isnan(y), f.logdet, H @ P @ H.T + as_matrix(R, 4)
    residual = y - (predicted if nonlinear else H @ x)
    gain = np.zeros((5, 4))
    gain[:, here] = np.linalg.solve(S[np.ix_(here, here)], H[here] @ P).T
    f.update(H, y, R, predicted=predicted)
    H *= 0  # neither that nor the update may reach what is computed on demand

    np.testing.assert_array_equal(np.isnan(news.residual), ~here)
    assert_close(news.residual[here], residual[here], dtype)
    assert_close(news.covariance, S, dtype)
    assert_close(news.gain, gain, dtype)
    assert_close(f.x, x + gain[:, here] @ residual[here], dtype)
    assert_close([news.nis, news.logdet_ratio, 1], [f.chi2, f.logdet - logdet, 1], dtype)
    np.testing.assert_array_equal(news.covariance, news.covariance.T)


def test_determinants_do_not_overflow(form, rng, dtype):
    n, variance = 2000, 1e-9
    f, (H, y) = form(np.zeros(n), variance, dtype=dtype), problem(rng, 3, n)
    S = variance * (H @ H.T + np.eye(3))
    ratio = 3 * np.log(variance) - np.linalg.slogdet(S)[1]
    assert_close(f.innovation(H, 0 * y, variance).logdet_ratio, ratio, dtype, n)
    assert_close(f.update(H, 0 * y, variance), -np.linalg.slogdet(2 * np.pi * S)[1] / 2, dtype, n)
    assert_close(f.logdet, n * np.log(variance) + ratio, dtype, 1)


@pytest.mark.parametrize("method", ["update", "downdate", "innovation"])
def test_the_fifth_of_ten_rows_is_bad(form, rng, method):
    f, (H, y) = form(np.zeros(4), covariance(rng, 4)), problem(rng, 10, 4)
    f.update(H, y)
    spoilt = np.arange(10) == 4
    for arguments, words in [
        ((np.where(spoilt[:, None], np.nan, H), y), r"H\[4, 0\]"),
        ((H, np.where(spoilt, np.inf, y)), r"y\[4\]"),
        ((H, y, np.where(spoilt, -1.0, 1)), r"R\[4\]"),
    ]:
        with refused(f, ValueError, words):
            getattr(f, method)(*arguments)
    with refused(f, sf.NotPositiveDefiniteError, "row 4 would take all"):
        f.downdate(H, y, np.where(spoilt, 1e-3, 1))
    with refused(f, sf.NotPositiveDefiniteError, "row 4 would make chi2 negative"):
        f.downdate(H, y + 1e3 * spoilt)


def test_removing_nearly_all_warns_and_all_raises(form, dtype):
    eps = np.finfo(dtype).eps
    f = form([1, 2], [[2, 1], [1, 3]], dtype=dtype)
    f.update([1, 0.5], 2, eps**0.62)
    with refused(f, sf.AccuracyWarning):
        f.downdate([1, 0.5], 2, eps**0.62)
    with pytest.warns(sf.AccuracyWarning, match="half its digits"):
        f.downdate([1, 0.5], 2, eps**0.62)
    np.testing.assert_allclose(f.P, [[2, 1], [1, 3]], rtol=0.05)
    f.update([1, 0.5], 2, eps**1.5)
    with refused(f, sf.NotPositiveDefiniteError):
        f.downdate([1, 0.5], 2, eps**1.5)


def test_chi2_that_has_lost_digits_is_not_taken_for_an_exact_fit(form):
    f = form([0], 100)
    f.update(np.ones((5, 1)), [1, -1, 1, -1, 3e6])
    with pytest.warns(sf.AccuracyWarning, match="chi2"):
        f.downdate([1], 3e6)


def test_a_weak_last_row_does_not_make_an_exact_fit_inaccurate(form):
    f, rows = form([0], 4), ([[-3], [0]], [-3, 0], [1, 2])
    f.update(*rows)
    f.downdate(*rows)
    assert f.chi2 < 1e-13


def test_digits_lost_by_degrees_are_noticed(form, rng):
    f = form([0.0], 1)
    with pytest.warns(sf.AccuracyWarning):
        for _ in range(30):
            f.downdate([1], 0, 2 * f.P[0, 0])

    t = np.arange(20_000.0)
    H, y = t[:, None] ** np.arange(3), rng.normal(size=len(t))
    f = form(np.zeros(3), 1e14)
    f.update(H[:50], y[:50])
    with pytest.raises(sf.AccuracyWarning):
        for i in range(50, len(t)):
            f.update(H[i], y[i])
            f.downdate(H[i - 50], y[i - 50])
    assert i > 100


def test_a_window_over_steady_data(form, rng, dtype):
    H, y = problem(rng, 5000, 5)
    f, dense = form(np.zeros(5), 100, dtype=dtype), Kalman(np.zeros(5), 100)
    f.update(H[:30], y[:30])
    for i in range(30, len(y)):
        f.update(H[i], y[i])
        f.downdate(H[i - 30], y[i - 30])
    dense.update(H[-30:], y[-30:])
    dense.check(f, 1e4 if dtype == np.float64 else 300)


def test_forget_and_setting_x(form, rng, dtype):
    x, P, (H, y) = rng.normal(size=4), covariance(rng, 4), problem(rng, 6, 4)
    f, dense = form(x, P, dtype=dtype), Kalman(x, P)
    f.update(H, y)
    f.forget(0.4)
    f.downdate(H[:2], y[:2], 1 / 0.4)
    dense.update(H[2:], y[2:])
    dense.P, dense.chi2 = dense.P / 0.4, dense.chi2 * 0.4
    dense.check(f)
    old = f.x
    with unchanged(old):
        f.x = dense.x = [1, 2, 3, 4]
    dense.check(f)
    for bad in ([1, 2, 3], 1.0, [1, 2, 3, np.nan], None):
        with refused(f, (ValueError, TypeError), "x"):
            f.x = bad


def test_forgetting_past_the_range_raises(covariance_form, dtype):
    f = covariance_form([1, 2], [[2, 1], [1, 3]], dtype=dtype)
    with pytest.raises(ValueError, match="too large"):
        for _ in range(100):
            f.forget(1e-10)
    assert np.isfinite(f.packed).all() and f.packed.max() > np.finfo(dtype).max * 1e-11


@pytest.mark.parametrize("to", ["sri", "src", "ud"])
def test_conversions(form, rng, dtype, to):
    x, P, (H, y) = rng.normal(size=11), covariance(rng, 11), problem(rng, 6, 11)
    f, dense = form(x, P, list("abcdefghijk"), dtype), Kalman(x, P)
    f.update(H[:3], y[:3])
    with unchanged(f):
        new = getattr(f, f"to_{to}")()
        new.update(H[3:], y[3:])
    dense.update(H, y)
    dense.check(new)
    assert type(new).__name__ == f"{to.upper()}Filter"
    assert (new.names, new.nobs, new.dtype) == (f.names, 6, dtype)


def test_an_infinite_variance_names_the_form_that_can_hold_it(covariance_form):
    for call in (lambda: covariance_form([0, 0], [1, np.inf]), sf.SRIFilter.empty(2).to_ud):
        with pytest.raises(ValueError, match="only SRIFilter"):
            call()


def test_packed_layouts(rng):
    S, x = factor(rng, 6), rng.normal(size=6)
    U = S / S.diagonal() + np.diag(S.diagonal() ** 2 - 1)
    for form, triangle in [(sf.SRCFilter, S), (sf.UDFilter, U)]:
        assert_close(unpack(form(x, S @ S.T).packed, "column"), triangle)
        given = pack(triangle, "column")
        f = form.from_packed(given, x, list("abcdef"))
        Kalman(x, S @ S.T).check(f)
        with unchanged(given, x):
            f.update(x, 1)
        with pytest.raises(ValueError, match="5 entries"):
            form.from_packed(given, x[:5])
    assert_close(sf.SRCFilter.from_packed(pack(-S, "column"), x).packed, pack(S, "column"))
    with pytest.raises(ValueError, match="D, which cannot be negative"):
        sf.UDFilter.from_packed([1, 0, -1], [0, 0])


def test_units_change_nothing(form, rng, dtype):
    x, P, (H, y), R = rng.normal(size=6), covariance(rng, 6), problem(rng, 4, 6), covariance(rng, 4)
    F, Q = rng.normal(size=(6, 6)), covariance(rng, 6)
    dense = Kalman(x, P)
    dense.update(H, y, R)
    dense.predict(F, Q)
    dense.predict(F[0], Q[0] ** 2)
    for _ in range(20):
        unit = float(np.finfo(dtype).max) ** rng.uniform(-0.2, 0.2, 6)
        unit *= float(np.finfo(dtype).max) ** rng.uniform(-0.2, 0.2)
        scale = float(np.finfo(dtype).max) ** rng.uniform(-0.4, 0.4, 4)
        f = form(x * unit, P * np.outer(unit, unit), dtype=dtype)
        f.update(H * np.outer(scale, 1 / unit), y * scale, R * np.outer(scale, scale))
        f.predict(F * np.outer(unit, 1 / unit), Q * np.outer(unit, unit))
        f.predict(F[0], (Q[0] * unit) ** 2)
        assert_close(f.x / unit, dense.x, dtype)
        assert_close(f.P / np.outer(unit, unit), dense.P, dtype)


def test_a_root_whose_square_is_out_of_range(dtype):
    for size in (float(np.finfo(dtype).max) ** power for power in (-0.8, 0.8)):
        f = sf.SRCFilter.from_packed(size * np.array([1, 0.5, 2]), [0, 0], dtype=dtype)
        dense = Kalman([0, 0], [[1.25, 1], [1, 4]])
        f.update(np.array([1, 2]) / size, 3)
        dense.update([1, 2], 3)
        for g in (f, f.to_sri(), dense):
            g.predict([[1, 2], [3, -1]])
            if g is not dense:
                result = [g.x / size, g.std / size]
        assert_close([f.x / size, f.std / size], [dense.x, dense.P.diagonal() ** 0.5], dtype)
        assert_close(result, [dense.x, dense.P.diagonal() ** 0.5], dtype)


def test_an_estimate_too_large_is_refused(covariance_form, dtype):
    large = float(np.finfo(dtype).max)
    f = covariance_form([0, 0], [[1, 0.5], [0.5, 1]], dtype=dtype)
    with refused(f, ValueError, "too large"):
        f.update([[1, 0], [0, 1e-3]], [1, large / 2], [1, 1e-9])


def test_one_observation_takes_a_few_vectors(form, rng, dtype):
    n = 800
    f, h = form(np.zeros(n), 1e4, dtype=dtype), rng.normal(size=(3, n)).astype(dtype)
    tracemalloc.start()
    f.update(h[0], 1.0, 0.01)
    f.update(h[1], 1.0, 1e6)
    f.downdate(h[1], 1.0, 1e6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * n * h.itemsize


def test_the_gain_of_a_precise_observation(form):
    P, h = np.array([[9, 3, 0], [3, 5, 2], [0, 2, 10]]), np.array([1.1, 0.3, 2.7])
    assert_close(form([0, 0, 0], P).innovation(h, 1, 1e-18).gain, P @ h / (h @ P @ h))


@pytest.mark.parametrize("m", [2, 5, 40])
def test_a_precise_observation_among_correlated_ones(form, rng, dtype, m):
    for place in range(min(m, 5)):
        H, y, sizes = rng.normal(size=(m, m + 1)), rng.normal(size=m), np.ones(m)
        H[place, 1:] *= place % 2
        sizes[place] = np.finfo(dtype).eps ** 0.75 * 10
        R = (np.eye(m) + 1) * np.outer(sizes, sizes)
        f, spread = form(np.zeros(m + 1), 1, dtype=dtype), H @ H.T + R
        news, gain = f.innovation(H, y, R), np.linalg.solve(spread, H).T
        tolerance = 1e4 * float(np.finfo(dtype).eps)
        np.testing.assert_allclose(news.gain, gain, atol=tolerance * np.abs(gain).max())
        assert news.nis == pytest.approx(y @ np.linalg.solve(spread, y), rel=tolerance)
