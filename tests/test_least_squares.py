"""SRIFilter against dense least squares."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from awkward import forms, refused, unchanged
from oracle import SIZES, Fit, assert_close, covariance, pack, unpack, whitened

import sqrtfilt as sf


def problem(rng, m, n):
    H = rng.normal(size=(m, n))
    return H, H @ rng.normal(size=n) + rng.normal(size=m)


def fitted(H, y, R=1.0, **options):
    f = sf.SRIFilter.empty(H.shape[1], **options)
    f.update(H, y, R)
    return f


def noise(rng, kind, m):
    diagonal = rng.uniform(0.5, 2, m)
    return {
        "scalar": 0.7,
        "vector": diagonal,
        "diagonal matrix": np.diag(diagonal),
        "matrix": 3 * covariance(rng, m, 10),
    }[kind]


def as_matrix(R, m):
    return np.diag(np.broadcast_to(R, m)) if np.ndim(R) < 2 else R


KINDS = ["scalar", "vector", "diagonal matrix", "matrix"]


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


@pytest.mark.parametrize("prior", KINDS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("missing", [[], [0, 3], [0, 1, 2, 3, 5, 6]])
def test_against_the_covariance_recursion(rng, dtype, prior, kind, missing):
    x, P, R = rng.normal(size=5), noise(rng, prior, 5), noise(rng, kind, 7)
    H, y = problem(rng, 7, 5)
    y[missing] = np.nan
    f = sf.SRIFilter(x, P, dtype=dtype)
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


def test_many_correlated_observations(rng):
    (H, y), R = problem(rng, 130, 30), covariance(rng, 130)
    for matrix in (R, np.asfortranarray(R), R.tolist(), np.repeat(R, 2, axis=1)[:, ::2]):
        Fit(*whitened(H, y, R)).check(fitted(H, y, matrix))


def test_known_likelihoods():
    f = sf.SRIFilter([0, 0], [[1, 1], [1, 2]])
    assert f.update(np.eye(2), [1, 2], np.eye(2)) == pytest.approx(-3.3425960226, abs=1e-10)
    f = sf.SRIFilter([0, 0], 1)
    assert f.update(np.eye(2), [np.nan, 4], [[2, 1], [1, 3]]) == pytest.approx(-3.6120857138)
    assert_close(f.x, [0, 1])
    assert sf.SRIFilter.empty(2).update([1, 0], 3) == -np.inf


def test_nearly_equal_precise_observations():
    f = sf.SRIFilter([0, 0], 1)
    f.update([[1, 1], [1, 1 + 1e-9]], [0, 0], 1e-18)
    np.testing.assert_allclose(f.P, [[0.4, -0.4], [-0.4, 0.4]], atol=1e-5)
    np.testing.assert_array_equal(f.P, f.P.T)


@pytest.mark.parametrize("heavy", [0, 7, 19])
def test_a_heavy_row_in_a_block_does_not_swamp_the_others(rng, heavy):
    H, y = problem(rng, 20, 4)
    R = np.ones(20)
    R[heavy] = 1e-22
    basis = scipy.linalg.null_space(H[[heavy]])
    start = H[heavy] * y[heavy] / (H[heavy] @ H[heavy])
    assert_close(fitted(H, y, R).x, start + basis @ Fit(H @ basis, y - H @ start).x)


def test_predicted(rng):
    x, P = rng.normal(size=3), covariance(rng, 3)
    (H, y), predicted = problem(rng, 2, 3), rng.normal(size=2)
    f = sf.SRIFilter(x, P)
    f.update(H, y, predicted=predicted)
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(2))
    assert_close(f.x, x + gain @ (y - predicted))
    with refused(f, ValueError, r"predicted\[0\] is nan"):
        f.update(H, y, predicted=[np.nan, 1])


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


def test_any_array_serves_for_any_argument():
    given = {"H": [[1, 2], [3, 1], [0, 2]], "y": [3, 1, 4], "x": [1, 2], "P": [[2, 1], [1, 3]]}

    def estimate(H, y, R, x, P):
        f = sf.SRIFilter(x, P, dtype=float)
        f.update(H, y, R)
        return f.x

    for R in ([1, 2, 4], [[4, 1, 0], [1, 3, 1], [0, 1, 2]]):
        given["R"] = R
        for argument, value in given.items():
            for _, form in forms(value):
                with unchanged(form):
                    assert_close(estimate(**{**given, argument: form}), estimate(**given))


def test_axes_decide_and_sizes_never_do():
    f = sf.SRIFilter(0, 1)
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
        ({"y": [[1], [2]]}, ValueError, "y must have shape"),
        ({"y": None}, TypeError, "y must hold"),
        ({"y": [1j, 1]}, TypeError, "y must hold"),
        ({"H": [[1, 0], [np.nan, 1]], "y": [1, np.nan]}, ValueError, r"H\[1, 0\] is nan"),
        ({"R": -1.0}, ValueError, "R is -1.0.*negative"),
        ({"R": 0}, ValueError, "zero variance"),
        ({"R": [[1, 0], [0, 0]]}, ValueError, r"R\[1, 1\].*zero variance"),
        ({"R": [1, np.inf]}, ValueError, r"R\[1\] is inf"),
        ({"R": [1, np.nan], "y": [1, np.nan]}, ValueError, r"R\[1\] is nan"),
        ({"R": [[1, np.nan], [0, 1]]}, ValueError, r"R\[0, 1\] is nan"),
        ({"R": [1]}, ValueError, "R must be a scalar or"),
        ({"R": [[1, 0.5], [0, 1]]}, ValueError, "R is not symmetric"),
        ({"R": [[1, 2], [2, 1]]}, sf.NotPositiveDefiniteError, "R is not positive definite"),
    ],
)
def test_bad_observations(change, error, words):
    f = sf.SRIFilter([1, 2], [[2, 1], [1, 3]])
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
        ([0, 0], [1, 0], ValueError, "zero variance"),
        ([0, 0], [[1, np.inf], [np.inf, 1]], ValueError, r"P\[0, 1\] is inf"),
        ([0, 0], [[1, 0.5], [0, 1]], ValueError, "P is not symmetric"),
        ([0, 0], [[1, 1], [1, 1]], sf.NotPositiveDefiniteError, "P is not positive definite"),
        ([1e300, 0], 1e-300, ValueError, "too large"),
    ],
)
def test_bad_priors(x, P, error, words):
    with pytest.raises(error, match=words):
        sf.SRIFilter(x, P)


def test_an_infinite_variance_is_no_information():
    for P in ([2, np.inf, 3], [[2, 0, 1], [0, np.inf, 0], [1, 0, 3]]):
        f = sf.SRIFilter([1, 50, 3], P)
        assert f.undetermined == [1]
        f.update([0, 1, 0], 2, 4)
        assert_close(f.x, [1, 2, 3])
        assert_close(f.P, np.where(np.isinf(as_matrix(P, 3)), 4, as_matrix(P, 3)))
    assert sf.SRIFilter([1, 2], np.inf).rank == 0


def test_precision_of_a_prior():
    single = np.ones(2, np.float32)
    assert sf.SRIFilter(single, 2.0).dtype == sf.SRIFilter([0, 0], single).dtype == np.float32
    assert sf.SRIFilter(single, np.ones(2)).dtype == sf.SRIFilter([0, 0], 1).dtype == np.float64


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
