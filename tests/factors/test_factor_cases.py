"""Small inputs that break other libraries, through every way of changing a factor."""

import numpy as np
import pytest
from awkward import forms, refused, unchanged
from oracle import DOWNDATES, UPDATES, assert_close, factor, pack, removable, unpack

import sqrtfilt as sf
from sqrtfilt import kernels


class Packed:
    def __init__(self, R, layout, methods):
        self.state, self.layout, self.methods = pack(R, layout), layout, methods

    def update(self, rows):
        kernels.update(self.state, rows, layout=self.layout, method=self.methods[0])

    def downdate(self, rows):
        kernels.downdate(self.state, rows, layout=self.layout, method=self.methods[1])

    @property
    def R(self):
        return unpack(self.state, self.layout)


class Owned:
    def __init__(self, R, methods):
        self.state, self.methods = sf.Cholesky.from_factor(R), methods

    def update(self, rows):
        self.state.update(rows, method=self.methods[0])

    def downdate(self, rows):
        self.state.downdate(rows, method=self.methods[1])

    @property
    def R(self):
        return self.state.R


class Dense:
    """With NaN in the unused triangle."""

    def __init__(self, R, lower, order, overwrite):
        R = np.where(np.tri(len(R), k=-1, dtype=bool), R.dtype.type(np.nan), R)
        self.state = np.array(R.T if lower else R, order=order)
        self.options = {"lower": lower, "overwrite": overwrite}

    def update(self, rows, downdate=False):
        result = sf.cholupdate(self.state, rows, downdate=downdate, **self.options)
        assert (result is self.state) == self.options["overwrite"]
        self.state = result

    def downdate(self, rows):
        self.update(rows, downdate=True)

    @property
    def R(self):
        return np.triu(self.state.T if self.options["lower"] else self.state)


class Information:
    """With y = 0 throughout."""

    def __init__(self, R):
        self.state = sf.SRIFilter.from_packed(pack(np.pad(R, (0, 1))))

    def update(self, rows):
        self.state.update(rows, np.zeros(np.shape(rows)[:-1]))

    def downdate(self, rows):
        self.state.downdate(rows, np.zeros(np.shape(rows)[:-1]))

    @property
    def R(self):
        return unpack(self.state.packed)[:-1, :-1]


METHODS = list(zip(["auto", *UPDATES], DOWNDATES, strict=True))
WAYS = [
    *((Packed, layout, methods) for layout in ("row", "column") for methods in METHODS),
    *((Owned, methods) for methods in METHODS),
    *((Dense, lower, order, own) for lower in (0, 1) for order in "CF" for own in (False, True)),
    (Information,),
]


@pytest.fixture(params=WAYS, ids=lambda way: f"{way[0].__name__}{way[1:]}")
def make(request, dtype):
    kind, *options = request.param
    return lambda R: kind(np.array(R, dtype), *options)


def test_f1_order_one(make, dtype):
    up, down = make([[1]]), make([[1]])
    up.update([0.5])
    down.downdate([0.5])
    assert_close([up.R, down.R], [[[1.25**0.5]], [[0.75**0.5]]], dtype, 0.1)


def test_f2_negative_diagonal(make, dtype):
    c = make([[-5, 5], [0, -4]])
    c.downdate([3, -3])
    assert_close(c.R, [[4, -4], [0, 4]], dtype, 0.2)


@pytest.mark.parametrize("rows", [[0.6, 0.6, 0.6], [[0.6, 0, 0], [0.9, 0, 0]], [1, 0, 0]])
def test_f3_impossible_downdate(make, rows):
    c = make(np.eye(3))
    with refused(c.state, sf.NotPositiveDefiniteError, "cannot downdate"):
        c.downdate(rows)


def test_f4_from_zero(make, dtype):
    c = make(np.zeros((2, 2)))
    for row in [(0, 0), (0, 1), (1, 0), (-1, -1)]:
        c.update(row)
        assert np.isfinite(c.R).all()
    c.downdate((0, 1))
    assert_close(c.R, [[2**0.5, 0.5**0.5], [0, 0.5**0.5]], dtype, 0.3)


@pytest.mark.parametrize("rows", [[4, 0], [[0, 0], [4, 0], [0, 0]]])
def test_f5_awkward_rows(make, dtype, rows):
    for name, form in forms(rows):
        c = make(np.diag([3, 1]))
        with unchanged(form):
            c.update(form)
            assert_close(c.R, np.diag([5, 1]), dtype, 0.1)
            c.downdate(form)
        assert np.allclose(c.R, np.diag([3, 1]), rtol=8 * np.finfo(dtype).eps, atol=0), name


def test_f6_extreme_sizes(make, dtype):
    wide = dtype == np.float64
    for size in (1e200, 1e-200, 3e307, 1e-308) if wide else (1e20, 1e-20, 6e37, 1e-38):
        c = make([[3 * size]])
        c.update([4 * size])
        assert_close(c.R / size, [[5]], dtype, 0.2)
        c.downdate([3 * size])
        assert_close(c.R / size, [[4]], dtype, 0.2)


def test_a_result_too_large_is_refused(make, dtype):
    large = 0.8 * np.finfo(dtype).max
    c = make([[1, 2], [0, large]])
    with refused(c.state, ValueError, "too large for float"):
        c.update([[1, 1], [1, 1], [0, large]])


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_entry_in_a_late_row_changes_nothing(make, rng, dtype, bad):
    R = factor(rng, 19, dtype)
    c, rows = make(R), removable(rng, R, 130)
    rows[117, 18] = bad
    for change in (c.update, c.downdate):
        with refused(c.state, ValueError, r"\[117, 18\] is .*finite"):
            change(rows)


def test_an_impossible_late_row_changes_nothing(make, rng, dtype):
    R = factor(rng, 19, dtype)
    c, rows = make(R), removable(rng, R, 130)
    rows[117, 18] = 5
    with refused(c.state, sf.NotPositiveDefiniteError, "row 117 .* parameter 18"):
        c.downdate(rows)


def test_removing_the_last_information_raises_despite_rounding(make, rng, dtype):
    for n in (1, 2, 3, 5, 12) * 4:
        rows = rng.normal(size=(n + 3, n))
        rows[n - 1 : -1] = 0
        c = make(np.zeros((n, n)))
        c.update(rows)
        for leaving in (rows[-1], rows[-4:]):
            with refused(c.state, sf.NotPositiveDefiniteError):
                c.downdate(leaving)


def test_a_block_cannot_leave_too_few_rows(make, rng):
    for rows in [[[9, 1], [0, 2], [1, 6]], *rng.integers(1, 10, (60, 3, 2))]:
        c = make(np.zeros((2, 2)))
        c.update(rows)
        if np.linalg.matrix_rank(rows) == 2:
            with refused(c.state, sf.NotPositiveDefiniteError):
                c.downdate(rows[:2])


def test_a_singular_factor_can_lose_rows_and_keep_its_rank(make, rng, dtype):
    c = make([[0, 1], [0, 0]])
    c.downdate([0, 0.5])
    assert_close(c.R.T @ c.R, np.diag([0, 0.75]), dtype, 1)
    for k in (1, 4) * 5:
        rows = rng.normal(size=(30, 3)) @ rng.normal(size=(3, 6))
        c = make(np.zeros((6, 6)))
        c.update(rows)
        c.downdate(rows[:k])
        assert_close(c.R.T @ c.R, rows[k:].T @ rows[k:], dtype, 10)


def test_losing_half_the_digits_warns_the_caller(make, dtype):
    spike = np.finfo(dtype).eps ** -0.35 * np.array([1, 0.5])
    for rows in (spike, [spike / 2] * 4):
        c = make([[1, 0.3], [0, 2]])
        c.update(rows)
        with refused(c.state, sf.AccuracyWarning):  # warnings are errors in these tests
            c.downdate(rows)
        with pytest.warns(sf.AccuracyWarning, match="half its digits") as caught:
            c.downdate(rows)
        assert [warning.filename for warning in caught] == [__file__]
        np.testing.assert_allclose(c.R, [[1, 0.3], [0, 2]], rtol=0.05)


def test_a_loss_spread_over_rows_and_pivots_warns(make, dtype):
    size = np.finfo(dtype).eps ** -0.32
    rows = np.tile([size**0.5, size], (16, 1)) / 4
    c = make(np.eye(2))
    c.update(rows)
    with pytest.warns(sf.AccuracyWarning):
        c.downdate(rows)


def test_no_rows(make):
    c = make([[2, 1], [0, 3]])
    c.update(np.zeros((0, 2)))
    c.downdate(np.zeros((0, 2)))
    np.testing.assert_array_equal(c.R, [[2, 1], [0, 3]])


@pytest.mark.parametrize(
    ("rows", "error", "words"),
    [
        ([1, 2, 3], ValueError, r"shape \(2,\) or \(k, 2\), not \(3,\)"),
        ([[1], [2]], ValueError, "transpose"),
        (np.ones((1, 1, 2)), ValueError, "shape"),
        ([1j, 0], TypeError, "real numbers"),
        (np.array([1j, 0], object), TypeError, "real numbers"),
        (["1", "2"], TypeError, "real numbers"),
        (np.ma.masked_array([1.0, 2], [0, 1]), ValueError, "finite"),
        ([np.ma.masked_array([1.0, 2], [0, 1])], ValueError, "finite"),
    ],
)
def test_bad_rows(make, rows, error, words):
    c = make([[2, 1], [0, 3]])
    for change in (c.update, c.downdate):
        with refused(c.state, error, words):
            change(rows)
