"""SRIFilter against dense least squares."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from awkward import refused, unchanged
from oracle import (
    SIZES,
    Fit,
    as_matrix,
    assert_close,
    covariance,
    pack,
    problem,
    unpack,
    whitened,
)

import sqrtfilt as sf


def fitted(H, y, R=1.0, **options):
    f = sf.SRIFilter.empty(H.shape[1], **options)
    f.update(H, y, R)
    return f


def test_rows_and_blocks_at_every_size(rng, dtype):
    for n in SIZES[:-1]:
        H, y = problem(rng, 2 * n + 10, n)
        by_row = sf.SRIFilter.empty(n, dtype=dtype)
        for h, value in zip(H, y, strict=True):
            by_row.update(h, value)
        for f in (by_row, fitted(H, y, dtype=dtype)):
            Fit(H, y).check(f, 30)
            f.downdate(H[0], y[0])
            f.downdate(H[1:6], y[1:6])
            Fit(H[6:], y[6:]).check(f, 30)
            assert (f.n, f.nobs, f.rank, f.undetermined) == (n, len(y) - 6, n, [])


def test_many_correlated_observations(rng):
    (H, y), R = problem(rng, 130, 30), covariance(rng, 130)
    for matrix in (R, np.asfortranarray(R), R.tolist(), np.repeat(R, 2, axis=1)[:, ::2]):
        Fit(*whitened(H, y, R)).check(fitted(H, y, matrix))


@pytest.mark.parametrize("heavy", [0, 7, 19])
def test_a_heavy_row_in_a_block_does_not_swamp_the_others(rng, heavy):
    H, y = problem(rng, 20, 4)
    R = np.ones(20)
    R[heavy] = 1e-22
    basis = scipy.linalg.null_space(H[[heavy]])
    start = H[heavy] * y[heavy] / (H[heavy] @ H[heavy])
    assert_close(fitted(H, y, R).x, start + basis @ Fit(H @ basis, y - H @ start).x)


def test_ways_to_be_missing():
    H = np.array([[1.0], [1], [1]])
    for y in (
        [1, np.nan, 3],
        [1, pd.NA, 3],
        [1, np.ma.masked, 3],
        [np.ma.masked_array(1.0), pd.NA, 3],
        np.ma.masked_array([1, 99, 3], [0, 1, 0]),
        np.ma.masked_invalid([1, np.inf, 3]),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3], dtype=object),
    ):
        f = fitted(H, y)
        assert_close([f.x[0], f.chi2, f.nobs], [2, 2, 2])
    for y in (np.nan, pd.NA, np.ma.masked):
        with unchanged(f):
            assert f.update([1], y) == f.downdate([1], y) == 0


def test_an_infinite_variance_is_no_information():
    for P in ([2, np.inf, 3], [[2, 0, 1], [0, np.inf, 0], [1, 0, 3]]):
        f = sf.SRIFilter([1, 50, 3], P)
        assert f.undetermined == [1]
        f.update([0, 1, 0], 2, 4)
        assert_close(f.x, [1, 2, 3])
        assert_close(f.P, np.where(np.isinf(as_matrix(P, 3)), 4, as_matrix(P, 3)))
    assert sf.SRIFilter([1, 2], np.inf).rank == 0


def test_downdating_to_an_exact_fit(rng, dtype):
    for n in (1, 2, 3, 6, 20) * 8:
        H, y = problem(rng, n + 5, n)
        H[:n] += 3 * n**0.5 * np.eye(n) * np.sign(H[:n].diagonal())
        by_row, by_block = fitted(H, y, dtype=dtype), fitted(H, y, dtype=dtype)
        by_block.downdate(H[n:], y[n:])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # chi2 may happen to be tiny on the way
            for h, value in zip(H[n:-1], y[n:-1], strict=True):
                by_row.downdate(h, value)
        by_row.downdate(H[-1], y[-1])
        for f in (by_row, by_block):
            assert_close(f.x, scipy.linalg.solve(H[:n], y[:n]), dtype)
            assert 0 <= f.chi2 < 100 * np.finfo(dtype).eps * (y @ y)


def test_downdating_within_an_exact_fit(rng, dtype):
    H, x = rng.normal(size=(30, 4)), rng.normal(size=4)
    f = fitted(H, H @ x, dtype=dtype)
    for rows in (H[0], H[1], H[2:10], H[10]):
        f.downdate(rows, rows @ x)
    assert_close(f.x, x, dtype)


def test_removing_what_was_never_added(rng):
    H, y = problem(rng, 30, 4)
    f = fitted(H, y, names=list("abcd"))
    with refused(f, sf.NotPositiveDefiniteError, "row 2 would make chi2 negative"):
        f.downdate(H[:3], y[:3] + np.array([0, 0, 100]))
    with refused(f, sf.NotPositiveDefiniteError, "parameter 'c'"):
        f.downdate([0, 0, 100, 0], 0)


def test_an_outlier_that_swamps_chi2_warns_as_it_leaves(rng):
    H, y = problem(rng, 30, 3)
    f = fitted(H, y)
    f.update(H[0], 1e8)
    with pytest.warns(sf.AccuracyWarning, match="chi2"):
        f.downdate(H[0], 1e8)


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1, 1e6])
def test_the_verdict_on_chi2_does_not_depend_on_the_size_of_y(unit):
    for outlier in (1e6, 1e9):
        f = fitted(np.ones((4, 1)), unit * np.array([1, 2, 3, outlier]))
        with pytest.warns(sf.AccuracyWarning, match="chi2"):
            f.downdate([1], unit * outlier)


@pytest.mark.parametrize("block", [1, 5])
def test_a_window_sliding_along_a_trend_warns_before_it_goes_wrong(rng, dtype, block):
    t = np.arange(20_000.0)
    H, y = t[:, None] ** np.arange(3 if dtype == np.float64 else 2), rng.normal(size=len(t))
    f = fitted(H[:50], y[:50], dtype=dtype)
    with pytest.raises(sf.AccuracyWarning):
        for i in range(50, len(t), block):
            f.update(H[i : i + block], y[i : i + block])
            f.downdate(H[i - 50 : i - 50 + block], y[i - 50 : i - 50 + block])
    fresh = fitted(H[i - 50 : i + block], y[i - 50 : i + block])
    np.testing.assert_allclose(f.std, fresh.std, rtol=np.finfo(dtype).eps ** 0.25)


def test_a_window_sliding_over_steady_data_stays_quiet(rng, dtype):
    H, y = problem(rng, 20_000, 5)
    f = fitted(H[:30], y[:30], dtype=dtype)
    for i in range(30, len(y)):
        f.update(H[i], y[i])
        f.downdate(H[i - 30], y[i - 30])
    Fit(H[-30:], y[-30:]).check(f)


def test_columns_of_wildly_different_sizes(rng, dtype):
    H, y = problem(rng, 30, 12)
    for _ in range(10):
        units = np.finfo(dtype).max ** rng.uniform(-0.8, 0.8, 12)
        f, fit = fitted(H * units, y, dtype=dtype), Fit(H, y)
        assert_close([f.x * units, f.std * units], [fit.x, fit.P.diagonal() ** 0.5], dtype)


def test_forget(rng, dtype):
    H, y = problem(rng, 40, 5)
    f = sf.SRIFilter.empty(5, dtype=dtype)
    for h, value in zip(H, y, strict=True):
        f.forget(0.95)
        f.update(h, value)
    R = 0.95 ** -np.arange(40.0)[::-1]
    f.downdate(H[30:33], y[30:33], R[30:33])
    R[30:33] = np.inf
    Fit(H / R[:, None] ** 0.5, y / R**0.5).check(f)
    with unchanged(f):
        f.forget(1)
    for factor in (0, -0.5, 1.01, np.nan, [0.5]):
        with refused(f, ValueError, "factor"):
            f.forget(factor)


def test_forgetting_everything_leaves_no_subnormal_numbers():
    f = fitted(np.array([[1.0, 2], [3, 1]]), [0, 5], dtype=np.float32)
    for _ in range(2500):
        f.forget(0.9)
    assert not f.packed.any() and f.rank == 0
    f.update([[1, 2], [3, 1]], [0, 5])
    assert_close(f.x, [2, -1], np.float32)


def test_merge(rng, dtype):
    H, y = problem(rng, 60, 9)
    f, other = fitted(H[:5], y[:5], dtype=dtype), fitted(H[5:], y[5:])
    with unchanged(other):
        f.merge(other)
    Fit(H, y).check(f)
    f.merge(f)
    Fit(np.vstack([H, H]), np.tile(y, 2)).check(f)
    assert (f.nobs, f.dtype) == (120, dtype)
    with refused(f, ValueError, "give both filters names"):
        f.merge(sf.SRIFilter.empty(3))
    with refused(f, TypeError, "SRIFilter"):
        f.merge(sf.Cholesky.zeros(9))


def test_from_packed(rng, layout):
    H, y = problem(rng, 20, 4)
    triangle = -unpack(fitted(H, y).packed)
    packed = pack(triangle, layout)
    f = sf.SRIFilter.from_packed(packed, layout, nobs=20, names=list("abcd"))
    Fit(H, y).check(f)
    np.testing.assert_array_equal(f.packed, pack(-triangle))
    with unchanged(packed):
        f.update(H, y)
    assert (f.nobs, f.names) == (40, ("a", "b", "c", "d"))
    with pytest.raises(ValueError, match="at least 1"):
        sf.SRIFilter.from_packed([1])


def test_properties_are_read_only_and_stay(rng):
    H, y = problem(rng, 20, 4)
    f = fitted(H, y)
    arrays = [f.x, f.P, f.std]
    assert not any(array.flags.writeable for array in [*arrays, f.packed])
    with unchanged(*arrays, f.copy()):
        f.update(H[0], 5)


def test_results_that_cannot_be_represented_raise():
    f = fitted(np.array([[1e-200], [1e-200]]), [1e-200, 3e-200])
    assert_close([f.x[0], f.std[0] * 1e-200, f.logdet / 920.3408900170583], [2, 0.5**0.5, 1])
    with pytest.raises(ValueError, match="too large"):
        _ = f.P
    f.update([1e-200], 1e200)
    for name in ("x", "chi2"):
        with pytest.raises(ValueError, match="too large"):
            getattr(f, name)
    assert repr(f) == "<SRIFilter: n=1, nobs=3, rank=1, float64>"


def test_repr():
    f = fitted(np.array([[1.0, 0], [1, 0]]), [1, 3], names=["a", "b"])
    assert repr(f) == (
        "<SRIFilter: n=2, nobs=2, rank=1, undetermined=['b'], chi2=2, names=['a', 'b'], float64>"
    )


def test_the_first_observation_on_a_parameter_has_no_likelihood():
    assert sf.SRIFilter.empty(2).update([1, 0], 3) == -np.inf


def test_a_zero_variance_names_the_forms_that_can_hold_it():
    f = sf.SRIFilter([1, 2], 1)
    for call in (
        lambda: sf.SRIFilter([0, 0], [1, 0]),
        lambda: sf.SRIFilter([0, 0], [[1, 1], [1, 1]]),
        lambda: f.update([1, 2], 3, 0),
        lambda: f.update(np.eye(2), [1, 2], [[1, 0], [0, 0]]),
        lambda: f.update(np.eye(2), [1, 2], [[0.1, 0.3], [0.3, 0.9]]),
        lambda: f.predict([0, 1], [0, 1]),
        lambda: f.predict([[0.1, 0.7], [0.3, 2.1]]),
        lambda: sf.UDFilter([0, 0], [[0.1, 0.3], [0.3, 0.9]]).to_sri(),
    ):
        with refused(f, ValueError, "zero variance, as SRCFilter and UDFilter can"):
            call()
    with pytest.raises(ValueError, match="too large"):
        sf.SRIFilter([1e300, 0], 1e-300)


def test_a_chi2_above_one_that_is_lost_in_its_error_is_no_exact_fit(form):
    f = form([1e6], 1e4, dtype=np.float32)
    f.update(np.ones((4, 1)), 1e6 + np.array([-1, 0, 1, 200]))
    with contextlib.suppress(sf.AccuracyWarning):
        f.downdate([1], 1e6 + 200)
        assert f.chi2 == pytest.approx(2, abs=0.05)
