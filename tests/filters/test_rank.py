"""Telling undetermined parameters from ill-determined ones."""

import itertools
import pickle
import warnings

import numpy as np
import pytest
import scipy.linalg
from awkward import refused, unchanged
from oracle import Fit, assert_close

import sqrtfilt as sf


@pytest.fixture(params=["by row", "by block"])
def fitted(request):
    def fit(H, y, **options):
        H, y = np.asarray(H, float), np.asarray(y, float)
        f = sf.SRIFilter.empty(H.shape[1], **options)
        for rows in zip(H, y, strict=True) if request.param == "by row" else [(H, y)]:
            f.update(*rows)
        return f

    return fit


def dependent_problem(rng, m, n):
    """A design whose columns differ widely in size, with some that depend on earlier ones."""
    H = rng.normal(size=(m, n))
    dependent = sorted(rng.choice(n, rng.integers(1, 1 + max(n // 3, 1)), replace=False))
    for j in dependent:
        H[:, j] = H[:, :j] @ (rng.normal(size=j) * (rng.random(j) < 0.6)) / max(j, 1) ** 0.5
    return H * 10.0 ** rng.integers(-8, 9, n), rng.normal(size=m), dependent


def least_chi2(H, y, dependent):
    H = np.delete(H, dependent, axis=1)
    return Fit(H / scipy.linalg.norm(H, axis=0), y).chi2


@pytest.mark.parametrize("units", list(itertools.product([1e-12, 1, 1e12], repeat=2)), ids=str)
def test_l6_units_never_change_the_rank(fitted, dtype, units):
    f = fitted(np.array([[1, 1e-10], [0, 1]]) * units, [3, 0], dtype=dtype)
    assert f.rank == 2
    assert_close(f.x * units, [3, 0], dtype, 1)
    assert fitted(np.array([[1, 0.1], [3, 0.3]]) * units, [3, 0], dtype=dtype).rank == 1


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))), ids=str)
def test_l9_chi2_of_a_deficient_fit(fitted, dtype, order):
    H = np.array([[1, 13.47, t] for t in range(4)])[:, order]
    f = fitted(H, [1, 3, 2, 7], dtype=dtype)
    assert (f.rank, f.undetermined) == (2, [max(order.index(0), order.index(1))])
    assert_close(f.chi2, 6.3, dtype, 10)


def test_what_cannot_be_known_raises(fitted):
    f = fitted([[1, 2, 0], [2, 4, 0]], [1, 2], names=["a", "b", "c"])
    assert f.logdet == np.inf
    for read in (lambda: f.x, lambda: f.P, lambda: f.std, lambda: f.covariance("a")):
        with refused(f, sf.RankDeficientError, "'b', 'c'") as caught:
            read()
        assert pickle.loads(pickle.dumps(caught.value)).parameters == ["b", "c"]
    assert isinstance(caught.value, np.linalg.LinAlgError)


def test_random_dependent_columns(fitted, rng, dtype):
    for n in (2, 3, 5, 9, 17, 40) * 6:
        H, y, dependent = dependent_problem(rng, 4 * n + 20, n)
        f = fitted(H, y, dtype=dtype)
        with unchanged(f):
            assert f.undetermined == dependent
            assert_close(f.chi2, least_chi2(H, y, dependent), dtype)


def test_a_small_difference_of_large_columns(fitted, rng):
    start = 1e9 + rng.uniform(0, 1e3, 50)
    length = rng.uniform(1, 10, 50)
    H = np.column_stack([start, start + length, length, rng.normal(size=50)])
    assert fitted(H, rng.normal(size=50)).undetermined == [2]


def test_dependence_survives_many_rows(fitted, rng, dtype):
    t = rng.normal(size=30_000)
    H = np.column_stack([np.ones_like(t), t > 0, t <= 0, t])
    assert fitted(H, t, dtype=dtype).undetermined == [2]
    assert fitted(H[:, 1:], t, dtype=dtype).undetermined == []


def test_later_rows_can_determine_the_rest(fitted, rng):
    H, y, dependent = dependent_problem(rng, 40, 9)
    H /= np.maximum(np.abs(H).max(axis=0), 1e-300)
    H[-len(dependent) :] = rng.normal(size=(len(dependent), 9))
    f = fitted(H[:30], y[:30])
    assert f.rank == 9 - len(dependent)
    f.update(H[30:], y[30:])
    Fit(H, y).check(f)


def test_heavy_rows_never_swamp_what_was_known():
    f = sf.SRIFilter([0, 0], 1)
    f.update([[1e20, 3e20], [0.7e20, 2.1e20]], [0, 0])
    assert f.rank == 2
    assert_close(f.P, [[0.9, -0.3], [-0.3, 0.1]])


def test_a_sliding_window_keeps_its_rank(fitted, rng, dtype):
    for n in (2, 3, 5, 9, 17) * 3:
        window = 4 * n + 20
        H, y, dependent = dependent_problem(rng, window + 200, n)
        f = fitted(H[:window], y[:window], dtype=dtype)
        for t in range(0, 200, 4):
            f.update(H[t + window : t + window + 4], y[t + window : t + window + 4])
            assert f.undetermined == dependent
            f.downdate(H[t], y[t])
            f.downdate(H[t + 1 : t + 4], y[t + 1 : t + 4])
            assert f.undetermined == dependent
        assert_close(f.chi2, least_chi2(H[200:], y[200:], dependent), dtype)


def test_dependence_outlasts_the_removal_of_heavy_rows(fitted, rng):
    for n in (2, 3, 5, 9) * 5:
        H, y, dependent = dependent_problem(rng, 60, n)
        H[:3] *= 1e3
        f = fitted(H[:40], y[:40])
        f.downdate(H[:3], y[:3])
        f.update(H[40:], y[40:])
        assert f.undetermined == dependent


def test_a_loss_in_one_column_does_not_cost_another_its_rank(fitted):
    t = np.arange(60.0)
    f = fitted(
        np.column_stack([t**0, 1.7e9 + t, 0 * t, np.cos(t), np.sin(t), 3 * np.sin(t)]),
        np.sin(3 * t),
    )
    chi2, outlier = f.chi2, [1, 1.7e9, 0, 3e4, 0, 0]
    f.update(outlier, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.AccuracyWarning)  # the condition of 1e8 adds to the loss
        f.downdate(outlier, 0)
    assert f.undetermined == [2, 5] and f.chi2 == pytest.approx(chi2, rel=1e-4)


def test_a_downdate_cannot_take_what_a_deficient_fit_lacks(fitted):
    f = fitted([[1, 13.47, t] for t in range(6)], [1, 3, 2, 7, 5, 8])
    with refused(f, sf.NotPositiveDefiniteError, "parameter 1"):
        f.downdate([1, 13.48, 2], 2)


def test_merging_a_coarser_filter_invents_no_rank(fitted, rng):
    H, y, dependent = dependent_problem(rng, 60, 6)
    f = fitted(H[:30], y[:30])
    f.merge(fitted(H[30:], y[30:], dtype=np.float32))
    assert f.undetermined == dependent
