"""What the functions on packed vectors accept, refuse, and allocate."""

import tracemalloc

import numpy as np
import pytest
from awkward import copied_forms, forms, refused, unchanged
from oracle import DOWNDATES, UPDATES, assert_close, factor, pack, removable

import sqrtfilt as sf
from sqrtfilt import kernels

IN_PLACE = {
    "cholesky": kernels.cholesky,
    "invert": kernels.invert,
    "update": lambda r, **options: kernels.update(r, [0.1, 0.1], **options),
    "downdate": lambda r, **options: kernels.downdate(r, [0.1, 0.1], **options),
}
ALL = {**IN_PLACE, "solve": lambda r, **options: kernels.solve(r, [1, 1], **options)}


@pytest.mark.parametrize("name", [*IN_PLACE, "relayout"])
def test_a_vector_that_would_be_copied_is_refused(name):
    call = IN_PLACE.get(name, lambda r: sf.relayout(r, source="row", to="column"))
    for form in copied_forms([4, 1, 3]):
        with refused(form, (TypeError, ValueError), "in place"):
            call(form)
    with pytest.raises(ValueError, match="sqrtfilt.pack"):
        call(np.eye(2))
    with pytest.raises(ValueError, match="4 entries.* 3 or 6"):
        call(np.ones(4))


@pytest.mark.parametrize("name", ALL)
def test_bad_options(name):
    r = np.array([4.0, 1, 3])
    shared = np.ones(1000)
    for options, error, words in [
        ({"layout": "rows"}, ValueError, "layout must be"),
        ({"work": np.zeros(2)}, ValueError, "work_size"),
        ({"work": np.zeros(1000, np.float32)}, TypeError, "work must be float64"),
        ({"work": [0.0] * 1000}, TypeError, "work"),
        ({"work": np.zeros(2000)[::2]}, ValueError, "contiguous"),
    ]:
        with refused(r, error, words):
            ALL[name](r, **options)
    with refused(shared, ValueError, "share memory"):
        ALL[name](shared[-3:], work=shared)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_factor_that_is_not_finite_is_refused(name, bad):
    r = np.array([4.0, bad, 3])
    with refused(r, ValueError, r"\[1\] is .*finite"):
        ALL[name](r)


@pytest.mark.parametrize("name", ALL)
def test_the_least_work_serves_every_kernel(name):
    given, alone = np.array([4.0, 1, 3]), np.array([4.0, 1, 3])
    results = ALL[name](given, work=np.empty(kernels.work_size(2))), ALL[name](alone)
    np.testing.assert_array_equal(*results)
    np.testing.assert_array_equal(given, alone)


def test_a_method_must_suit_the_direction():
    r = np.array([1.0])
    with refused(r, ValueError, "'givens'.*not 'hyperbolic'"):
        kernels.update(r, [0.5], method="hyperbolic")
    with refused(r, ValueError, "'orthogonal'.*not 'givens'"):
        kernels.downdate(r, [0.5], method="givens")


def test_rows_may_lie_in_the_factor(rng):
    r = pack(factor(rng, 20))
    expected = r.copy()
    kernels.update(expected, r[:60].reshape(3, 20).copy(), method="givens")
    kernels.update(r, r[:60].reshape(3, 20), method="givens")
    np.testing.assert_array_equal(r, expected)


def test_order_zero():
    r = np.zeros(0)
    kernels.cholesky(r)
    kernels.invert(r)
    kernels.update(r, np.zeros((3, 0)))
    kernels.downdate(r, [])
    assert kernels.solve(r, np.zeros((0, 2))).shape == (0, 2)


def test_solve_takes_any_right_hand_side():
    r = np.array([2.0, 1, 4])
    r.flags.writeable = False
    for b, x in [([4, 8], [1, 2]), ([[4, 1, 2], [8, 4, 0]], [[1, 0, 1], [2, 1, 0]])]:
        for _, form in forms(b):
            with unchanged(form):
                assert_close(kernels.solve(r, form), x)
    assert kernels.solve(r, np.zeros((2, 0))).shape == (2, 0)
    with pytest.raises(ValueError, match=r"b\[1\] is nan"):
        kernels.solve(r, [1, np.nan])
    with pytest.raises(ValueError, match=r"shape \(2,\) or \(2, k\)"):
        kernels.solve(r, np.ones((3, 2)))


def test_a_transposed_solve_across_the_whole_range(layout):
    r = pack(np.array([[1e200, 1e-200], [0, 1e-200]]), layout)
    x = kernels.solve(r, [[1] * 9, [0] * 9], transpose=True, layout=layout)
    assert_close(1e200 * x, [[1] * 9, [-1] * 9])


def test_singular_and_overflowing_inverses(layout):
    for R, error, words in [
        ([[1, 1, 1], [0, 0, 1], [0, 0, 1]], sf.RankDeficientError, "entry 1 is zero"),
        ([[1e-200, 1, 1], [0, 1e-200, 1], [0, 0, 1]], ValueError, "too large"),
    ]:
        r = pack(np.array(R, float), layout)
        with refused(r, error, words):
            kernels.invert(r, layout=layout)
        with refused(r, error, words):
            kernels.solve(r, [0, 1, 0], layout=layout)


def test_cholesky_names_the_row_that_fails(rng, layout):
    R = factor(rng, 70)
    A = R.T @ R
    A[55, 55] -= 1.01 * R[55, 55] ** 2
    with pytest.raises(sf.NotPositiveDefiniteError, match="row 55"):
        kernels.cholesky(pack(A, layout), layout=layout)


def test_work_size():
    assert kernels.work_size(4000) < 3.1 * 4000
    assert kernels.work_size(4000, rows=10**12) < 128 * 4000
    with pytest.raises(ValueError, match="negative"):
        kernels.work_size(-1)
    with pytest.raises(TypeError, match="integer"):
        kernels.work_size(3.0)
    with pytest.raises(ValueError, match="too many"):
        kernels.work_size(10**30)


def allocated(call, *arguments, **options):
    tracemalloc.start()
    try:
        call(*arguments, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_scratch_is_a_few_vectors(rng, layout):
    n = 800
    R = np.triu(rng.normal(size=(n, n))) + n * np.eye(n)
    r, rows, vector = pack(R, layout), removable(rng, R, 200, 0.01), 8 * n
    for method in UPDATES:
        assert allocated(kernels.update, r, rows[0], layout=layout, method=method) < 4 * vector
    for method in DOWNDATES:
        assert allocated(kernels.downdate, r, rows[0], layout=layout, method=method) < 4 * vector
    assert 4 * vector < allocated(kernels.update, r, rows, layout=layout) < 128 * vector
    work = np.empty(kernels.work_size(n, len(rows)))
    assert allocated(kernels.update, r, rows, layout=layout, work=work) < vector
    assert allocated(kernels.invert, r, layout=layout, work=work) < vector
    assert allocated(sf.relayout, r, source="row", to="column") < vector

    c, f = sf.Cholesky.from_factor(R), sf.SRIFilter.from_packed(pack(R))
    assert allocated(c.downdate, rows[0]) < 4 * vector
    assert allocated(f.update, rows[:, :-1], rows[:, -1]) < 128 * vector
    assert allocated(f.downdate, rows[0, :-1], rows[0, -1]) < 12 * vector
    assert allocated(sf.cholupdate, R, rows[0], overwrite=True) < 4 * vector
