"""Tables from pandas, polars and pyarrow, and masked arrays, give what plain arrays do."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sqrtfilt as sf

A = np.array([[1, 0], [1, 1], [1, 3], [1, 4], [1, 7], [1, 9], [1, 2], [1, 5.0]])
Y = np.array([1, 3, np.nan, 7, 9, 4, 2, 6])
GROUP = np.array([*"bbaabbaa"])
NAMES = ["level", "slope"]
LIBRARIES = ["pandas", "polars", "pyarrow"]


@pytest.fixture(
    params=["pandas", "Int64", "Float64", "Sparse[float]", "masked", "polars", "pyarrow"]
)
def tables(request):
    """A, Y and GROUP."""
    if request.param == "masked":
        return np.ma.array(A), np.ma.array(np.nan_to_num(Y), mask=np.isnan(Y)), np.ma.array(GROUP)
    if request.param == "polars":
        pl = pytest.importorskip("polars")
        y = pl.Series("y", Y).fill_nan(None).cast(pl.Int32)
        return pl.DataFrame(A, NAMES, orient="row"), y, pl.Series(GROUP).cast(pl.Categorical)
    if request.param == "pyarrow":
        pa = pytest.importorskip("pyarrow")
        y = pa.array(Y, from_pandas=True).cast(pa.int32())
        return pa.table(dict(zip(NAMES, A.T, strict=True))), y, pa.array(GROUP).dictionary_encode()
    kind = float if request.param == "pandas" else request.param
    group = pd.Series(pd.Categorical(GROUP, ["unused", "b", "a"]))
    return pd.DataFrame(A, columns=NAMES).astype(kind), pd.Series(Y).astype(kind), group


def backwards(table):
    return table.select(NAMES[::-1]) if hasattr(table, "select") else table[NAMES[::-1]]


def table_maker(name):
    """What makes one from a dict of columns."""
    return getattr(pytest.importorskip(name), "table" if name == "pyarrow" else "DataFrame")


@pytest.fixture(params=LIBRARIES)
def table(request):
    return table_maker(request.param)


def test_filters(form, tables):
    f, plain = form([0, 0], 9, NAMES), form([0, 0], 9)
    H = backwards(tables[0]) if hasattr(tables[0], "columns") else tables[0]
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
    assert_allclose(fit.x, plain.x)
    assert_allclose(fit.residuals(Y, A_global=table[NAMES[::-1]]), plain.residuals(Y, A_global=A))
    other.add(Y, A_global=table[NAMES[::-1]])
    problem.merge(other)
    assert_allclose([problem.solve().x, 2 * problem.solve().std ** 2], [plain.x, plain.std**2])


def test_the_rows_of_a_square_table_follow_its_columns():
    F = pytest.importorskip("polars").DataFrame({"slope": [1, 1], "level": [0, 1]})
    x0, f = pd.Series([1, 10], NAMES), sf.UDFilter([1, 10], 1, NAMES)
    f.predict(F)
    r = sf.StateSpace(F, [1, 0], 0, 1, x0, 1).filter([np.nan, np.nan])
    assert_array_equal([f.x, r.x[1]], 2 * [[11, 10]])


def test_columns_in_another_order(table):
    given = table(dict(zip(NAMES, A.T, strict=True)))
    problem = sf.Multigroup(2)
    problem.add(Y, A_global=given)
    problem.add(Y, A_global=backwards(given))
    assert_allclose(problem.solve().x, sf.multigroup_lstsq(Y, A_global=A).x)
    model = sf.StateSpace(1, np.eye(2), 1, pd.Series([1, 2], NAMES), 0, 1)
    assert model.loglike(backwards(given)) == model.loglike(A)
    assert [*sf.recursive_lstsq(given, Y).to_frame()] == NAMES


@pytest.mark.parametrize("kind", [np.int64, np.int32])
@pytest.mark.parametrize("dtype", [None, np.float64])
def test_the_precision_of_a_table_is_that_of_all_its_columns(table, kind, dtype):
    t = np.array([0, 60, 120], kind)
    given = table({"one": np.ones(3, np.float32), "t": 1_700_000_000 + t})
    assert sf.recursive_lstsq(given, [0, 1, 2], dtype=dtype).x[-1, 1] == pytest.approx(1 / 60)
    innovation = sf.StateSpace(1, np.eye(2), 0, 1, [1, 1.7e9], 0).filter(given).innovation
    assert_array_equal(innovation[:, 1], t)


def test_columns_that_float32_holds(table):
    given = table({"a": np.float32([2, 1]), "b": np.int16([1, 2])})
    assert sf.Cholesky(given).dtype == np.float32
    assert sf.recursive_lstsq([1, 1], given["a"]).x.dtype == np.float32


@pytest.mark.parametrize(
    "when",
    [
        datetime.date(2015, 8, 4),
        datetime.datetime(2015, 8, 4),
        datetime.datetime(2015, 8, 4, tzinfo=datetime.timezone.utc),
        datetime.time(12),
        datetime.timedelta(1),
    ],
    ids=str,
)
def test_dates_are_not_numbers(table, when):
    mixed, alone = table({"a": [1.0, 2], "t": [when] * 2}), table({"t": [when] * 2})
    for call in (
        lambda: sf.SRIFilter.empty(2).update(mixed, [1, 2]),
        lambda: sf.SRIFilter.empty(2).update(np.eye(2), alone),
        lambda: sf.Cholesky.zeros(2).update(mixed),
        lambda: sf.recursive_lstsq(mixed, [1, 2]),
        lambda: sf.recursive_lstsq(alone["t"], [1, 2]),
        lambda: sf.StateSpace(1, 1, 1, 1, 0, 1).loglike(alone),
        lambda: sf.multigroup_lstsq([1, 2], A_local=mixed),
        lambda: sf.multigroup_lstsq([1, 2], A_segment=[1, 1], segment=alone),
    ):
        with pytest.raises(TypeError, match="must hold"):
            call()


def test_sparse_columns_of_float32():
    given = pd.DataFrame(A).astype(pd.SparseDtype(np.float32, 0))
    assert_array_equal(
        sf.recursive_lstsq(given, given[1]).x,
        sf.recursive_lstsq(np.float32(A), np.float32(A[:, 1])).x,
    )


def test_what_else_pyarrow_has():
    pa = pytest.importorskip("pyarrow")
    frame = pd.DataFrame(A, [*"abcdefgh"], NAMES)
    for given in (pa.Table.from_pandas(frame), pa.RecordBatch.from_pandas(frame)):
        assert_array_equal(sf.recursive_lstsq(given, Y).x, sf.recursive_lstsq(A, Y).x)
        assert len(sf.multigroup_lstsq(Y, A_global=given).x) == 2
    f = sf.UDFilter([0, 0], [1, 4], pa.array(NAMES))
    assert f.covariance(pa.array(["slope"])) == f.covariance(pa.array([False, True])) == 4
    flags = pa.table({"a": [True, None, False]})
    assert_array_equal(sf.recursive_lstsq(flags, [1, 2, 3]).nobs, [1, 1, 2])
    with pytest.raises(ValueError, match="needs a label"):
        groups = pa.chunked_array([pa.array(["a", None]).dictionary_encode()])
        sf.multigroup_lstsq([1, 2], A_local=[1, 1], group=groups)


@pytest.fixture(params=["array", "list", "masked", "matrix", *LIBRARIES])
def column(request):
    """Makes an (n, 1) one."""
    if request.param in LIBRARIES:
        return lambda values: table_maker(request.param)({"values": values})
    kinds = {
        "list": np.ndarray.tolist,
        "masked": np.ma.array,
        "matrix": lambda a: a.view(np.matrix),
    }
    return lambda values: kinds.get(request.param, np.array)(np.array(values)[:, None])


def test_a_column_is_a_vector(form, column):
    def work(shaped):
        f, c = form(shaped([1.0, 2]), 3), sf.Cholesky([[4]])
        f.update(A, shaped(Y), predicted=shaped(A[:, 1]))
        f.predict(2, 1, offset=shaped([3.0, 4]))
        found = [*f.x, *f.innovation(A, shaped(Y)).residual]
        f.predict(2, 1, x=shaped([5.0, 6]))
        f.insert(0, shaped([7.0, 8]), 1)
        f.x = shaped(f.x + 1)
        f.permute(shaped([3, 1, 2, 0]))
        f.fix(shaped([0, 1]), shaped([1.0, 2]))
        c.insert(1, shaped([1.0, 9]))
        c.update(A, shaped(A[:, 1]))
        rows = {"y": Y, "weights": A[:, 1] + 1, "group": GROUP, "segment": [0] * 8}
        fit = sf.multigroup_lstsq(A_segment=A, **{key: shaped(a) for key, a in rows.items()})
        windows = sf.recursive_lstsq(A, Y, weights=shaped(A[:, 1]), window=shaped([0] * 8))
        gain = sf.kernels.ud_update(np.ones(3), shaped([1.0, 2]), 1)[0]
        return [*found, *f.x, *c.packed, *fit.x, *windows.x[-1], *gain]

    assert_array_equal(work(column), work(np.array))


def test_a_column_keeps_its_labels(form):
    f = form(pd.DataFrame({"x": [2, 1]}, NAMES[::-1]), 1, NAMES)
    f.update(pd.DataFrame(np.eye(2), [*"pq"], NAMES), pd.DataFrame({"y": [4, 1]}, [*"qp"]))
    assert_allclose(f.x, [1, 3])


def test_a_second_axis_that_has_a_meaning_is_no_column():
    with pytest.raises(ValueError, match="n = 1 from x0 and B = 2 from x0"):
        sf.StateSpace(np.eye(2), [1, 1], 1, 1, [[0], [0]], 1)
    assert sf.recursive_lstsq(A, Y[:, None]).x.shape == (*A.shape, 1)


@pytest.mark.parametrize("table", [np.array, pd.DataFrame])
def test_integers_that_float32_would_round_choose_float64(table):
    t, y = np.array([0, 60, 120]), np.float32([0, 1, 2])
    fit = sf.recursive_lstsq(table(np.c_[t**0, 1700000000 + t]), y)
    assert np.asarray(fit.x)[-1, 1] == pytest.approx(1 / 60)
    assert np.asarray(sf.recursive_lstsq(table(np.c_[t**0, t]), y).x).dtype == np.float32


def test_durations_among_objects_are_not_numbers():
    with pytest.raises(TypeError, match="timedelta64"):
        sf.UDFilter([0], 1).update([1], np.array([np.timedelta64(5, "ns"), 1], object)[:1])
