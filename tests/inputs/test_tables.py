"""Tables from pandas and polars, and masked arrays, give what plain arrays do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import sqrtfilt as sf

A = np.array([[1, 0], [1, 1], [1, 3], [1, 4], [1, 7], [1, 9], [1, 2], [1, 5.0]])
Y = np.array([1, 3, np.nan, 7, 9, 4, 2, 6])
GROUP = np.array([*"bbaabbaa"])
NAMES = ["level", "slope"]


@pytest.fixture(params=["pandas", "Int64", "Float64", "masked", "polars"])
def tables(request):
    """A, Y and GROUP."""
    if request.param == "masked":
        return np.ma.array(A), np.ma.array(np.nan_to_num(Y), mask=np.isnan(Y)), np.ma.array(GROUP)
    if request.param == "polars":
        pl = pytest.importorskip("polars")
        y = pl.Series("y", Y).fill_nan(None).cast(pl.Int32)
        return pl.DataFrame(A, NAMES, orient="row"), y, pl.Series(GROUP).cast(pl.Categorical)
    kind = float if request.param == "pandas" else request.param
    group = pd.Series(pd.Categorical(GROUP, ["unused", "b", "a"]))
    return pd.DataFrame(A, columns=NAMES).astype(kind), pd.Series(Y).astype(kind), group


def test_filters(form, tables):
    f, plain = form([0, 0], 9, NAMES), form([0, 0], 9)
    H = tables[0][NAMES[::-1]] if hasattr(tables[0], "columns") else tables[0]
    assert f.update(H, tables[1]) == plain.update(A, Y)
    expected = pd.DataFrame({"x": plain.x, "std": plain.std})
    pd.testing.assert_frame_equal(plain.to_frame(), expected)
    pd.testing.assert_frame_equal(frame := f.to_frame(), expected.set_axis(NAMES))
    frame.iloc[0, 0] = 99
    assert_array_equal(f.x, plain.x)


def test_a_frame_needs_every_parameter():
    with pytest.raises(sf.RankDeficientError, match="'slope'"):
        sf.SRIFilter([0, 0], [1, np.inf], NAMES).to_frame()


def test_factors(tables):
    c, plain = sf.Cholesky.zeros(2), sf.Cholesky.zeros(2)
    c.update(tables[0])
    plain.update(A)
    assert_array_equal(c.packed, plain.packed)


def test_multigroup(tables):
    fit = sf.multigroup_lstsq(tables[1], A_local=tables[0], group=tables[2])
    plain = sf.multigroup_lstsq(Y, A_local=A, group=GROUP)
    pd.testing.assert_frame_equal(fit.to_frame(), plain.to_frame(), check_exact=True)
    assert fit.groups == ("a", "b")


def test_series(tables):
    r = sf.recursive_lstsq(*tables[:2], window=4)
    assert_array_equal(r.to_frame(), sf.recursive_lstsq(A, Y, window=4).x)
    one, two = sf.StateSpace(1, 1, 1, 1, 0, 1), sf.StateSpace(1, np.eye(2), 1, 1, 0, 1)
    assert_array_equal(one.smooth(tables[1]).to_frame(), one.smooth(Y).x)
    assert_array_equal(two.filter(tables[0]).to_frame("innovation"), two.filter(A).innovation)


def test_global_columns_are_matched_by_name(tmp_path):
    table, plain = pd.DataFrame(A, columns=NAMES), sf.multigroup_lstsq(Y, A_global=A)
    problem, other = sf.Multigroup(2), sf.Multigroup(2)
    problem.add(Y[:4], A_global=table[:4])
    sf.save(tmp_path / "problem", problem)
    problem = sf.load(tmp_path / "problem")
    problem.add(Y[4:], A_global=table[4:][NAMES[::-1]])
    fit = problem.solve().copy()
    np.testing.assert_allclose(fit.x, plain.x)
    np.testing.assert_allclose(
        fit.residuals(Y, A_global=table[NAMES[::-1]]), plain.residuals(Y, A_global=A)
    )
    other.add(Y, A_global=table[NAMES[::-1]])
    with pytest.raises(ValueError, match="in the order 'slope', 'level'"):
        problem.merge(other)


def test_the_rows_of_a_square_table_follow_its_columns():
    F = pytest.importorskip("polars").DataFrame({"slope": [1, 1], "level": [0, 1]})
    x0, f = pd.Series([1, 10], NAMES), sf.UDFilter([1, 10], 1, NAMES)
    f.predict(F)
    r = sf.StateSpace(F, [1, 0], 0, 1, x0, 1).filter([np.nan, np.nan])
    assert_array_equal([f.x, r.x[1]], 2 * [[11, 10]])
