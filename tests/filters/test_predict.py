"""Time updates in all three forms."""

import numpy as np
import pytest
import scipy.linalg
from awkward import forms, refused, unchanged
from oracle import (
    KINDS,
    SIZES,
    Fit,
    Kalman,
    as_matrix,
    assert_close,
    covariance,
    low_rank,
    noise,
    problem,
)

import sqrtfilt as sf


def started(form, rng, n, dtype=np.float64):
    x, P, (H, y) = rng.normal(size=n), covariance(rng, n), problem(rng, 2, n)
    pair = form(x, P, dtype=dtype), Kalman(x, P)
    for f in pair:
        f.update(H, y)
    return pair


def dynamics(rng, kind, n):
    dense = scipy.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.5, 1.2, n)
    few = np.where(rng.random(n) < 0.3, rng.choice([0.9, -0.5, 0, 2], n), 1)
    return {
        "dense": dense,
        "singular": dense @ np.diag(np.arange(n) % 3 > 0) @ dense.T,
        "scalar": -0.8,
        "vector": dense[0],
        "few": few,
        "diagonal matrix": np.diag(few),
        "zero": 0,
    }[kind]


def test_every_size(form, rng, dtype):
    for n in SIZES:
        f, dense = started(form, rng, n, dtype)
        for kind, Q in [
            ("dense", covariance(rng, n)),
            ("few", rng.uniform(0.1, 1, n)),
            ("scalar", low_rank(rng, n, 2) / n),
        ]:
            F, offset = dynamics(rng, kind, n), rng.normal(size=n)
            with unchanged(F, Q, offset):
                f.predict(F, Q, offset=offset)
            dense.predict(F, Q, offset=offset)
            dense.check(f)
        assert_close([f.logdet, 1], [np.linalg.slogdet(dense.P)[1], 1], dtype)


@pytest.mark.parametrize(
    "F", ["dense", "singular", "scalar", "vector", "few", "diagonal matrix", "zero"]
)
@pytest.mark.parametrize("Q", KINDS)
@pytest.mark.parametrize("sources", [None, 9, 20])
def test_every_kind(form, rng, dtype, F, Q, sources):
    f, dense = started(form, rng, 7, dtype)
    G = None if sources is None else rng.normal(size=(7, sources))
    for options in ({}, {"offset": 2.0}, {"x": rng.normal(size=7)}):
        arguments = dynamics(rng, F, 7), noise(rng, Q, sources or 7)
        H, y = problem(rng, 3, 7)
        for g in (f, dense):
            g.predict(*arguments, G=G, **options)
        dense.check(f)
        assert_close(f.update(H, y), dense.update(H, y), dtype, 1000)


@pytest.mark.parametrize("F", ["dense", "scalar"])
def test_noise_of_low_rank(form, rng, dtype, F):
    f, dense = started(form, rng, 12, dtype)
    sparse = np.zeros((12, 12))
    sparse[np.ix_([2, 7], [2, 7])], sparse[9, 9] = [[2, 1], [1, 3]], 4
    for Q, G in [
        (0, None),
        (low_rank(rng, 12, 3), None),
        (low_rank(rng, 12, 3).astype(np.float32), None),
        (sparse, None),
        (0.3, rng.normal(size=12)),
        ([1, 0, 2], np.eye(12)[:, [4, 5, 4]]),
        (low_rank(rng, 4, 1), rng.normal(size=(12, 4))),
        (np.zeros((0, 0)), np.zeros((12, 0))),
    ]:
        f, dense = started(form, rng, 12, dtype)
        matrix = dynamics(rng, F, 12)
        for g in (f, dense):
            g.predict(matrix, Q, G=G)
        dense.check(f, 1e9 if getattr(Q, "dtype", 0) == np.float32 != dtype else 100)


def test_a_covariance_wrong_only_by_rounding(form, rng, dtype):
    for n in (2, 5, 30):
        f, dense = started(form, rng, n, dtype)
        Q = low_rank(rng, n, n // 2) * (1 + 1e-12 * rng.normal(size=(n, n))) - 1e-14 * np.eye(n)
        for g in (f, dense):
            g.predict(1, Q)
        dense.check(f, 1e5 if dtype == np.float64 else 100)


@pytest.mark.parametrize("q", [1e-30, 1e-12, 1e12, 1e24])
@pytest.mark.parametrize("f", [0, 1e-9, 1])
def test_noise_of_any_size_on_one_state(form, rng, q, f):
    filtered, dense = started(form, rng, 5)
    for g in (filtered, dense):
        g.predict([1, 1, f, 1, 1], [0, 0, q, 0, 0])
    size = dense.P.diagonal() ** 0.5
    assert_close(filtered.P / np.outer(size, size), dense.P / np.outer(size, size))


@pytest.mark.parametrize("vague", [1e12, 1e20, 1e28])
def test_a_vague_prior_does_not_swamp_what_is_known(form, rng, vague):
    F = [[1, 0.3, 0.045], [0, 1, 0.3], [0, 0, 1]]
    f, exact = form(np.zeros(3), vague), sf.SRIFilter.empty(3)
    for y in rng.normal(size=6):
        for g in (f, exact):
            g.predict(F, [0.1, 0.2, 0.3])
            g.update([1, 0, 0], y)
    np.testing.assert_allclose([f.x, *f.P], [exact.x, *exact.P], rtol=1e-7)


@pytest.mark.parametrize("F", ["dense", "singular", "vector", "few", "zero"])
@pytest.mark.parametrize("Q", ["vector", "matrix"])
def test_undetermined_parameters_go_through_time(rng, dtype, F, Q):
    """The limit of a vague prior, with the batch problem over both times as the oracle."""
    for n, m in [(2, 0), (2, 1), (4, 1), (6, 3), (6, 5), (19, 11)] * 3:
        (H, y), (later, values) = problem(rng, m, n), problem(rng, n + 3, n)
        H[:, rng.random(n) < 0.2] = 0
        H, y = np.vstack([H, 2 * H]), np.r_[y, 2 * y + 1]
        matrix, variance, offset = dynamics(rng, F, n), noise(rng, Q, n), rng.normal(size=n)
        f = sf.SRIFilter.empty(n, dtype=dtype)
        f.update(H, y)
        f.predict(matrix, variance, offset=offset)

        white = scipy.linalg.inv(scipy.linalg.cholesky(as_matrix(variance, n), lower=True))
        old = np.vstack([H, -white @ as_matrix(matrix, n)])
        new = np.vstack([np.c_[0 * H, y], np.c_[white, white @ offset]])
        reduced = scipy.linalg.null_space(old.T, 1e-12).T @ new
        assert f.rank == np.linalg.matrix_rank(reduced[:, :-1], 1e-9)
        f.update(later, values)
        Fit(np.vstack([reduced[:, :-1], later]), np.r_[reduced[:, -1], values]).check(f, 1000)


def test_a_reset_takes_what_was_known_only_through_it(rng, dtype):
    t, s = rng.normal(size=(2, 9))
    f = sf.SRIFilter.empty(3, dtype=dtype)
    f.update(np.c_[0.3 * t, s, t], t + s)
    f.predict([1, 1, 0], [0, 0, 4])
    assert f.undetermined == [0]
    f.update([1, 0, 0], 5)
    assert_close([f.x, f.std], [[5, 1, 0], [1, Fit(np.c_[s, t], t).P[0, 0] ** 0.5, 2]], dtype)


def test_a_negative_f_on_an_undetermined_parameter():
    f = sf.SRIFilter.empty(3)
    f.update([[3, 1, 0], [2, 0, -2]], [2, -4], [1, 3])
    f.predict([1, -1, 0], [0, 0, 2])
    assert f.undetermined == sf.SRIFilter.from_packed(-f.packed).undetermined == [1]


@pytest.mark.parametrize(
    ("F", "G"),
    [([[0.7, 0.2], [0.2, 0.7]], [1, 1]), ([[0.9, 0.1], [0, 0.5]], [1, 0]), ([1, 0.5], [1, 0])],
)
def test_information_that_grows_without_bound_raises_while_it_is_right(dtype, F, G):
    f, twin = sf.SRIFilter([1, 2], 1, dtype=dtype), sf.SRCFilter([1, 2], 1)
    with pytest.raises(ValueError, match="as SRCFilter and UDFilter can"):
        for _ in range(2000):
            for g in (f, twin):
                g.predict(F, 1, G=G)
                g.update([1, 0], 1)
    np.testing.assert_allclose([f.x[0], f.chi2], [twin.x[0], twin.chi2], rtol=0.02, atol=1e-9)


def test_a_state_that_is_never_seen_stays_undetermined(rng, dtype):
    F = scipy.linalg.block_diag([[0.8, 0.6], [-0.6, 0.8]], [[0.9]])
    F[2, 0] = 0.4
    f, part = sf.SRIFilter.empty(3, dtype=dtype), sf.SRIFilter.empty(2, dtype=dtype)
    for y in rng.normal(size=200):
        f.predict(F, 0.1)
        f.update([1, 0.5, 0], y)
        part.predict(F[:2, :2], 0.1)
        part.update([1, 0.5], y)
    assert f.undetermined == [2]
    f.update([0, 0, 1], 0)
    assert_close([*f.x[:2], f.chi2 / 200], [*part.x, part.chi2 / 200], dtype)


def test_any_array_serves_for_any_argument(form):
    given = {"F": [[1, 2], [-1, 3]], "Q": [[2, 1], [1, 3]], "G": [[1, 0], [2, 1]], "offset": [1, 2]}
    dense = Kalman([1, 2], [3, 4])
    dense.predict(**given)
    for argument, value in given.items():
        for _, awkward in forms(value):
            f = form([1, 2], [3, 4])
            f.predict(**{**given, argument: awkward})
            dense.check(f)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"F": [1, 2, 3]}, ValueError, "F must be a scalar or"),
        ({"F": np.ones((2, 3))}, ValueError, "F must be a scalar or"),
        ({"F": [[1, np.nan], [0, 1]]}, ValueError, r"F\[0, 1\] is nan"),
        ({"F": [1, np.inf]}, ValueError, r"F\[1\] is inf"),
        ({"F": 1j}, TypeError, "F must hold real"),
        ({"Q": [1, 2, 3]}, ValueError, "Q must be a scalar or"),
        ({"Q": -1}, ValueError, "Q is -1.*negative"),
        ({"Q": [1, np.inf], "G": np.eye(2)}, ValueError, r"Q\[1\] is inf"),
        ({"Q": [[1, np.inf], [np.inf, 1]]}, ValueError, r"Q\[0, 1\] is inf"),
        ({"Q": [[1, 0.5], [0, 1]]}, ValueError, "Q is not symmetric"),
        ({"Q": [[1, 1.001], [1.001, 1]]}, sf.NotPositiveDefiniteError, "Q is not positive"),
        ({"Q": [[0, 1e-6], [1e-6, 1]]}, sf.NotPositiveDefiniteError, "Q is not positive"),
        ({"G": np.ones((3, 2))}, ValueError, "G must have shape"),
        ({"G": np.ones((2, 1)), "Q": [1, 1]}, ValueError, "Q, for the columns of G"),
        ({"G": [1, np.nan]}, ValueError, r"G\[1\] is nan"),
        ({"offset": [1, 2, 3]}, ValueError, "offset must have shape"),
        ({"offset": [1, np.nan]}, ValueError, r"offset\[1\] is nan"),
        ({"x": [1, np.nan]}, ValueError, r"x\[1\] is nan"),
        ({"x": np.ones(2), "offset": np.ones(2)}, ValueError, "not both"),
        ({"F": [[1e308, 1e308], [1e308, -1e308]]}, ValueError, "too large"),
    ],
)
def test_bad_arguments(form, arguments, error, words):
    f = form([1, 2], [[2, 1], [1, 3]])
    with refused(f, error, words):
        f.predict(**{"F": [[1, 1], [0, 1]], "Q": 1.0, **arguments})


def test_nile(form, data):
    flow = np.genfromtxt(data("statespace/nile.csv"), delimiter=",", names=True)["volume"]
    f, loglike = form([0], 1e7), 0
    for y in flow:
        loglike += f.update([1], y, 15099)
        f.predict(1, 1469.1)
    assert loglike == pytest.approx(-641.585578, abs=1e-6)


def hard_problem(steps):
    """Two precise and nearly parallel sensors on a state that turns slowly."""
    F = np.array([[0.9995, 0.02, 0], [-0.02, 0.9995, 0.001], [0, -0.001, 0.9998]], np.float32)
    H = np.array([[1, 1, 1], [1, 1, 1.001]], np.float32)
    y = np.random.default_rng(3).normal(0, 1e-4, (steps, 2)).astype(np.float32)
    return F, np.float32([1e-10, 1e-10, 1e-10]), H, y, np.float32(1e-8)


def test_single_precision_over_100000_steps(form):
    F, Q, H, y, R = hard_problem(100_000)
    single, double = form(np.zeros(3), 100, dtype=np.float32), sf.UDFilter(np.zeros(3), 100)
    wide = H.astype(float)
    for step, values in enumerate(y):
        single.update(H, values, float(R))
        double.update(wide, values, float(R))
        if step < 10 or step % 1000 == 999:
            assert np.isfinite(single.logdet)
            assert (np.abs(single.x - double.x) < 0.05 * double.std).all()
            np.testing.assert_allclose(single.std, double.std, rtol=0.01)
        single.predict(F, Q)
        double.predict(F, Q)


def test_the_textbook_recursion_fails_on_that_problem():
    F, Q, H, _, R = hard_problem(0)
    P, least = 100 * np.eye(3, dtype=np.float32), 0
    for _ in range(10):
        for h in H:
            P = P - np.outer(P @ h, h @ P) / (h @ P @ h + R)
        least = min(least, *P.diagonal())
        P = F @ P @ F.T + np.diag(Q)
    assert P.dtype == np.float32 and least < 0


@pytest.mark.parametrize("tiny", [1e-4, 1e-7, 1e-11, 1e-14, 1e-17, 1e-30])
def test_a_tiny_entry_of_f_while_the_state_is_undetermined(dtype, tiny):
    F, x = np.array([[1, 1, 0], [tiny, 1, 2], [0, tiny, 1]]), np.array([1.0, 2, 3])
    f, rows = sf.SRIFilter.empty(3, dtype=dtype), np.zeros((0, 3))
    for _ in range(5):
        f.update([1, 0, 0], x[0])
        f.predict(F)
        x, rows = F @ x, np.vstack([rows, [1, 0, 0]]) @ np.linalg.inv(F)
    assert_close(f.x, x, dtype)
    assert_close(f.P, np.linalg.inv(rows.T @ rows), dtype)
