"""The Cholesky class, and cholupdate."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from awkward import copied_forms, forms, refused, unchanged
from oracle import DOWNDATES, SIZES, UPDATES, assert_close, covariance, factor, pack, removable

import sqrtfilt as sf


def test_against_dense(rng, dtype):
    for n in SIZES:
        A = covariance(rng, n).astype(dtype)
        c, A = sf.Cholesky(A), A.astype(float)
        b = rng.normal(size=(n, 15))
        assert (c.n, c.dtype, c.R.dtype, c.inverse().dtype) == (n, dtype, dtype, dtype)
        assert_close(c.R, scipy.linalg.cholesky(A), dtype)
        assert_close(c.solve(b), scipy.linalg.solve(A, b), dtype)
        assert_close(c.solve(b[:, 0]), scipy.linalg.solve(A, b[:, 0]), dtype)
        assert_close(c.inverse(), scipy.linalg.inv(A), dtype)
        assert_close([c.logdet, 1], [np.linalg.slogdet(A)[1], 1], dtype)
        np.testing.assert_array_equal(c.inverse(), c.inverse().T)
        np.testing.assert_array_equal(c.packed, pack(c.R))


@pytest.mark.parametrize("methods", list(zip(["auto", *UPDATES], DOWNDATES, strict=True)), ids=str)
def test_weights(rng, dtype, methods):
    A, rows = covariance(rng, 11), rng.normal(size=(6, 11)) / 10
    for weights in (2, 0.25, np.float32(3), [0, 1, 2, 3, 0, 0.5], rng.random(12)[::2]):
        c = sf.Cholesky(A, dtype=dtype)
        c.update(rows, weights, methods[0])
        assert_close(c.R, scipy.linalg.cholesky(A + rows.T * weights @ rows), dtype)
        c.downdate(rows, weights, methods[1])
        assert_close(c.R, scipy.linalg.cholesky(A), dtype)


def test_weights_follow_the_index_of_the_rows():
    c = sf.Cholesky.zeros(2)
    c.update(pd.DataFrame(np.eye(2), index=["p", "q"]), pd.Series({"q": 9, "p": 4}))
    np.testing.assert_array_equal(c.R, np.diag([2, 3]))


def test_extreme_weights_in_single_precision():
    c = sf.Cholesky.zeros(1, dtype=np.float32)
    c.update([3e-30], 1e80)
    assert_close(c.R, [[3e10]], np.float32, 1)


@pytest.mark.parametrize("weights", [-1, np.nan, [1, np.inf], [1, 2, 3], [1], np.eye(2)])
def test_bad_weights(weights):
    c = sf.Cholesky([[2, 1], [1, 2]])
    with refused(c, ValueError, "weights"):
        c.update([[1, 2], [3, 4]], weights)


def test_constructors_agree_and_copy(rng, layout):
    R = factor(rng, 9)
    given = [R.T @ R, -R, R.T.copy(), pack(R, layout)]
    made = [
        sf.Cholesky(given[0]),
        sf.Cholesky.from_factor(given[1]),
        sf.Cholesky.from_factor(given[2], lower=True),
        sf.Cholesky.from_packed(given[3], layout),
    ]
    for c in made:
        assert_close(c.R, R)
        with unchanged(*given):
            c.update(np.ones(9))


def test_constructors_take_any_array():
    for _, form in forms([[4, 2], [2, 10]]):
        np.testing.assert_array_equal(sf.Cholesky(form).R, [[2, 1], [0, 3]])
        np.testing.assert_array_equal(sf.Cholesky.from_factor(form).R, [[4, 2], [0, 10]])
        np.testing.assert_array_equal(sf.cholupdate(form, [0, 0], lower=True), [[4, 0], [2, 10]])
        np.testing.assert_array_equal(sf.pack(form), [4, 2, 10])
    for _, form in forms([2, 1, 3]):
        np.testing.assert_array_equal(sf.Cholesky.from_packed(form).R, [[2, 1], [0, 3]])
        np.testing.assert_array_equal(sf.unpack(form), [[2, 1], [0, 3]])


def test_precision():
    single = np.eye(2, dtype=np.float32)
    for A in (single, single.astype(">f4"), pd.DataFrame(single)):
        assert sf.Cholesky(A).dtype == np.float32
    for A in (single.tolist(), single.astype(int), single.astype(np.float16)):
        assert sf.Cholesky(A).dtype == np.float64
    assert sf.Cholesky(single, dtype=float).dtype == np.float64
    assert sf.cholupdate(single, np.ones(2)).dtype == np.float32
    with pytest.raises(TypeError, match="dtype"):
        sf.Cholesky.zeros(2, dtype=complex)
    with pytest.raises(ValueError, match="too large for float32"):
        sf.Cholesky(single).update([1e300, 0])


@pytest.mark.parametrize(
    ("A", "error", "words"),
    [
        ([[1, 2], [2, 1]], sf.NotPositiveDefiniteError, "A is not positive definite"),
        ([[0.1, 0.3], [0.3, 0.9]], sf.NotPositiveDefiniteError, "row 1"),
        ([[2, 1], [0, 2]], ValueError, "not symmetric"),
        ([[2e-24, 1e-12], [0, 2]], ValueError, "not symmetric"),
        ([[2, 1], [np.nan, 2]], ValueError, r"A\[1, 0\] is nan"),
        ([[np.inf, 1], [1, 2]], ValueError, r"A\[0, 0\] is inf"),
        ([[1, 0, 0], [0, 1, 0]], ValueError, "square"),
        ([[1, 0], [0]], ValueError, "rectangular"),
        (np.zeros((0, 0)), ValueError, "at least 1"),
        (np.eye(2, dtype=complex), TypeError, "real"),
        (None, TypeError, "None"),
    ],
)
def test_bad_matrices(A, error, words):
    with pytest.raises(error, match=words):
        sf.Cholesky(A)


def test_asymmetry_from_rounding_is_accepted(rng, dtype):
    A = covariance(rng, 30).astype(dtype)
    assert_close(sf.Cholesky(np.linalg.inv(A)).inverse(), A, dtype)


def test_singular_factors(rng):
    rows = rng.normal(size=(20, 4))
    rows[:, 2] = 0.3 * rows[:, 0] - 1.7 * rows[:, 1]
    c = sf.Cholesky.zeros(4)
    for expected in ([0, 1, 2, 3], [2]):
        assert c.logdet == -np.inf
        for call in (c.inverse, lambda: c.solve(np.ones(4))):
            with pytest.raises(sf.RankDeficientError) as caught:
                call()
            assert caught.value.parameters == expected
        c.update(rows)


def test_digits_lost_over_many_downdates_are_noticed():
    c = sf.Cholesky([[1.0]])
    with pytest.warns(sf.AccuracyWarning):
        for _ in range(30):
            c.downdate(c.R[0] / 2**0.5)


def test_more_updates_than_single_precision_can_resolve_warn():
    c, rows = sf.Cholesky.zeros(1, dtype=np.float32), np.ones((300_000, 1))
    c.update(rows, method="givens")
    c.update(rows)
    with refused(c, sf.AccuracyWarning, "use float64"):
        c.update(rows, method="givens")


def test_properties_are_read_only_and_stay():
    c = sf.Cholesky([[4, 2], [2, 10]])
    R, twin = c.R, c.copy()
    assert not R.flags.writeable and not c.packed.flags.writeable
    with unchanged(R, twin):
        c.update([1, 2])
    assert repr(c) == "<Cholesky: n=2, float64>"


@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("k", [1, 7])
def test_cholupdate_inside_a_larger_array(rng, dtype, lower, order, k):
    for n in SIZES[::3]:
        R = factor(rng, n, dtype)
        rows = removable(rng, R, k)
        whole = np.full((n + 5, n + 5), np.nan, dtype, order)
        part = whole[2:-3, 1:-4]
        upper = part.T if lower else part
        upper[np.triu_indices(n)] = pack(R)
        fresh = sf.cholupdate(part, rows, lower=lower)
        sf.cholupdate(part, rows, lower=lower, overwrite=True)
        expected = scipy.linalg.cholesky((R.T @ R + rows.T @ rows).astype(float))
        assert_close([np.triu(upper), fresh.T if lower else fresh], [expected] * 2, dtype)
        sf.cholupdate(part, rows, lower=lower, downdate=True, overwrite=True)
        assert_close(np.triu(upper), R, dtype)
        assert np.isnan(whole).sum() == whole.size - n * (n + 1) // 2


@pytest.mark.parametrize("overwrite", [False, True])
def test_the_wrong_triangle_is_pointed_out(overwrite):
    L = np.array([[2.0, 0], [1, 3]])
    with refused(L, ValueError, "lower=True"):
        sf.cholupdate(L, [1, 1], overwrite=overwrite)
    with refused(L, ValueError, "lower=False"):
        sf.cholupdate(L.T, [1, 1], lower=True, overwrite=overwrite)
    with pytest.raises(ValueError, match="lower=True"):
        sf.Cholesky.from_factor(L)


@pytest.mark.parametrize("lower", [False, True])
def test_cholupdate_refuses_a_factor_that_is_not_finite(rng, lower):
    R = factor(rng, 37)
    for place in zip(*np.triu_indices(37), strict=True):
        spoilt = R.copy()
        spoilt[place] = np.nan
        spoilt = spoilt.T.copy() if lower else spoilt
        with refused(spoilt, ValueError, "not finite"):
            sf.cholupdate(spoilt, np.ones(37), lower=lower, overwrite=True)


def test_overwrite_never_works_in_a_copy():
    for form in copied_forms([[2, 1], [0, 3]]):
        with refused(form, (TypeError, ValueError), "in place"):
            sf.cholupdate(form, [1, 1], overwrite=True)


@pytest.mark.skipif(np.dtype(np.longdouble).itemsize != 8, reason="long double is longer here")
def test_a_long_double_of_8_bytes_is_float64():
    R = np.array([[3, 0], [0, 1]], np.longdouble)
    sf.cholupdate(R, np.array([4, 9, 0, 9], np.longdouble)[::2], overwrite=True)
    assert R.tolist() == [[5, 0], [0, 1]]
