"""Triangles that are taken a panel at a time, at sizes on either side of each kind of block."""

import numpy as np
import pytest
import scipy.linalg
from oracle import THRESHOLD, roundoff

import sqrtfilt as sf

SIZES = [191, 193, 256, 257, 263, 384, 385, 410, 513, 577, 790]


def positive_definite(rng, n, dtype):
    """With a condition number of about 30, so that forward errors are a fair test."""
    A = rng.standard_normal((2 * n, n))
    return (A.T @ A).astype(dtype)


def assert_near(found, expected, dtype):
    assert abs(found - expected).max() < 10 * THRESHOLD * roundoff(dtype) * abs(expected).max()


@pytest.mark.parametrize("n", SIZES)
def test_factor_inverse_and_solve(rng, n, dtype):
    A = positive_definite(rng, n, dtype)
    c, exact = sf.Cholesky(A), scipy.linalg.cholesky(A.astype(float))
    assert_near(c.R, exact, dtype)
    inverse = c.inverse()
    assert np.array_equal(inverse, inverse.T)
    assert_near(inverse, scipy.linalg.cho_solve((exact, False), np.eye(n)), dtype)
    for count in (7, 25, 50, 100, 193, 205):
        B = rng.standard_normal((n, count)).astype(dtype)
        assert_near(c.solve(B), scipy.linalg.cho_solve((exact, False), B), dtype)


@pytest.mark.parametrize("n", [257, 515])
@pytest.mark.parametrize("layout", ["row", "column"])
@pytest.mark.parametrize("transpose", [False, True])
def test_solve_in_either_layout(rng, n, layout, transpose, dtype):
    R = scipy.linalg.cholesky(positive_definite(rng, n, dtype))
    B = rng.standard_normal((n, 63)).astype(dtype)
    found = sf.kernels.solve(sf.pack(R, layout), B, transpose=transpose, layout=layout)
    expected = scipy.linalg.solve_triangular(R.astype(float), B, trans=int(transpose))
    assert_near(found, expected, dtype)


@pytest.mark.parametrize("form", [sf.SRIFilter, sf.SRCFilter, sf.UDFilter])
@pytest.mark.parametrize("n", [410, 790])
def test_covariance_in_any_order(rng, form, n, dtype):
    P = positive_definite(rng, n, dtype)
    f, index = form(np.zeros(n, dtype), P), np.arange(n)
    for which in (index, index[::-1], index[200:], index[[-1]], rng.permutation(n)[:215]):
        assert_near(f.covariance(which), P[np.ix_(which, which)], dtype)
    assert_near(f.std, np.sqrt(P.diagonal()), dtype)


@pytest.mark.parametrize("j", [5, 191, 192, 300, 409])
def test_a_pivot_is_judged_beside_its_original_entry(j, dtype):
    A = np.eye(410, dtype=dtype)
    A[0, j] = A[j, 0] = 1
    A[j, j] = 1 + 2 * np.finfo(dtype).eps
    with pytest.raises(sf.NotPositiveDefiniteError, match=rf"\b{j}\b"):
        sf.Cholesky(A)


@pytest.mark.parametrize(("i", "j"), [(0, 1), (3, 150), (130, 141), (17, 202), (201, 202)])
def test_one_bad_entry_is_found(i, j, dtype):
    A = np.eye(203, dtype=dtype)
    A[j, i] = 0.1
    with pytest.raises(ValueError, match=rf"{i}, {j}"):
        sf.Cholesky(A)
    for place in ((i, j), (j, i)):
        A = np.eye(203, dtype=dtype)
        A[place] = np.nan
        with pytest.raises(ValueError, match="finite"):
            sf.Cholesky(A)
