"""Many responses, groups and a ridge prior, beside a dense fit of each window."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sqrtfilt as sf
from sqrtfilt._recursive import fitting

FIELDS = ("x", "rank", "nobs", "chi2", "prediction", "recursive_residual", "std", "stderr")


def dense(A, y, weights, window, forgetting, groups, prior, expanding):
    """The results of one response, where `prior` is the information of the ridge."""
    (T, n), out = A.shape, {}
    for field in FIELDS:
        out[field] = np.full((T, n) if field in ("x", "std", "stderr") else T, np.nan)
    present = ~np.isnan(y) & ~np.isnan(A).any(1) & (weights > 0)
    for t in range(T):
        own = np.flatnonzero(groups == groups[t])
        rows, later = own[own <= t], own[own > t]
        full = np.ndim(window) or window is None or expanding or len(rows) >= window
        rows = rows[rows >= window[t]] if np.ndim(window) else rows[-(window or T) :]
        ages = (forgetting ** np.arange(len(rows))[::-1])[present[rows]]
        rows = rows[present[rows]]
        roots = np.sqrt(ages * weights[rows])
        design = np.r_[A[rows] * roots[:, None], prior]
        values = np.r_[y[rows] * roots, np.zeros(len(prior))]
        out["rank"][t] = np.linalg.matrix_rank(design) if len(design) else 0
        out["nobs"][t] = nobs = ages.sum()
        if out["rank"][t] < n or not full:
            continue
        inverse = np.linalg.pinv(design)
        x, P = inverse @ values, inverse @ inverse.T
        chi2 = np.sum((values - design @ x) ** 2)
        out["x"][t], out["chi2"][t], out["std"][t] = x, chi2, np.sqrt(P.diagonal())
        out["stderr"][t] = out["std"][t] * np.sqrt(chi2 / (nobs - n)) if nobs > n else np.nan
        for s in later[:1]:
            out["prediction"][s] = A[s] @ x
            if present[s]:
                variance = 1 / weights[s] + A[s] @ P @ A[s] / forgetting
                out["recursive_residual"][s] = (y[s] - A[s] @ x) / np.sqrt(variance)
    return out


@pytest.mark.parametrize("lanes", [True, False])
@pytest.mark.parametrize("seed", range(60))
def test_each_window_is_its_own_fit(seed, lanes, monkeypatch):
    if not lanes:
        monkeypatch.setattr(fitting.Regression, "_blocks", lambda self: 0)
    rng = np.random.default_rng(seed)
    n, k, T = 1 + seed % 20 if seed < 20 else rng.integers(1, 5), rng.choice([1, 2, 5, 9, 70]), 130
    A, Y = rng.normal(size=(T, n)), rng.normal(size=(T, k))
    A[rng.random(T) < 0.03, 0], Y[rng.random(T) < 0.05] = np.nan, np.nan
    Y[rng.random(Y.shape) < rng.choice([0, 0.002, 0.1])] = np.nan
    if seed % 3 == 0:
        A[60:100, -1] = 2 * A[60:100, 0] * (n > 1) * (seed % 2)
    size = int(rng.integers(n + 2, n + 12))
    first = np.maximum.accumulate(np.maximum(np.arange(T) - rng.integers(0, 3 * size, T), 0))
    groups = [None, rng.integers(0, 3, T), np.arange(T) // 29][rng.integers(3)]
    variance = [np.inf, np.inf, 0.5, np.where(np.arange(n) > 0, 2, np.inf), np.eye(n) + 1]
    variance = variance[rng.integers(5)]
    if np.ndim(variance) == 2:
        prior = np.linalg.cholesky(np.linalg.inv(variance)).T
    else:
        prior = np.eye(n) / np.sqrt(variance)
    given = {
        "weights": rng.uniform(0.5, 2, T) * (rng.random(T) > 0.03),
        "window": [None, size, size, first][rng.integers(4)],
        "forgetting": rng.choice([1, 0.9]),
        "expanding": bool(rng.integers(2)),
    }
    fit = sf.recursive_lstsq(A, Y, **given, groups=groups, prior_variance=variance, std=True)
    for j in {0, k // 2, k - 1}:
        labels = np.zeros(T) if groups is None else groups
        for field, expected in dense(A, Y[:, j], **given, groups=labels, prior=prior).items():
            assert_allclose(getattr(fit, field)[..., j], expected, 1e-7, 1e-7, field)


def test_a_response_does_not_depend_on_its_neighbours(rng, dtype):
    A, Y = rng.normal(size=(200, 3)).astype(dtype), rng.normal(size=(200, 21)).astype(dtype)
    plain = sf.recursive_lstsq(A, Y, window=20, std=True)
    Y[50, 2], Y[::3, 9], Y[:, 11] = 1e15, np.nan, np.nan
    mixed, others = sf.recursive_lstsq(A, Y, window=20, std=True), [0, 1, 3, 8, 10, 20]
    for field in FIELDS:
        assert_array_equal(getattr(mixed, field)[..., others], getattr(plain, field)[..., others])
    assert_allclose(mixed.x[70:, :, 2], plain.x[70:, :, 2], rtol=1e-5, atol=1e-6)
    assert mixed.x.dtype == dtype and not mixed.rank[:, 11].any()


@pytest.mark.parametrize("forgetting", [1, 0.5])
@pytest.mark.parametrize("variance", [1e40, 1e-40])
def test_a_prior_far_from_the_data_in_size(variance, forgetting):
    fit = sf.recursive_lstsq(
        np.ones((40, 2)), np.full(40, 4.0), window=3, forgetting=forgetting, prior_variance=variance
    )
    assert_allclose(fit.x[2:], 2 * (variance > 1), atol=1e-30)


def test_labels_follow_the_responses_and_groups(rng):
    index = pd.date_range("2020", periods=12)
    A = pd.DataFrame(rng.normal(size=(12, 2)), index, ["a", "b"])
    Y = pd.DataFrame(rng.normal(size=(12, 3)), index, ["p", "q", "r"])
    groups, ridge = pd.Series(list("uvw" * 4), index), pd.Series({"b": 1e-9, "a": 1.0})
    fit = sf.recursive_lstsq(A, Y[::-1], groups=groups[::-1], prior_variance=ridge)
    fit = pickle.loads(pickle.dumps(fit))
    alone = sf.recursive_lstsq(A[1::3], Y["q"][1::3], prior_variance=[1, 1e-9])
    assert_allclose(fit.to_frame()["a", "q"][1::3], alone.x[:, 0])
    assert list(fit.to_frame("chi2")) == ["p", "q", "r"] and "3 responses" in repr(fit)


@pytest.mark.parametrize("T, k", [(0, 5), (5, 0), (1, 5)])
def test_few_rows_and_responses(T, k):
    fit = sf.recursive_lstsq(np.ones((T, 2)), np.ones((T, k)), groups=np.zeros(T), window=2)
    assert fit.x.shape == (T, 2, k) and fit.rank.shape == (T, k)


@pytest.mark.parametrize(
    "change, text",
    [
        ({"groups": [0, 1, np.nan, 0]}, r"groups\[2\] is nan"),
        ({"groups": np.array([0, 1, np.nan, 0])}, r"groups\[2\] is nan"),
        ({"groups": ["a", None, "b", "a"]}, r"groups\[1\] is None"),
        ({"groups": [0, 1]}, "groups has 2 rows"),
        ({"groups": 3}, "a label for each row"),
        ({"groups": [0, 1, 0, 0], "window": [0, 0, 2, 0]}, r"window\[3\].*within a group"),
        ({"prior_variance": 0}, "must be positive"),
        ({"prior_variance": [1, 2, 3]}, "prior_variance"),
        ({"y": [[1, 1], [1, 1], [1, 1e300], [1, 1]], "A": [1e-100] * 4}, "row 2 of response 1"),
    ],
)
def test_bad_input(change, text):
    with pytest.raises(ValueError, match=text):
        sf.recursive_lstsq(**{"A": np.ones(4), "y": np.ones(4)} | change)


@pytest.mark.parametrize("exponent", range(8, 17))
def test_a_weak_ridge_on_collinear_dummies(exponent):
    d = np.arange(6) % 2 == 0
    A, y = np.c_[np.ones(6), d, ~d], [1, 2, 4, 3, 7, 10]
    groups = pd.DataFrame({"name": ["a"] * 6})
    fit = sf.recursive_lstsq(A, y, prior_variance=10.0**exponent, groups=groups)
    assert_allclose(fit.x[-1], [3, 1, 2], atol=1e-6)
