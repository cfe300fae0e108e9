"""recursive_lstsq beside a dense QR of each window."""

import tracemalloc

import numpy as np
import pytest
from oracle import assert_close
from recursive_oracle import KINDS, check_windows, random_series

import sqrtfilt as sf


def checked(A, y, rows=None, dtype=None, **options):
    r = sf.recursive_lstsq(A, y, expanding=True, std=True, dtype=dtype, **options)
    check_windows(r, A, y, rows=rows, **options)
    plain = sf.recursive_lstsq(A, y, expanding=True, dtype=dtype, **options)
    assert np.array_equal(plain.nobs > 0, r.nobs > 0)
    return r, plain


def random_window(rng, style, count, n):
    if style == "by index":
        times = np.cumsum(rng.exponential(size=count) ** 3)
        return np.searchsorted(times, times - 6 * rng.integers(2 * n, 8 * n))
    return {"growing": None, "short": n + rng.integers(3), "long": rng.integers(3 * n, 150)}[style]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("style", ["growing", "short", "long", "by index"])
@pytest.mark.parametrize("forgets", [False, True])
def test_every_window(kind, style, forgets, dtype):
    rng = np.random.default_rng([KINDS.index(kind), len(style), forgets, dtype().itemsize])
    n, count = rng.choice([1, 2, 3, 5, 8, 18]), 330
    A, y = random_series(rng, kind, count, n)
    options = {"window": random_window(rng, style, count, n)}
    if forgets:
        options["forgetting"] = rng.choice([0.8, 0.97, 0.999])
    if rng.random() < 0.5:
        options["weights"] = rng.uniform(0.1, 3, count) * (rng.random(count) > 0.05)
    A, y = (np.clip(a, -1e15, 1e15).astype(dtype) for a in (A, y))
    checked(A, y, rows=range(rng.integers(2), count, 2), **options)


@pytest.mark.parametrize("n", [*range(1, 27), 47, 48, 49, 95, 96, 97])
def test_every_width(rng, n):
    A, y = random_series(rng, "plain", 4 * n + 40, n)
    r, plain = checked(A, y, window=3 * n + 9, rows=rng.integers(len(y), size=12))
    assert_close(plain.x[2 * n :], r.x[2 * n :])


@pytest.mark.parametrize("window", [128, 129, 700, 5000, 20_000, "by index", None])
@pytest.mark.parametrize(("n", "forgetting"), [(2, 1.0), (20, 0.999)])
def test_long_windows(rng, window, n, forgetting):
    count = 45_000 if n == 2 else 6000
    A, y = random_series(rng, "gappy", count, n)
    if window == "by index":
        window = np.maximum.accumulate(np.arange(count) - rng.integers(0, 10**6, count)).clip(0)
    checked(A, y, window=window, forgetting=forgetting, rows=rng.integers(count, size=25))


def test_l1():
    a, y = [1, 2, 1e12, 1e7, 6, 5, 8, 7], [2, 1, 3, -1e12, 4, 7, 6, 9]
    r = sf.recursive_lstsq(np.c_[np.ones(8), a], y, window=3)
    np.testing.assert_allclose(r.x[-1], [58 / 7, -1 / 7], rtol=1e-14)


@pytest.mark.parametrize("size", [1e12, 1e150, 1e300])
@pytest.mark.parametrize("where", [0, 3, slice(None)])
def test_a_spike_leaves_no_trace(rng, size, where):
    rows = rng.normal(size=(200, 4))
    clean = sf.recursive_lstsq(rows[:, :3], rows[:, 3], window=37, std=True)
    rows[90, where] = size
    r = sf.recursive_lstsq(rows[:, :3], rows[:, 3], window=37, std=True)
    for name in ("x", "std", "stderr", "chi2"):
        assert_close(*(getattr(fit, name)[np.r_[36:90, 127:200]] for fit in (r, clean)))


def test_l2(rng):
    A = np.c_[np.ones(60), rng.normal(size=(60, 2))]
    A[30:50, 1] = 1
    r = sf.recursive_lstsq(A, A @ [1, -1, 1], window=15)
    assert np.flatnonzero(np.isnan(r.x[:, 0])).tolist() == [*range(14), *range(44, 50)]
    assert r.rank.tolist() == [1, 2] + 42 * [3] + 6 * [2] + 10 * [3]
    np.testing.assert_allclose(r.x[np.r_[14:44, 50:60]], 40 * [[1, -1, 1]], rtol=1e-13)
    check_windows(
        sf.recursive_lstsq(A, A[:, 1] ** 2, window=15, std=True), A, A[:, 1] ** 2, 15, start=14
    )


def test_l3():
    r = sf.recursive_lstsq([0.1, 0.2, -0.1, 0.1], [-0.1, 0.2, 0.1, 0.1], window=2)
    np.testing.assert_allclose(r.x[:, 0], [np.nan, 0.6, 0.6, 0], atol=1e-15)


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1], [1, 2, 0], [2, 1, 0]])
def test_l4(order, dtype):
    A = np.c_[np.ones(12), np.arange(12), np.repeat([13.47, 14.38, 15.06], 4)]
    r = sf.recursive_lstsq(A[:, order].astype(dtype), (A @ [1, 2, 3]).astype(dtype))
    assert r.rank.tolist() == [1, 2, 2, 2] + 8 * [3] and np.isnan(r.x[:4]).all()
    assert_close(r.x[4:], 8 * [np.add(order, 1)], dtype, condition=1000)


@pytest.mark.parametrize("gap", ["zero", "missing", "idle"])
@pytest.mark.parametrize("window", [None, 300_000])
def test_l5(rng, dtype, gap, window):
    A = np.r_[rng.normal(size=(10, 2)), np.zeros((200_000, 2)), rng.normal(size=(10, 2))]
    y = A @ [2, -1]
    y[10:-10] = {"zero": 0, "missing": np.nan, "idle": 3}[gap]
    options = {"window": window, "expanding": True, "std": True, "dtype": dtype}
    r = sf.recursive_lstsq(A, y, forgetting=0.99, **options)
    assert_close(r.x[np.r_[9:200_010, -8:0]], 200_009 * [[2, -1]], dtype)
    assert r.nobs[-11] == pytest.approx(0 if gap == "missing" else 100)
    assert r.chi2[-11] == pytest.approx(900 if gap == "idle" else 0) and np.isinf(r.std[-11]).all()
    assert_close(r.std[5009] / r.std[9], 2 * [0.99**-2500], dtype)


@pytest.mark.parametrize("column", [0, 1, 2])
def test_a_column_that_stays_zero_under_forgetting(rng, column):
    A, y = random_series(rng, "plain", 9000, 3)
    A[100:8000, column] = 0
    r = sf.recursive_lstsq(A, y, forgetting=0.9, std=True)
    assert (r.rank[2:4000] == 3).all() and (r.rank[4400:8000] == 2).all()
    check_windows(r, A, y, forgetting=0.9, rows=[150, 500, 3900, 8000, 8001, 8020, 8999])
    # Its estimate is what the old rows say, given the estimates of the others.
    old, others = 0.9 ** np.arange(99, -1, -1) * A[:100, column], np.arange(3) != column
    expected = old @ (y[:100] - A[:100, others] @ r.x[3900, others]) / (old @ A[:100, column])
    assert r.x[3900, column] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("forgetting", [1e-3, 1e-30, 1e-300, 5e-324])
def test_almost_total_forgetting(rng, forgetting):
    a, y = rng.uniform(1, 2, (2, 300))
    r = sf.recursive_lstsq(a, y, forgetting=forgetting, window=50, expanding=True, std=True)
    np.testing.assert_allclose(
        [r.x[:, 0], r.std[:, 0]], [y / a, 1 / a], rtol=1e-14 + 4 * forgetting
    )


@pytest.mark.parametrize(
    "sizes",
    [
        (1e-300, 1e-300, 1),
        (1e307, 1e307, 1),
        (1e-160, 1e140, 1),
        (1e150, 1e-150, 1e300),
        (1e-200, 1e-200, 1e-300),
    ],
)
def test_the_ends_of_the_range(rng, sizes):
    (A, y), (a, b, weight) = random_series(rng, "plain", 100, 3), sizes
    options = {"window": 30, "forgetting": 0.98, "std": True}
    plain = sf.recursive_lstsq(A, y, **options)
    r = sf.recursive_lstsq(A * a, y * b, weights=weight, **options)
    assert_close(r.x[29:] * (a / b), plain.x[29:])
    assert_close(r.stderr[29:] * (a / b), plain.stderr[29:])


def test_an_estimate_that_is_too_large_names_its_row():
    with pytest.raises(ValueError, match="estimate at row 2 is too large for float64"):
        sf.recursive_lstsq([1, 1, 1e-200], [1, 1, 1e200], window=1)
    with pytest.raises(ValueError, match="estimate at row 0 is too large for float32"):
        sf.recursive_lstsq([1e-30], [1e30], dtype=np.float32)


def test_a_million_rows_end_as_they_began(rng):
    A, y = random_series(rng, "heavy tails", 1000, 3)
    r = sf.recursive_lstsq(np.tile(A, (1000, 1)), np.tile(y, 1000), window=61, std=True)
    for start in (0, 999_000):
        arrays = {name: values[start : start + 1000] for name, values in r._arrays.items()}
        check_windows(sf.RecursiveFit._of(None, None, **arrays), A, y, 61, rows=range(60, 1000, 9))


@pytest.mark.parametrize("window", [None, 500, "by index"])
def test_scratch_does_not_grow_with_the_series(rng, window, dtype):
    extra = []
    for count in (70_000, 700_000):
        A, y = rng.normal(size=(count, 2)).astype(dtype), rng.normal(size=count).astype(dtype)
        chosen = np.arange(count) // 300 * 300 if window == "by index" else window
        tracemalloc.start()
        r = sf.recursive_lstsq(A, y, window=chosen, weights=2.0, forgetting=0.99)
        extra.append(tracemalloc.get_traced_memory()[1] - sum(a.nbytes for a in r._arrays.values()))
        tracemalloc.stop()
    assert extra[1] < extra[0] + 30_000 < 400_000  # a number for each window's length of rows


def test_the_results_of_r(data):
    macro = np.genfromtxt(data("recursive/macrodata.csv"), delimiter=",", names=True)
    known = np.loadtxt(data("recursive/results_rls_R.csv"), delimiter=",", skiprows=1)
    r = sf.recursive_lstsq(np.c_[np.ones(len(macro)), macro["m1"]], macro["cpi"])
    np.testing.assert_allclose(r.x[2:], known[:, :2], rtol=1e-9)
    np.testing.assert_allclose(r.recursive_residual[2:], known[:, 2], rtol=1e-9)


def test_it_agrees_with_a_filter(rng):
    A, y = random_series(rng, "plain", 40, 3)
    r, f = sf.recursive_lstsq(A, y, forgetting=0.9, weights=4, std=True), sf.SRIFilter.empty(3)
    for t in range(40):
        f.forget(0.9)
        if t > 3:
            assert_close(
                r.recursive_residual[t] ** 2, f.innovation(A[t], y[t], 0.25).nis, condition=1e4
            )
        f.update(A[t], y[t], 0.25)
    assert_close([*r.x[-1], *r.std[-1], r.chi2[-1]], [*f.x, *f.std, f.chi2])


@pytest.mark.parametrize("forgetting", [0.97, 0.995, 0.999])
def test_collinear_constants_stay_so_under_forgetting(forgetting):
    count = int(60 / (1 - forgetting))
    for constant in 0.37 * np.arange(1, 25):
        A = np.c_[np.ones(count), np.full(count, constant)]
        assert (
            sf.recursive_lstsq(A, np.sin(np.arange(count)), forgetting=forgetting).rank.max() == 1
        )


def test_a_huge_row_after_another():
    y = np.arange(7.0)
    A = np.c_[np.ones(7), np.sin(y)]
    A[2, 1] = A[6, 0] = 1e160
    assert sf.recursive_lstsq(A, y).recursive_residual[6] == pytest.approx(-2.6 * 5**0.5)


def test_an_estimate_that_decays():
    r = sf.recursive_lstsq(np.ones(800), np.arange(800) == 0, forgetting=0.5)
    np.testing.assert_allclose([r.x[700, 0], r.chi2[700]], [0.5**701, 0.5**700], rtol=1e-11)
