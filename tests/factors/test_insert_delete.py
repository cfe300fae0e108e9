"""Adding and removing rows and columns of a Cholesky factor."""

import warnings

import numpy as np
import pytest
from awkward import forms, refused, unchanged
from oracle import Fit, assert_close, factor, gram_residual, problem, triangle_of

import sqrtfilt as sf


@pytest.mark.parametrize("n", [2, 3, 5, 10, 27, 50])
def test_insert_undoes_delete(rng, dtype, n):
    R = factor(rng, n, dtype) * (2.0 ** rng.integers(-20, 20, n)).astype(dtype)
    A = R.T.astype(float) @ R
    for index in {0, n // 2, n - 1}:
        c = sf.Cholesky.from_factor(R)
        c.delete(index)
        assert c.n == n - 1 and gram_residual(c.R, np.delete(R, index, axis=1), dtype) < 30
        c.insert(index, A[index])
        assert c.dtype == dtype and gram_residual(c.R, R, dtype) < 30


def test_deleting_several(rng):
    R, mask = factor(rng, 40), rng.random(40) < 0.4
    for which in (mask, [31, 2, -1], slice(5, 30, 2), []):
        c = sf.Cholesky.from_factor(R)
        c.delete(which)
        assert_close(c.R, triangle_of(np.delete(R, which, axis=1)))
    with refused(c, ValueError, "at least one must remain"):
        c.delete(slice(None))
    with refused(c, ValueError, "index 40"):
        c.delete([0, 40])
    with refused(c, ValueError, "parameter 3 more than once"):
        c.delete([3, 3])


def test_a_new_regressor_for_rows_already_processed(rng):
    H, y = problem(rng, 60, 6)
    A, b = H[:, :5], H[:, 5]
    c = sf.Cholesky.zeros(6)
    c.update(np.c_[A, y])
    c.insert(5, b @ np.c_[A, b, y])
    Fit(H, y).check(sf.SRIFilter.from_packed(c.packed))


def test_a_regressor_that_completes_an_exact_fit(rng):
    t = np.arange(8.0)
    c, y = sf.Cholesky.zeros(3), 1 + 2 * t + 3 * t**2
    c.update(np.c_[t**0, t, y])
    with pytest.warns(sf.AccuracyWarning, match="index 2 depends on the others"):
        c.insert(2, t**2 @ np.c_[t**0, t, t**2, y])
    f = sf.SRIFilter.from_packed(c.packed)
    assert_close(f.x, [1, 2, 3], condition=1e4)
    assert f.chi2 == 0


def test_a_dependent_column_leaves_a_singular_factor(rng, dtype):
    for _ in range(30):
        rows = rng.normal(size=(20, 5))
        rows[:, 2] = rows[:, [0, 1, 3, 4]] @ [0.5, *rng.integers(-2, 3, 3)]
        c = sf.Cholesky.zeros(4, dtype)
        c.update(np.delete(rows, 2, axis=1))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            with refused(c, sf.AccuracyWarning):
                c.insert(2, rows[:, 2] @ rows)
        with pytest.warns(sf.AccuracyWarning):
            c.insert(2, rows[:, 2] @ rows)
        assert gram_residual(c.R, rows, dtype) < 30 and c.logdet == -np.inf


def test_a_singular_factor_takes_a_column_that_it_can_hold(rng):
    rows = rng.normal(size=(9, 5))
    rows[:, 0], rows[:, 3] = 0, rows[:, 2] / 3
    c = sf.Cholesky.zeros(4)
    c.update(np.delete(rows, 1, axis=1))
    for place in (0, 3):
        with refused(c, sf.NotPositiveDefiniteError):
            c.insert(1, rows[:, 1] @ rows + 1e-5 * np.eye(5)[place])
    c.insert(1, rows[:, 1] @ rows)
    assert gram_residual(c.R, rows, np.float64) < 30


def test_a_column_of_zeros_is_a_parameter_with_no_rows_yet():
    c = sf.Cholesky([[4, 2], [2, 10]])
    c.insert(1, [0, 0, 0])
    assert c.R.tolist() == [[2, 0, 1], [0, 0, 0], [0, 0, 3]]
    c.update([0, 5, 0])
    assert_close(c.solve([6, 25, 12]), [1, 1, 1])


@pytest.mark.parametrize("size", [1e-140, 1.0, 1e140])
@pytest.mark.parametrize("column", [[1, 1, 1.5], [1, 1, 2 - 1e-10], [0, 0, -1], [1, 0, 0]])
def test_an_indefinite_result_is_refused(column, size):
    c, units = sf.Cholesky(np.eye(2)), np.array([size, size, size**2])
    with refused(c, sf.NotPositiveDefiniteError, "index 2"):
        c.insert(2, column * units)
    c.insert(2, [1, 1, 3] * units)
    assert_close(c.R[:, 2] / size, [1, 1, 1])


@pytest.mark.parametrize(
    ("index", "column", "error", "words"),
    [
        (3, [0, 0, 1], ValueError, "index 3"),
        (-3, [0, 0, 1], ValueError, "index -3"),
        (1.0, [0, 1, 0], TypeError, "index"),
        (0, [1, 0], ValueError, r"shape \(3,\)"),
        (0, [1, np.nan, 0], ValueError, r"column\[1\] is nan"),
        (0, [1j, 0, 0], TypeError, "column"),
    ],
)
def test_bad_inserts(index, column, error, words):
    c = sf.Cholesky(np.eye(2))
    with refused(c, error, words):
        c.insert(index, column)


def test_any_array_is_a_column():
    for kind, column in forms([4, 4]):
        c = sf.Cholesky([[13]])
        with unchanged(column):
            c.insert(0, column)
        assert np.allclose(c.R, [[2, 2], [0, 3]], rtol=1e-14, atol=0), kind
