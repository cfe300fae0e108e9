"""The three permutation kernels, against the reordered dense matrix."""

import itertools
import tracemalloc

import numpy as np
import pytest
from awkward import refused, unchanged
from oracle import assert_close, factor, gram_residual, pack, triangle_of, unpack

import sqrtfilt as sf
from sqrtfilt import kernels


class Information:
    """A kernel, and how its packed array stands for rows whose columns are the parameters."""

    def __init__(self, layout, method):
        self.layout, self.method = layout, method

    def permute(self, packed, order, **options):
        kernels.permute(packed, order, layout=self.layout, method=self.method, **options)

    def pack(self, R):
        return pack(R, self.layout)

    def rows(self, packed):
        return unpack(packed, self.layout)

    def residual(self, packed, rows):
        return gram_residual(self.rows(packed), rows, packed.dtype)


class Root(Information):
    def permute(self, packed, order, **options):
        kernels.src_permute(packed, order, **options)

    def pack(self, R):
        return pack(R[::-1, ::-1].T, "column")

    def rows(self, packed):
        return unpack(packed, "column").T

    def residual(self, packed, rows):
        return gram_residual(self.rows(packed)[::-1, ::-1], rows[:, ::-1], packed.dtype)


class Unit(Root):
    def permute(self, packed, order, **options):
        kernels.ud_permute(packed, order, method=self.method, **options)

    def pack(self, R):
        S = R[::-1, ::-1].T
        pivots = S.diagonal()
        U = S / np.where(pivots == 0, 1, pivots)
        return pack(np.triu(U, 1) + np.diag(pivots**2), "column")

    def rows(self, packed):
        U = unpack(packed, "column")
        return ((np.triu(U, 1) + np.eye(len(U))) * np.sqrt(U.diagonal())).T


KERNELS = {
    **{
        f"r-{layout}-{method}": Information(layout, method)
        for layout in ("row", "column")
        for method in ("auto", "cyclic")
    },
    "s": Root("column", "auto"),
    "ud-auto": Unit("column", "auto"),
    "ud-cyclic": Unit("column", "cyclic"),
}


@pytest.fixture(params=KERNELS.values(), ids=list(KERNELS))
def kernel(request):
    return request.param


def check(kernel, R, order):
    packed = kernel.pack(R)
    expected = kernel.rows(packed)[:, order]
    kernel.permute(packed, order)
    assert kernel.residual(packed, expected) < 30
    return packed


def orders(rng, n):
    """A shuffle, a reversal, a block that moves either way, and a few scattered to either end."""
    a, b, c = np.sort(rng.integers(0, n + 1, 3))
    few = rng.random(n) < 0.15
    yield from (rng.permutation(n), np.arange(n)[::-1], np.r_[:a, b:c, a:b, c:n])
    for order in (np.argsort(few, kind="stable"), np.argsort(~few, kind="stable")):
        yield from (order, np.argsort(order))


def test_every_order_of_four(kernel, rng, dtype):
    R = factor(rng, 4, dtype)
    for order in itertools.permutations(range(4)):
        check(kernel, R, list(order))


def test_every_size(kernel, rng, dtype):
    for n in [1, 2, 3, *range(5, 40, 3), 65, 130]:
        R = factor(rng, n, dtype)
        for order in orders(rng, n):
            check(kernel, R, order)


@pytest.mark.parametrize("name", ["r-row-auto", "r-column-auto", "ud-auto"])
def test_every_shape_of_a_grid(name, rng, dtype):
    for q, p in itertools.product([*range(1, 8), 12, 13, 18, 19], repeat=2):
        before, after = rng.integers(0, 70, 2) * (rng.random(2) < 0.5)
        n = before + q + p + after
        R = (np.triu(rng.normal(size=(n, n)), 1) + np.diag(rng.uniform(1, 3, n))).astype(dtype)
        middle, end = before + q, before + q + p
        check(KERNELS[name], R, np.r_[:before, middle:end, before:middle, end:n])


def test_it_matches_refactoring(layout, rng):
    R, order = factor(rng, 90), rng.permutation(90)
    r = pack(R, layout)
    kernels.permute(r, order, layout=layout)
    assert_close(unpack(r, layout), triangle_of(R[:, order]))


def test_ill_conditioned_and_graded_factors(kernel, rng, dtype):
    span = 0.1 / np.finfo(dtype).eps
    for n in (6, 30, 50):
        R = factor(rng, n, condition=span)
        graded = factor(rng, n) * (span ** rng.uniform(-0.7, 0.7, n))[:, None]
        for matrix in (R, graded, R * span ** rng.uniform(-0.5, 0.5, n)):
            for order in orders(rng, n):
                check(kernel, matrix.astype(dtype), order)


def test_the_determinant_keeps_its_digits(kernel, rng, dtype):
    """Nothing is subtracted from a pivot, so a vague prior survives beside precise data."""
    R = (factor(rng, 30) * (10.0 ** rng.uniform(-6, 6, 30))[:, None]).astype(dtype)
    after = kernel.rows(check(kernel, R, rng.permutation(30))).diagonal()
    assert_close([np.log(after).sum(), 1], [np.log(R.diagonal().astype(float)).sum(), 1], dtype)


@pytest.mark.parametrize("share", [0.1, 0.6, 1.0])
def test_zero_pivots(kernel, rng, dtype, share):
    for n in (2, 3, 7, 40):
        for order in orders(rng, n):
            R = factor(rng, n, dtype)
            R[rng.random(n) < share] = 0
            R[:, rng.random(n) < share / 3] = 0
            check(kernel, R, order)
            if not isinstance(kernel, Unit):  # a zero pivot with the rest of its row
                R = factor(rng, n, dtype)
                R[np.diag(rng.random(n) < share)] = 0
                check(kernel, R, order)


@pytest.mark.parametrize("method", ["auto", "cyclic"])
def test_what_a_column_of_zero_variance_holds_is_ignored(method, rng, dtype):
    n, kernel = 30, Unit("column", method)
    U = np.triu(rng.normal(size=(n, n)), 1) + np.eye(n)
    U[:, ::3] = np.triu(np.full((n, n), np.finfo(dtype).max / 100), 1)[:, ::3]
    for order in orders(rng, n):
        ud = pack(U, "column").astype(dtype)
        expected = kernel.rows(ud)[:, order]
        kernel.permute(ud, order)
        assert kernel.residual(ud, expected) < 30


def test_negative_pivots(layout, rng):
    R = factor(rng, 20) * rng.choice([-1, 1], 20)[:, None]
    for order in (np.arange(20), rng.permutation(20)):
        check(Information(layout, "auto"), R, order)
        check(Root("column", "auto"), R, order)


def test_later_columns_ride_along(kernel, rng, dtype):
    for n, extra in ((1, 1), (5, 1), (30, 1), (30, 37)):
        order, R = rng.permutation(n), factor(rng, n + extra, dtype)
        packed = kernel.pack(R)
        old, rows = unpack(packed, kernel.layout), kernel.rows(packed)
        kernel.permute(packed, order)
        assert kernel.residual(packed, rows[:, np.r_[order, n : n + extra]]) < 30
        new = unpack(packed, kernel.layout)
        assert np.array_equal(new[n:], old[n:])
        if isinstance(kernel, Root):
            assert np.array_equal(new[:n, n:], old[order, n:])


def test_an_estimate_column_may_end_in_anything():
    ud = np.array([2.0, 1, 2, 10, 20, -1])
    kernels.ud_permute(ud, [1, 0])
    assert ud.tolist() == [1, 0.5, 4, 20, 10, -1]


def test_only_the_span_is_computed_with(kernel, rng):
    n, order = 70, np.r_[:20, 20 + rng.permutation(25), 45:70]
    R, outside = factor(rng, n), np.r_[:20, 45:70]
    old = unpack(kernel.pack(R), kernel.layout)
    new = unpack(check(kernel, R, order), kernel.layout)
    if isinstance(kernel, Root):
        old, new = old.T, new.T
    assert np.array_equal(new[outside], old[outside][:, order])


def test_the_ends_of_the_range(kernel, rng, dtype):
    limits, power = np.finfo(dtype), 0.5 if isinstance(kernel, Unit) else 1
    for size in (limits.max**power / 4, (limits.max * limits.eps / 1e6) ** power):
        check(kernel, (factor(rng, 25, condition=1e4) * size).astype(dtype), rng.permutation(25))
    tiny = limits.tiny**power
    check(kernel, (factor(rng, 25) * tiny * 100).astype(dtype), rng.permutation(25))
    units = rng.choice([tiny**0.45, 1, tiny**-0.45], 25)
    check(kernel, (factor(rng, 25) * units).astype(dtype), rng.permutation(25))


def test_a_variance_that_underflows_takes_no_other_with_it(dtype):
    tiny = float(np.finfo(dtype).tiny)
    for shrink in (1e-3, 1e-30):
        # Parameter 0 is uncorrelated with 1, which given 2 becomes known very well.
        U = np.array([[0, 0, 0], [0, tiny * 1e3, 1e-3 / shrink**0.5 / tiny**0.5], [0, 0, 0]])
        U[0], U[2, 2] = [1, (tiny * 1e3) ** -0.5, 0], tiny * 1e9
        ud = pack(U, "column").astype(dtype)
        kernels.ud_permute(ud, [0, 2, 1])
        assert_close(np.sum(KERNELS["ud-auto"].rows(ud)[:, 0] ** 2), 2.0, dtype)


def test_a_result_that_overflows_is_refused(kernel, dtype):
    packed = np.full(6, np.finfo(dtype).max * 0.9, dtype)
    with refused(packed, ValueError, "too large"):
        kernel.permute(packed, [2, 1, 0])


@pytest.mark.parametrize(
    ("order", "error", "words"),
    [
        ([0, 1, 1], ValueError, "parameter 1 more than once"),
        ([0, 2, -1], ValueError, "parameter 2 more than once"),
        ([0, 1, 3], ValueError, "index 3"),
        (np.array([0, 1, 2**40]), ValueError, "index 1099511627776"),
        ([0, 1, 10**30], ValueError, "index 1000"),
        ([0, 1, -4], ValueError, "index -4"),
        ([0, 2], ValueError, "index 2, but with 2 entries"),
        ([0, 1, 2, 3], ValueError, "index 3"),
        ([0.0, 1.0, 2.0], TypeError, "0.0"),
        ([True, False], TypeError, "True"),
        (["a", "b"], ValueError, "name 'a'"),
        ([[0, 1, 2]], TypeError, "order"),
        ({0, 1}, TypeError, "ordered"),
        (np.ma.masked_array([1, 0], [True, False]), TypeError, "masked"),
        (0, TypeError, "sequence"),
        (None, TypeError, "sequence"),
    ],
)
def test_bad_orders(order, error, words):
    for name in ("r-row-auto", "s", "ud-cyclic"):
        packed = np.arange(1.0, 7)
        with refused(packed, error, words):
            KERNELS[name].permute(packed, order)


def test_other_bad_arguments(kernel):
    packed = np.arange(1.0, 7)
    with refused(packed, ValueError, "work has 3"):
        kernel.permute(packed, [1, 0], work=np.empty(3))
    with pytest.raises(TypeError, match="in place"):
        kernel.permute([1.0, 2, 3], [1, 0])
    with refused(packed, ValueError, "method must be"):
        kernels.permute(packed, [1, 0], method="givens")
    for place, value in itertools.product(range(6), (np.nan, np.inf)):
        spoilt = np.where(np.arange(6) == place, value, packed)
        with refused(spoilt, ValueError, rf"\[{place}\] is"):
            kernel.permute(spoilt, [2, 0, 1])
    packed[2] = -1
    with refused(packed, ValueError, "entry 1 of D"):
        kernels.ud_permute(packed, [1, 0])


def test_any_sequence_of_integers_is_an_order(kernel, rng):
    R = factor(rng, 3)
    expected, array = check(kernel, R, [2, 1, 0]), np.array([2, 1, 0])
    kinds = [array.astype(t) for t in (np.int8, np.uint64, ">i8", object)]
    for order in ((2, 1, 0), range(2, -1, -1), [-1, 1, 0], np.arange(3)[::-1], [*array], *kinds):
        packed = kernel.pack(R)
        kernel.permute(packed, order)
        assert np.array_equal(packed, expected)
    with unchanged(expected):
        kernel.permute(expected, [])


def test_the_scratch_that_is_given_is_enough(kernel, rng, dtype):
    n = 83
    R, order, size = factor(rng, n, dtype), rng.permutation(n), kernels.work_size(n)
    packed, space = kernel.pack(R), np.full(size + 40, np.nan, dtype)
    kernel.permute(packed, order, work=space[1 : size + 1])
    assert np.array_equal(packed, check(kernel, R, order))
    assert np.isnan(space[0]) and np.isnan(space[size + 1 :]).all()


def test_a_permutation_takes_a_few_vectors(form, rng):
    n = 4000
    f, order = form(np.zeros(n), 1.0), np.r_[50:n, rng.permutation(50)]
    tracemalloc.start()
    f.permute(order)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < peak < 10 * n * 8 < f.packed.nbytes / 100


def test_cholesky_permute(rng, dtype):
    R, order = factor(rng, 40, dtype), rng.permutation(40)
    c = sf.Cholesky.from_factor(R)
    c.permute(order)
    assert gram_residual(c.R, R[:, order], dtype) < 30
    with refused(c, ValueError, "missing 38, 39"):
        c.permute(range(38))


@pytest.mark.parametrize("method", ["auto", "cyclic"])
def test_zero_variances_beside_extreme_scales(rng, dtype, method):
    for _ in range(200):
        n = rng.integers(3, 7)
        U, D = np.triu(rng.integers(0, 8, (n, n)), 1), rng.integers(0, 3, n)
        scale = 10.0 ** (rng.integers(-1, 2, n) * (130 if dtype is np.float64 else 9))
        ud = sf.pack((U * scale[:, None] / scale + np.diag(D * scale**2)).astype(dtype), "column")
        kernels.ud_permute(ud, order := rng.permutation(n), method=method)
        new = sf.unpack(ud, "column").astype(float)
        S = (np.triu(new, 1) + np.eye(n)) * np.sqrt(new.diagonal()) / scale[order, None]
        old = ((U + np.eye(n)) * np.sqrt(D))[order]
        np.testing.assert_allclose(S @ S.T, old @ old.T, atol=1e4 * np.finfo(dtype).eps)
