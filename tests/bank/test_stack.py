"""cholupdate on a stack of factors."""

import numpy as np
import pytest
from awkward import unchanged
from oracle import assert_close, factor, removable

import sqrtfilt as sf


def stack_of(rng, count, n, k, dtype):
    R = np.array([factor(rng, n, dtype) for _ in range(count)], dtype).reshape(count, n, n)
    return R, np.array([removable(rng, r, k) for r in R], dtype).reshape(count, k, n)


def assert_as_alone(result, R, rows, **options):
    for new, old, own in zip(result, R, rows, strict=True):
        assert_close(new, sf.cholupdate(old, own, **options), R.dtype, 10)


@pytest.mark.parametrize("n", [*range(1, 21), 24, 25, 40])
@pytest.mark.parametrize("downdate", [False, True])
def test_each_member_is_as_it_would_be_alone(rng, dtype, n, downdate):
    R, rows = stack_of(rng, 19, n, 1 + n % 3, dtype)
    R[3, 0] *= -1
    for member, scale in (5, np.finfo(dtype).tiny ** 0.8), (17, np.finfo(dtype).max ** 0.9):
        R[member] *= scale
        rows[member] *= scale
    R[8, -1] = R[8, :, -1] = rows[8, :, -1] = 0
    with unchanged(R, rows):
        assert_as_alone(sf.cholupdate(R, rows, downdate=downdate), R, rows, downdate=downdate)


@pytest.mark.parametrize("count", [*range(50), 257, 1000])
def test_a_result_does_not_depend_on_the_neighbours(rng, dtype, count):
    R, rows = rng.normal(size=(1000, 5, 5)).astype(dtype) ** 2, rng.normal(size=(1000, 5))
    R[::7, 2, 2] = 0
    chosen = rng.permutation(1000)[:count]
    assert np.array_equal(sf.cholupdate(R[chosen], rows[chosen]), sf.cholupdate(R, rows)[chosen])


LAYOUTS = {
    "C": np.copy,
    "members in Fortran order": lambda a: a.swapaxes(1, 2).copy().swapaxes(1, 2),
    "Fortran": np.asfortranarray,
    "every other member": lambda a: a.repeat(2, axis=0)[::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "blocks": lambda a: np.pad(a, [(0, 0), (1, 2), (1, 2)])[:, 1:-2, 1:-2],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize("downdate", [False, True])
def test_in_place_the_other_triangle_is_left_alone(rng, dtype, layout, lower, downdate):
    R, rows = stack_of(rng, 21, 6, 2, dtype)
    R[4, 1] *= -1
    R = R.swapaxes(1, 2) if lower else R
    other, options = np.tri(6, k=-1, dtype=bool), {"lower": lower, "downdate": downdate}
    other = other.T if lower else other
    given = LAYOUTS[layout](np.where(other, np.nan, R).astype(dtype, order="C"))
    fresh = sf.cholupdate(given, rows, **options)
    assert_as_alone(fresh, R, rows, **options)
    assert sf.cholupdate(given, rows, overwrite=True, **options) is given
    assert_close(np.where(other, 0, given), fresh, dtype)
    assert np.isnan(given[:, other]).all()


@pytest.mark.parametrize("n", [3, 30])
@pytest.mark.parametrize("layout", ["C", "Fortran"])
def test_a_bad_member_is_named_and_nothing_changes(rng, n, layout):
    for flaw, error in [
        (lambda R, rows: rows.__imul__(9), sf.NotPositiveDefiniteError),
        (lambda R, rows: rows.fill(np.nan), ValueError),
        (lambda R, rows: R.fill(np.inf), ValueError),
        (lambda R, rows: R.__setitem__(..., R.T.copy()), ValueError),
        (lambda R, rows: rows.__setitem__(..., R[0] * (1 - 1e-11)), sf.AccuracyWarning),
    ]:
        R, rows = stack_of(rng, 12, n, 1, np.float64)
        R[2, 0] *= -1
        flaw(R[10], rows[10])
        R = LAYOUTS[layout](R)
        with unchanged(R), pytest.raises(error, match=r"^member 10: "):
            sf.cholupdate(R, rows, downdate=True, overwrite=True)


def test_shapes_and_types():
    R = np.tile(3 * np.eye(2), (2, 1, 1))
    assert sf.cholupdate(R.tolist(), [[4, 0], [0, 4]]).tolist() == [
        [[5, 0], [0, 3]],
        [[3, 0], [0, 5]],
    ]
    assert np.array_equal(sf.cholupdate(R, np.zeros((2, 0, 2))), R)
    assert_close(
        sf.cholupdate(twin := R.copy(), twin[:, 0], overwrite=True)[:, 0, 0], [18**0.5] * 2
    )
    for rows in np.ones(2), np.ones((3, 2)), np.ones((2, 1, 3)):
        with pytest.raises(ValueError, match=r"\(2, 2\) or \(2, k, 2\)"):
            sf.cholupdate(R, rows)
    with pytest.raises(ValueError, match=r"\(B, n, n\)"):
        sf.cholupdate(R[None], np.ones((2, 2)))
    for unfit in R.tolist(), R.astype(int), np.broadcast_to(R, R.shape):
        with pytest.raises((TypeError, ValueError), match="in place"):
            sf.cholupdate(unfit, np.ones((2, 2)), overwrite=True)
