"""The kernels on S = R⁻¹ and on U and D, judged by scaled residuals."""

import functools

import numpy as np
import pytest
import scipy.linalg
from awkward import refused, unchanged
from oracle import (
    DOWNDATES,
    SIZES,
    THRESHOLD,
    UPDATES,
    assert_close,
    factor,
    pack,
    removable,
    roundoff,
    unpack,
)

import sqrtfilt as sf
from sqrtfilt import kernels


def packed_ud(S):
    return pack(np.triu(S / S.diagonal(), 1) + np.diag(S.diagonal() ** 2), "column")


def covariance_of(packed, unit):
    T = unpack(packed, "column")
    assert (T.diagonal() >= 0).all()
    U = np.triu(T, 1) + np.eye(len(T))
    return U * T.diagonal() @ U.T if unit else T @ T.T


def residual(actual, expected, start, dtype):
    size = max(scipy.linalg.norm(start, 1), scipy.linalg.norm(expected, 1))
    return scipy.linalg.norm(actual - expected, 1) / (len(start) * size * roundoff(dtype))


def observe(kind, sign):
    if kind == "ud":
        return functools.partial(kernels.ud_update if sign > 0 else kernels.ud_downdate, variance=1)
    return functools.partial(kernels.src_update if sign > 0 else kernels.src_downdate, method=kind)


EVERY = [(kind, sign) for kind in ("rotation", "cholesky", "ud") for sign in (1, -1)]


@pytest.mark.parametrize(("kind", "sign"), EVERY)
def test_one_observation(rng, dtype, kind, sign):
    for n, condition in [(n, 10) for n in SIZES] + [(n, 0.01 / roundoff(dtype)) for n in (2, 10)]:
        S, unit = factor(rng, n, condition=condition), kind == "ud"
        packed = (packed_ud(S) if unit else pack(S * rng.choice([-1, 1], n), "column")).astype(
            dtype
        )
        P, h = S @ S.T, rng.normal(size=n)
        h = (h * (5 if sign > 0 else 0.7) / np.sqrt(h @ P @ h)).astype(dtype)
        variance = 1 + sign * h @ P @ h
        work = np.full(kernels.work_size(n), np.nan, dtype)
        with unchanged(h):
            gain, returned = observe(kind, sign)(packed, h, work=work)
        expected = P - sign * np.outer(P @ h, P @ h) / variance
        assert residual(covariance_of(packed, unit), expected, P, dtype) < THRESHOLD, n
        assert_close(gain, P @ h / variance, dtype)
        assert_close(returned, variance, dtype)
        assert gain.dtype == dtype


@pytest.mark.parametrize("sign", [1, -1])
def test_the_two_methods_differ(rng, sign):
    S, h = pack(factor(rng, 20), "column"), rng.normal(size=20) / 10
    results = [S.copy(), S.copy()]
    observe("rotation", sign)(results[0], h)
    observe("cholesky", sign)(results[1], h)
    assert results[0].tobytes() != results[1].tobytes()


@pytest.mark.parametrize(("kind", "sign"), EVERY)
def test_bad_input(kind, sign):
    call, packed = observe(kind, sign), np.array([1.0, 0.5, 1])
    for h, words in [([1, np.nan], "finite"), ([1, 2, 3], "shape"), ([[0.1, 0.1]], "shape")]:
        with refused(packed, ValueError, words):
            call(packed, h)
    with pytest.raises(TypeError, match="in place"):
        call([1.0, 0.5, 1], [0.1, 0.1])
    with pytest.raises(ValueError, match=r"\[1\] is nan"):
        call(np.array([1, np.nan, 1]), [0.1, 0.1])
    if sign < 0:
        for h in ([0, 1], [0.6, 0.6]):
            with refused(packed, sf.NotPositiveDefiniteError):
                call(packed, h)
        with refused(packed, sf.AccuracyWarning):
            call(packed, [0, 1 - 1e-10])


def test_bad_options():
    packed = np.array([1.0, 0.5, 1])
    for call, words in [
        (lambda: kernels.src_update(packed, [1, 1], method="givens"), "method"),
        (lambda: kernels.ud_update(packed, [1, 1], -1), "variance"),
        (lambda: kernels.ud_update(packed, [1, 1], [1, 1]), "variance"),
        (lambda: kernels.ud_downdate(packed, [1, 1], 0), "variance"),
        (lambda: kernels.ud_update(-packed, [1, 1], 1), "negative"),
        (lambda: kernels.ud_rank_one(packed, [1, 1], np.nan), "c is nan"),
        (lambda: kernels.ud_rank_one(packed, [1e200, 1], 1), "too large"),
        (lambda: kernels.ud_update(packed, [1e200, 1], 1), "too large"),
    ]:
        with refused(packed, ValueError, words):
            call()


def test_an_exact_observation_and_its_repeat():
    ud = np.array([2.0, 1, 2])
    gain, variance = kernels.ud_update(ud, [1, 0], 0)
    assert_close([*gain, variance], [1, 0.5, 4])
    with unchanged(ud):
        gain, variance = kernels.ud_update(ud, [1, 0], 0)
    assert [*gain, variance] == [0, 0, 0]


@pytest.mark.parametrize("c", [1e-20, 2.5, 1e20, -0.7])
def test_rank_one(rng, dtype, c):
    for n in SIZES:
        S, v = factor(rng, n), rng.normal(size=n)
        ud, a = packed_ud(S).astype(dtype), (S @ v / scipy.linalg.norm(v)).astype(dtype)
        if c > 0:
            ud[np.arange(0, n, 3) * (np.arange(0, n, 3) + 3) // 2] = 0
        P = covariance_of(ud, True)
        kernels.ud_rank_one(ud, a, c)
        expected = P + c * np.outer(a.astype(float), a)
        assert residual(covariance_of(ud, True), expected, P, dtype) < THRESHOLD, n


def test_rank_one_cannot_take_too_much():
    ud = np.array([1.0, 0.5, 4, 0.1, 0.2, 0])
    for a, c in [([1, 0, 0], -1), ([1, 2, 0], -1.5), ([0, 0, 1], -1e-9)]:
        with refused(ud, sf.NotPositiveDefiniteError):
            kernels.ud_rank_one(ud, a, c)
    with pytest.warns(sf.AccuracyWarning):
        kernels.ud_rank_one(ud, [1, 0, 0], 1e-10 - 1)
    assert ud[0] == pytest.approx(1e-10, rel=1e-5)


@pytest.mark.parametrize(
    ("kernel", "method"),
    [(kernels.update, method) for method in UPDATES]
    + [(kernels.downdate, method) for method in DOWNDATES],
)
def test_the_inverse_rides_along(rng, dtype, layout, kernel, method):
    for n in SIZES[::4]:
        R = factor(rng, n, dtype) * rng.choice([-1, 1], (n, 1)).astype(dtype)
        for k in (0, 1, 5):
            rows = removable(rng, R, 5)[:k]
            r, alone, s = pack(R, layout), pack(R, layout), pack(scipy.linalg.inv(R), "column")
            kernel(r, rows, layout=layout, method=method, inverse=s)
            kernel(alone, rows, layout=layout, method=method)
            assert_close(r, alone, dtype)
            assert_close(unpack(s, "column") @ unpack(r, layout), np.eye(n), dtype, 10)


def test_a_failure_leaves_the_inverse_too():
    r, s = np.array([2.0, 1, 4]), np.array([0.5, -0.125, 0.25])
    for rows, error in [
        ([[1, 0], [0, 9]], sf.NotPositiveDefiniteError),
        ([2 - 1e-10, 1], sf.AccuracyWarning),
    ]:
        with unchanged(s), refused(r, error):
            kernels.downdate(r, rows, inverse=s)
    for inverse in (s[:1], s.astype(np.float32), r):
        with refused(r, ValueError, "inverse"):
            kernels.update(r, [1, 1], inverse=inverse)
    with refused(s, sf.RankDeficientError):
        kernels.update(np.array([2.0, 1, 0]), [1, 1], inverse=s)
    r, s = np.array([1.0, 1, 1e-17]), np.array([1.0, -1e17, 1e17])
    with unchanged(s), refused(r, sf.NotPositiveDefiniteError):
        kernels.downdate(r, [0.5, 0.5 + 2e-16], inverse=s)
