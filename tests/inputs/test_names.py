"""Names, labelled input, and choosing parameters."""

import numpy as np
import pandas as pd
import pytest
from awkward import refused
from oracle import Fit, Kalman, assert_close, covariance

import sqrtfilt as sf

NAMES = ["a", "b", "c"]


def test_columns_are_matched_by_name(rng):
    H, y = rng.normal(size=(12, 3)), rng.normal(size=12)
    H[6:, 1] = 0
    table = pd.DataFrame(H, columns=NAMES)
    f = sf.SRIFilter.empty(3, names=table.columns)
    f.update(table.iloc[:6][["c", "a", "b"]], y[:6])
    f.update(table.iloc[6:11][["c", "a"]], y[6:11])
    f.update(table.iloc[11][["c", "a"]], y[11])
    Fit(H, y).check(f)
    f.downdate(table.iloc[:2][["b", "c", "a"]], y[:2])
    Fit(H[2:], y[2:]).check(f)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        (["a", "d"], "unknown label 'd'"),
        ([0, 1], "unknown label 0"),
        (["a", "a"], "more than once"),
    ],
)
def test_bad_columns(columns, words):
    f = sf.SRIFilter.empty(3, names=NAMES)
    with refused(f, ValueError, words):
        f.update(pd.DataFrame([[1, 2]], columns=columns), [1])


def test_observations_are_matched_by_their_index(rng):
    H, y, R = rng.normal(size=(5, 3)), rng.normal(size=5), covariance(rng, 5)
    index = list("vwxyz")
    expected, f = sf.SRIFilter.empty(3), sf.SRIFilter.empty(3)
    expected.update(H, y, R)
    expected.update(H, y, R.diagonal())
    table, values = pd.DataFrame(H, index), pd.Series(y, index)
    f.update(table, values.iloc[::-1], pd.DataFrame(R, index, index).iloc[[1, 0, 4, 2, 3], ::-1])
    f.update(table, pd.Series(y), pd.Series(R.diagonal(), index).iloc[::-1])
    assert_close(f.packed, expected.packed)
    with refused(f, ValueError, "index of y has the unknown label 'q'"):
        f.update(table, pd.Series(y, list("vwxyq")))


def test_a_prior_is_matched_by_name(rng):
    x, P = rng.normal(size=3), covariance(rng, 3)
    mean, table = pd.Series(x, NAMES), pd.DataFrame(P, NAMES, NAMES).iloc[[2, 0, 1], ::-1]
    for f in (sf.SRIFilter(mean.iloc[::-1], table, NAMES), sf.SRIFilter(mean, table)):
        assert_close(f.x, x)
        assert_close(f.P, P)
    assert_close(sf.SRIFilter(x, pd.Series({"c": 9, "a": 1, "b": 4}), NAMES).std, [1, 2, 3])
    with pytest.raises(ValueError, match="x has no entry for 'c'"):
        sf.SRIFilter(mean.iloc[:2], 1, NAMES)
    with pytest.raises(ValueError, match="P has no entry for 'a'"):
        sf.SRIFilter(x, table.loc[["b", "c"], ["b", "c"]], NAMES)


@pytest.mark.parametrize(
    ("names", "error"),
    [
        ("abc", TypeError),
        ({"a", "b", "c"}, TypeError),
        ([1, 2, 3], TypeError),
        (["a", "b"], ValueError),
        (["a", "b", "a"], ValueError),
    ],
)
def test_bad_names(names, error):
    with pytest.raises(error, match="names"):
        sf.SRIFilter.empty(3, names=names)
    with pytest.raises(error, match="names"):
        sf.SRIFilter([0, 0, 0], 1, names=names)


@pytest.mark.parametrize(
    ("which", "indices"),
    [
        (1, [1]),
        (np.int8(-1), [2]),
        (np.array(1), [1]),
        ("c", [2]),
        ([2, 0], [2, 0]),
        (("b", 0), [1, 0]),
        (np.array(["c", "a"]), [2, 0]),
        (pd.Index(["c", "b"]), [2, 1]),
        (range(2), [0, 1]),
        (slice(None, None, -2), [2, 0]),
        ([True, False, True], [0, 2]),
        (np.array([False, True, False]), [1]),
        (pd.Series({"c": True, "a": False, "b": False}), [2]),
        ([], []),
    ],
)
def test_which(rng, which, indices):
    P = covariance(rng, 3)
    assert_close(sf.SRIFilter(np.zeros(3), P, NAMES).covariance(which), P[np.ix_(indices, indices)])


def test_a_large_block_in_any_order(rng, dtype):
    P, which = covariance(rng, 130), rng.permutation(130)[:101]
    f = sf.SRIFilter(np.zeros(130), P, dtype=dtype)
    assert_close(f.covariance(which), P[np.ix_(which, which)], dtype)


@pytest.mark.parametrize(
    ("which", "error", "words"),
    [
        (3, ValueError, "index 3"),
        ([0, -4], ValueError, "index -4"),
        ("d", ValueError, "unknown name 'd'"),
        (["a", 0], ValueError, "'a' more than once"),
        ([True, False], ValueError, "mask of length 2"),
        (1.0, TypeError, "which"),
        (True, TypeError, "which"),
        ([[0, 1]], TypeError, "which"),
        (np.array([[0, 1]]), TypeError, "which"),
        ({0, 1}, TypeError, "ordered"),
        (slice("a", "c"), TypeError, "which"),
    ],
)
def test_bad_which(which, error, words):
    with pytest.raises(error, match=words):
        sf.SRIFilter(np.zeros(3), 1, NAMES).covariance(which)


def test_merge_over_the_union_of_names(rng):
    H, y = rng.normal(size=(40, 5)), rng.normal(size=40)
    H[:20, 3:] = H[20:, 1] = 0
    f, other = sf.SRIFilter.empty(3, NAMES), sf.SRIFilter.empty(4, ["d", "c", "e", "a"])
    f.update(H[:20, :3], y[:20])
    other.update(H[20:, [3, 2, 4, 0]], y[20:])
    f.merge(other)
    assert (f.names, f.nobs) == (("a", "b", "c", "d", "e"), 40)
    Fit(H, y).check(f)


def test_merging_by_position_keeps_the_names_that_there_are():
    f = sf.SRIFilter.empty(3)
    f.merge(sf.SRIFilter([1, 2, 3], 1, NAMES))
    assert f.names == ("a", "b", "c")


def test_a_matrix_that_is_symmetric_by_label():
    table = pd.DataFrame([[2, 4], [10, 2]], index=["a", "b"], columns=["b", "a"])
    np.testing.assert_array_equal(sf.Cholesky(table).R, [[2, 1], [0, 3]])


def test_a_time_update_is_matched_by_name(form, rng):
    x, P, F, Q, G = rng.normal(size=3), covariance(rng, 3), *rng.normal(size=(3, 3, 3))
    Q, order = Q @ Q.T, [2, 0, 1]

    def table(a, index=NAMES, columns=NAMES):
        return pd.DataFrame(a, index, columns).iloc[order, ::-1]

    f, dense, sources = form(x, P, NAMES), Kalman(x, P), list("uvw")
    f.predict(table(F), table(Q), offset=pd.Series(x, NAMES).iloc[order])
    dense.predict(F, Q, offset=x)
    f.predict(
        pd.Series(F[0], NAMES).iloc[order], table(Q, sources, sources), G=table(G, NAMES, sources)
    )
    dense.predict(F[0], Q, G=G)
    dense.check(f)
    f.x = pd.Series({"c": 3, "a": 1, "b": 2})
    assert_close(f.innovation(pd.Series({"c": 2}), 10).residual, 4)
    with refused(f, ValueError, "F has no entry for 'c'"):
        f.predict(pd.Series({"a": 1, "b": 1}))
