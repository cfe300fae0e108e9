"""Numbers that float64 or int64 cannot hold."""

from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sqrtfilt as sf

longer = pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="long double is float64")


@pytest.mark.parametrize("kind", [Decimal, pytest.param(np.longdouble, marks=longer)])
def test_a_variance_that_underflows_is_loud(kind):
    with pytest.warns(sf.AccuracyWarning, match="R has an entry too small for float64"):
        sf.SRCFilter([0.0], 1.0).update([1e-200], 1e-200, R=kind("1e-400"))
    assert sf.SRCFilter([kind("0")], kind("4")).std == 2


@longer
def test_a_spline_keeps_the_digits_of_its_times():
    day = np.longdouble(2460000)
    segment, w0, w1 = sf.linear_spline([day + 2.0**-34], np.array([day, day + 2.0**-32]))
    assert_allclose([segment, w0, w1], [[0], [0.75], [0.25]])
    assert w0.dtype == w1.dtype == np.float64


def test_an_unsigned_index_does_not_wrap():
    bank = sf.FilterBank(np.eye(2), 1)
    with pytest.raises(IndexError, match="no member 18446744073709551615"):
        bank[np.array([2**64 - 1], np.uint64)]
    assert bank[np.array([1], np.uint64)].x.tolist() == [[0, 1]]
