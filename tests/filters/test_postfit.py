"""Leverages and Baarda's w, beside their dense formulas."""

import numpy as np
import pytest
from awkward import unchanged
from numpy.testing import assert_allclose

import sqrtfilt as sf


@pytest.mark.parametrize("noise", ["scalar", "vector", "matrix"])
def test_the_dense_formulas(form, dtype, rng, noise):
    H, y, root = rng.normal(size=(9, 4)), rng.normal(size=9), rng.normal(size=(9, 9)) / 3
    R = {"scalar": 0.5, "vector": rng.uniform(1, 3, 9), "matrix": root @ root.T + np.eye(9)}[noise]
    y[2], f = np.nan, form(np.zeros(4), 3, dtype=dtype)
    f.update(H, y, R)
    with unchanged(f):
        fit = f.postfit(H, y, R)
    here = ~np.isnan(y)
    dense = (R if noise == "matrix" else R * np.eye(9))[np.ix_(here, here)]
    weights, fitted, v = np.linalg.inv(dense), H @ f.P @ H.T, y - H @ f.x
    own = fitted[np.ix_(here, here)]
    w = weights @ v[here] / np.sqrt(np.diag(weights @ (dense - own) @ weights))
    actual = [*fit.residual, *fit.fitted_std, *fit.leverage[here], *fit.standardized[here]]
    expected = [*v, *np.sqrt(np.diag(fitted)), *np.diag(own @ weights), *w]
    assert_allclose(actual, expected, atol=300 * np.finfo(dtype).eps)
    assert fit.leverage[2] == 0 and np.isnan(fit.standardized[2]) and fit.leverage.dtype == dtype


def test_w_squared_is_what_chi2_loses_without_the_row(form, rng):
    H, y, f = rng.normal(size=(8, 3)), rng.normal(size=8), form(np.zeros(3), 100)
    f.update(H, y, 0.25)
    w, chi2 = f.postfit(H[5], y[5], 0.25).standardized, f.chi2
    assert f.postfit(H[5], 7, 0.25, predicted=H[5] @ f.x + 7 - y[5]).standardized == pytest.approx(
        w
    )
    f.downdate(H[5], y[5], 0.25)
    assert np.ndim(w) == 0 and w**2 == pytest.approx(chi2 - f.chi2)


def test_an_observation_that_nothing_checks_has_no_w(rng, dtype):
    for _ in range(50):
        H, y = rng.normal(size=(6, 4)), rng.normal(size=6)
        H[1:, 2] = 0
        f = sf.SRIFilter.empty(4, dtype=dtype)
        f.update(H, y)
        fit = f.postfit(H, y)
        assert np.isnan(fit.standardized[0]) and fit.leverage[0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("variance", [0, 1e-40])
def test_beside_a_constraint(covariance_form, variance):
    H, y, R = [[1, -1], [1, 0], [0, 1]], [0, 1, 3], [variance, 1, 1]
    f = covariance_form([0, 0], 1e30)
    f.update(H, y, R)
    fit = f.postfit(H, y, R)
    assert_allclose([fit.leverage, fit.standardized], [[1, 0.5, 0.5], [np.nan, -(2**0.5), 2**0.5]])


def test_no_rows_and_no_estimate():
    assert sf.UDFilter([0, 0], 1).postfit(np.zeros((0, 2)), []).leverage.shape == (0,)
    with pytest.raises(sf.RankDeficientError):
        sf.SRIFilter.empty(2).postfit([1, 0], 1)


@pytest.mark.parametrize("R", [[9, 1], [[9, 1], [1, 1]]])
def test_a_row_that_the_filter_cannot_hold_warns(form, dtype, R):
    with pytest.warns(sf.AccuracyWarning, match=r"does not hold y\[1\]"):
        form([0, 0], 4, dtype=dtype).postfit(np.eye(2), [1, 2], R)
