"""LAPACK-style residual tests of every kernel, at every remainder size."""

import warnings

import numpy as np
import pytest
import scipy.linalg
from oracle import (
    DOWNDATES,
    SIZES,
    THRESHOLD,
    UPDATES,
    assert_close,
    factor,
    gram_residual,
    pack,
    removable,
    roundoff,
    solve_residual,
    triangle_of,
    unpack,
)

import sqrtfilt as sf
from sqrtfilt import kernels

FEW_SIZES = [1, 2, 3, 5, 10, 50]


def guarded(values):
    """A copy between two borders of NaN, and a check that they are still there."""
    memory = np.full(len(values) + 64, np.nan, values.dtype)
    memory[32:-32] = values
    return memory[32:-32], lambda: np.isnan(memory[:32]).all() and np.isnan(memory[-32:]).all()


def run(kernel, R, layout, *arguments, rows=48, **options):
    """The triangle after a kernel, which must keep within it and within its scratch."""
    r, r_intact = guarded(pack(R, layout))
    work, work_intact = guarded(np.full(kernels.work_size(len(R), rows), np.nan, R.dtype))
    kernel(r, *arguments, layout=layout, work=work, **options)
    assert r_intact() and work_intact()
    return unpack(r, layout)


def check_update(R, rows, layout, method):
    result = run(kernels.update, R, layout, rows, method=method, rows=len(rows))
    assert gram_residual(result, np.vstack([R, rows]), R.dtype) < THRESHOLD, rows.shape
    return result


def check_downdate(R, rows, layout, method):
    result = run(kernels.downdate, R, layout, rows, method=method, rows=len(rows))
    assert gram_residual(result, R, R.dtype, less=rows) < THRESHOLD, rows.shape


def conditions(dtype):
    return [2, (0.1 / roundoff(dtype)) ** 0.5, 0.1 / roundoff(dtype)]


def extremes(dtype):
    """Norms near underflow and overflow, and those at which squares begin to be."""
    info = np.finfo(dtype)
    return [info.tiny / info.eps, info.tiny**0.5, info.tiny**0.47, info.max**0.5, info.max / 64]


@pytest.mark.parametrize("method", UPDATES)
def test_update_at_every_size(rng, dtype, layout, method):
    for n in SIZES:
        R = factor(rng, n, dtype)
        for k in (1, 2 + n % 7):
            rows = rng.normal(size=(k, n)).astype(dtype)
            result = check_update(R, rows, layout, method)
        assert_close(result, triangle_of(np.vstack([R, rows]).astype(float)), dtype)


@pytest.mark.parametrize("method", DOWNDATES)
def test_downdate_at_every_size(rng, dtype, layout, method):
    for n in SIZES:
        R = factor(rng, n, dtype)
        for k in (1, 2 + n % 7):
            check_downdate(R, removable(rng, R, k), layout, method)


def test_every_number_of_rows(rng, dtype, layout):
    R = factor(rng, 59, dtype)
    for k in [*range(1, 20), 31, 32, 33, 95, 96, 97, 128, 129, 193, 300]:
        check_update(R, rng.normal(size=(k, 59)).astype(dtype), layout, "householder")
        check_downdate(R, removable(rng, R, k), layout, "householder")


@pytest.mark.parametrize("method", UPDATES)
@pytest.mark.parametrize("k", [1, 9])
def test_update_of_hard_factors(rng, dtype, layout, method, k):
    for n in FEW_SIZES:
        rows = rng.normal(size=(k, n)).astype(dtype)
        for condition in conditions(dtype):
            for size in (1e-9, 1, 1e9):
                check_update(factor(rng, n, dtype, condition), dtype(size) * rows, layout, method)
        R = factor(rng, n, dtype)
        for size in extremes(dtype):
            check_update(size * R, size * (rows / 8), layout, method)
        units = rng.choice(extremes(dtype)[:-1], n)
        check_update(R * units, rows * units, layout, method)
        check_update(R * rng.choice([-1, 1], (n, 1)).astype(dtype), rows, layout, method)
        check_update(R * rng.choice([-1, 0, 1], (n, 1)).astype(dtype), rows, layout, method)
        check_update(np.triu(R, 1), rows, layout, method)
        check_update(0 * R, rows, layout, method)
        check_update(-R, rows * (rng.random((k, n)) < 0.2), layout, method)
        check_update(extremes(dtype)[0] * R, extremes(dtype)[3] * rows, layout, method)


@pytest.mark.parametrize("method", DOWNDATES)
@pytest.mark.parametrize("k", [1, 9])
def test_downdate_of_hard_factors(rng, dtype, layout, method, k):
    for n in FEW_SIZES:
        for condition in conditions(dtype)[:2]:
            R = factor(rng, n, dtype, condition)
            check_downdate(R, removable(rng, R, k, 0.5), layout, method)
        R = factor(rng, n, dtype)
        rows = removable(rng, R, k)
        for size in extremes(dtype):
            check_downdate(size * R, size * rows, layout, method)
        units = rng.choice(extremes(dtype)[:-1], n)
        check_downdate(R * units, rows * units, layout, method)
        check_downdate(R * rng.choice([-1, 1], (n, 1)).astype(dtype), rows, layout, method)
        check_downdate(-R, 0 * rows, layout, method)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sf.AccuracyWarning)
            for kept in (1e-2, roundoff(dtype) ** 0.5):
                R = factor(rng, n, dtype, 2)
                check_downdate(R, removable(rng, R, k, 1 - kept), layout, method)


@pytest.mark.parametrize("method", DOWNDATES)
def test_downdate_leaves_unused_parameters_alone(rng, dtype, layout, method):
    rows = rng.normal(size=(60, 21)).astype(dtype)
    rows[:, [0, 7, 8, 20]] = 0
    R = run(kernels.update, np.zeros((21, 21), dtype), layout, rows, rows=60).astype(dtype)
    for k in (1, 6):
        check_downdate(R, rows[:k], layout, method)


@pytest.mark.parametrize(
    ("kernel", "methods"), [(kernels.update, UPDATES[1:]), (kernels.downdate, DOWNDATES[1:])]
)
def test_each_method_is_its_own_algorithm(rng, kernel, methods):
    R = factor(rng, 20)
    row = removable(rng, R, 1)
    results = {run(kernel, R, "row", row, method=method).tobytes() for method in methods}
    assert len(results) == len(methods)


def test_cholesky(rng, dtype, layout):
    cases = [(n, 10, 1) for n in SIZES]
    cases += [(n, (0.01 / n / roundoff(dtype)) ** 0.5, 1) for n in FEW_SIZES]
    cases += [(n, 10, float(size) ** 0.5) for n in FEW_SIZES for size in extremes(dtype)]
    for n, condition, size in cases:
        R = size * factor(rng, n, condition=condition)
        A = (R.T @ R).astype(dtype)
        result = run(kernels.cholesky, A, layout)
        assert gram_residual(result, R, dtype) < THRESHOLD, n
        assert_close(result, scipy.linalg.cholesky(A.astype(float)), dtype, condition**2)


def triangles(rng, dtype):
    yield from (factor(rng, n, dtype) for n in SIZES)
    for n in FEW_SIZES:
        yield from (factor(rng, n, dtype, condition) for condition in conditions(dtype))
        yield from (size * factor(rng, n, dtype) for size in extremes(dtype)[:-1])
        yield -factor(rng, n, dtype)


@pytest.mark.parametrize("transpose", [False, True])
def test_solve(rng, dtype, layout, transpose):
    for R in triangles(rng, dtype):
        n = len(R)
        for shape in [(n,), (n, 1), (n, 2), (n, 55 - n % 53)]:
            b = rng.normal(size=shape).astype(dtype)
            work, intact = guarded(np.full(kernels.work_size(n, 48), np.nan, dtype))
            x = kernels.solve(pack(R, layout), b, transpose=transpose, layout=layout, work=work)
            assert (x.shape, x.dtype) == (shape, dtype) and intact()
            assert solve_residual(R.T if transpose else R, x, b, dtype) < THRESHOLD, shape


def test_invert(rng, dtype, layout):
    for R in triangles(rng, dtype):
        inverse = run(kernels.invert, R, layout)
        assert solve_residual(R, inverse, np.eye(len(R)), dtype) < THRESHOLD, len(R)


def test_packing(rng, dtype, layout):
    other = "row" if layout == "column" else "column"
    for n in [0, *SIZES]:
        R = np.triu(rng.normal(size=(n, n))).astype(dtype)
        expected = pack(R, layout)
        with_junk = np.where(np.tri(n, k=-1, dtype=bool), dtype(np.nan), R)
        for a in (with_junk, np.asfortranarray(with_junk), np.repeat(R, 2, axis=1)[:, ::2]):
            np.testing.assert_array_equal(sf.pack(a, layout), expected, strict=True)
        np.testing.assert_array_equal(sf.unpack(expected, layout), R, strict=True)
        moved, intact = guarded(expected)
        sf.relayout(moved, source=layout, to=layout)
        sf.relayout(moved, source=layout, to=other)
        assert intact() and np.array_equal(moved, pack(R, other))


def test_column_layout_is_lapacks(rng):
    R = factor(rng, 7)
    np.testing.assert_array_equal(sf.pack(R, "column"), scipy.linalg.lapack.dtrttp(R)[0])
