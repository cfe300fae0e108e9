"""Changes of variables, exact conditions, names, and the dense factors."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from awkward import refused, unchanged
from numpy.testing import assert_allclose

import sqrtfilt as sf

X, P = np.array([1.0, 2, 3]), np.array([[9.0, 3, 0], [3, 5, 2], [0, 2, 10]])


@pytest.mark.parametrize("k", [1, 2, 3, 5])
def test_transform(form, dtype, rng, k):
    T, f = rng.normal(size=(k, 3)), form(X, P, dtype=dtype)
    f.update([1, 1, 1], 4)
    x, covariance, chi2 = f.x, f.P, f.chi2
    if k > 3 and form is sf.SRIFilter:
        with refused(f, sf.NotPositiveDefiniteError, "rows of T depend"):
            f.transform(T)
        return
    f.transform(T)
    tolerance = 3000 * np.finfo(dtype).eps
    assert_allclose([f.x, *f.P], [T @ x, *T @ covariance @ T.T], atol=tolerance)
    assert (f.chi2, f.nobs, f.dtype) == (pytest.approx(chi2), 1, dtype)


def test_differences_of_a_free_network_are_determined():
    f = sf.SRIFilter.empty(3, names=[*"abc"])
    f.update([[1, -1, 0], [0, 1, -1]], [1, 2])
    f.transform(pd.DataFrame({"c": [-1], "a": [1]}, index=["a - c"]))
    assert f.names == ("a - c",)
    assert_allclose([f.x, f.std], [[3], [2**0.5]])


def test_a_clone_follows_its_original(covariance_form):
    f = covariance_form([0], 4, names=["now"])
    f.transform([[1], [1]], ["now", "then"])
    f.predict(1, 4, which="now")
    f.update([1, 0], 4, 8)
    assert_allclose([f.x, f.std**2], [[2, 1], [4, 3]])


def test_a_bad_transform(form):
    f = form(X, P, names=[*"abc"])
    for T, names, cause in [
        (np.eye(2), None, "shape"),
        (np.eye(3)[:2], None, "names must be given"),
        (np.eye(3), ["a"], "1 entries"),
        (np.full((3, 3), np.nan), None, "finite"),
    ]:
        with refused(f, ValueError, cause):
            f.transform(T, names)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("defect", [0, 2])
def test_conditions_give_a_datum(rng, dtype, unit, defect):
    A = rng.integers(-3, 4, (20, 6 - defect)) @ np.eye(6 - defect, 6, dtype=int)
    A[:, 6 - defect :] = A[:, :defect] - A[:, 2 : 2 + defect]
    y, H, values = rng.normal(size=20), rng.normal(size=(3, 6)), rng.normal(size=3)
    f = sf.SRIFilter.empty(6, dtype=dtype)
    f.update(A, y)
    with unchanged(f):
        g = f.constrained(unit * H, unit * values)
    free, start = scipy.linalg.null_space(H), np.linalg.lstsq(H, values, rcond=None)[0]
    covariance = free @ np.linalg.inv(free.T @ A.T @ A @ free) @ free.T
    x = start + covariance @ A.T @ (y - A @ start)
    assert type(g) is sf.SRCFilter and g.nobs == 23
    assert_allclose([g.x, *g.P], [x, *covariance], atol=3000 * np.finfo(dtype).eps)
    assert g.chi2 == pytest.approx(np.sum((y - A @ x) ** 2), rel=3000 * float(np.finfo(dtype).eps))


def test_conditions_that_fall_short_or_contradict():
    f = sf.SRIFilter.empty(3, names=[*"abc"])
    f.update([1, -1, 0], 2)
    with refused(f, sf.RankDeficientError, "'c'"):
        f.constrained([1, 1], columns=["a", "b"])
    with refused(f, sf.NotPositiveDefiniteError, "contradicts"):
        f.constrained([[1, 0, 0], [0, 0, 1], [2, 0, 0]], [1, 0, 1])
    assert_allclose(f.constrained([[1, 1, 0], [0, 0, 1]]).x, [1, -1, 0], atol=1e-15)


def test_index_and_names(form):
    f = form(X, P)
    f.names = [*"abc"]
    assert (f.index("c"), f.index(-1), f.index(["c", 0]).tolist()) == (2, 2, [2, 0])
    with refused(f, ValueError, "repeated"):
        f.names = [*"aab"]
    f.insert("b", 7, 4, names=["p", "q"])
    assert f.names == (*"apqbc",) and f.x[1:3] == pytest.approx(7)
    f.names = None
    assert f.names is None


def test_dense_factors():
    sri, src, ud = sf.SRIFilter(X, P), sf.SRCFilter(X, P), sf.UDFilter(X, P)
    assert_allclose([np.linalg.inv(sri.R.T @ sri.R), src.S @ src.S.T], [P, P], atol=1e-13)
    assert_allclose([*ud.U * ud.D @ ud.U.T, sri.z], [*P, sri.R @ X], atol=1e-13)
    for factor in (sri.R, src.S, ud.U):
        assert not np.tril(factor, -1).any() and not factor.flags.writeable
