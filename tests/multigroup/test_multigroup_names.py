"""Named parameters, merging over their union, and dates."""

import datetime

import numpy as np
import pandas as pd
import pytest
from awkward import refused
from multigroup_oracle import CASES, Dense, random_call
from oracle import assert_close

import sqrtfilt as sf

NAMES = np.array([*"abcdefgh"])


def by_number(call, names):
    return call | {"columns": [names.index(name) for name in call["columns"]]}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("variance", [np.inf, 3.0])
def test_days_with_their_own_names(elimination, case, variance, tmp_path):
    rng = np.random.default_rng(0)
    added, merged, tables = (
        sf.Multigroup(global_variance=variance, method=elimination) for _ in range(3)
    )
    calls = []
    for day in range(5):
        own = rng.choice(NAMES, 3, replace=False).tolist()
        call = random_call(rng, case, 3, [day], priors=True)
        tables.add(**call | {"A_global": pd.DataFrame(call["A_global"], columns=own)})
        calls.append(call := call | {"columns": own})
        added.add(**call)
        alone = sf.Multigroup(global_variance=variance, method=["qr", "cholesky"][day % 2])
        alone.add(**call)
        sf.save(tmp_path / "day.npz", alone)
        merged.merge(sf.load(tmp_path / "day.npz"))
    names = [*dict.fromkeys(name for call in calls for name in call["columns"])]
    dense = Dense(len(names), [by_number(call, names) for call in calls], variance)
    for problem in (added, merged, tables):
        dense.check(fit := problem.solve())
        assert fit.names == problem.names == problem.to_sri().names == tuple(names)
        assert_close(problem.to_sri().x, fit.x[: len(names)], condition=300)
        assert np.array_equal(fit.covariance(names[1::-1]), fit.covariance([1, 0]))
        assert_close(fit.residuals(**calls[3]), fit.residuals(**by_number(calls[3], names)))


def test_tables_are_matched_by_name():
    problem = sf.Multigroup(3)
    problem.add([1, 2, 3], A_global=pd.DataFrame(np.eye(3), columns=[*"abc"]))
    problem.add([5, 3], A_global=pd.DataFrame(np.eye(2), columns=[*"ca"]))
    assert_close(problem.solve().x, [2, 2, 4])
    with refused(problem, ValueError, "'d'"):
        problem.add([1, 1, 1], A_global=pd.DataFrame(np.eye(3), columns=[*"abd"]))
    with refused(problem, ValueError, "'a'"):
        problem.add([1, 1], A_global=pd.DataFrame(np.eye(2), columns=[*"aa"]))


def test_priors_and_residuals_are_matched_by_name():
    table = pd.DataFrame([[1, 0], [0, 1]], columns=[*"ab"])
    prior = pd.Series({"b": 1.0, "a": np.inf})
    for block, variance in (("A_global", "global_variance"), ("A_local", "local_variance")):
        fit = sf.multigroup_lstsq([2, 4], **{block: table, variance: prior})
        assert_close(fit.x, [2, 2])
        assert_close(fit.residuals([2, 4], **{block: table[[*"ba"]]}), [0, 2])
        assert_close(fit.residuals([2, 4], **{block: table[["b"]]}), [2, 2])


def test_fixed_names():
    with pytest.raises(ValueError, match="'a'"):
        sf.Multigroup(names=[*"aba"])
    problem, other = sf.Multigroup(names=[*"ab"]), sf.Multigroup()
    with refused(problem, ValueError, "'c'"):
        problem.add([1], A_global=[1], columns=["c"])
    other.add([1, 2], A_global=np.eye(2), columns=[*"ba"])
    problem.merge(other)
    assert_close(problem.solve().x, [2, 1])
    other.add([1], A_global=[1], columns=["c"])
    with refused(problem, ValueError, "'c'"):
        problem.merge(other)


def test_a_refused_call_brings_no_names():
    problem = sf.Multigroup()
    problem.add([1], A_global=[1], columns=["a"], weights=np.inf)
    with refused(problem, ValueError, "contradict"):
        problem.add([2, 3], A_global=np.eye(2), columns=[*"ab"], weights=np.inf)
    assert problem.names == ("a",)


@pytest.mark.parametrize("kind", [np.array, pd.Series, np.ndarray.tolist])
def test_groups_that_are_dates(kind, tmp_path):
    days = np.array(["2020-03-01", "2020-02-29", "2020-03-01"], "M8[D]")
    sf.save(tmp_path / "f.npz", sf.multigroup_lstsq([1, 5, 3], A_local=[1, 1, 1], group=kind(days)))
    fit = sf.load(tmp_path / "f.npz")
    assert fit.groups == (days[1], days[0])
    for day in (days[0], datetime.date(2020, 3, 1), pd.Timestamp("2020-03-01")):
        assert_close(fit.x[fit.local_index(day)], [2])


def test_a_spline_over_dates():
    knots = np.array(["2020-01-01", "2020-01-02", "2020-01-04"], "M8[D]")
    t = np.array(["2020-01-01T06", "2020-01-03T12"], "M8[h]")
    for found, expected in zip(
        sf.linear_spline(t, knots), sf.linear_spline([0.25, 2.5], [0, 1, 3]), strict=True
    ):
        assert_close(found, expected)


@pytest.mark.parametrize(
    ("t", "knots", "share"),
    [
        (np.datetime64("2020-02"), np.array(["2020", "2021"], "M8[Y]"), 31 / 366),
        (np.datetime64("2000-01-02", "ns"), np.array(["2000", "2400"], "M8[D]"), 1 / 146097),
    ],
)
def test_dates_in_unlike_units(t, knots, share):
    assert_close(sf.linear_spline(t, knots)[2], share)


@pytest.mark.parametrize("labels", [[7090, 7105], pd.MultiIndex.from_product([["W", "O"], ["x"]])])
def test_labels_that_are_not_strings(labels):
    table, problem = pd.DataFrame(np.eye(2), columns=labels), sf.Multigroup(2)
    problem.add([1, 2], A_global=table)
    problem.add([1, 2], A_global=table.iloc[:, ::-1])
    assert_close(problem.solve().x, [1, 2])
    prior = pd.Series([0, np.inf], table.columns[::-1])
    assert_close(sf.multigroup_lstsq([1, 2], A_local=table, local_variance=prior).x, [1, 0])


def test_columns_must_not_rename_a_table():
    problem, table = sf.Multigroup(), pd.DataFrame(np.eye(2), columns=[*"ab"])
    with refused(problem, ValueError, "has the columns 'a', 'b'"):
        problem.add([1, 2], A_global=table, columns=[*"ba"])


def test_no_rows_with_a_name_for_each_entry():
    problem = sf.Multigroup()
    problem.add([], A_global=np.empty((0, 2)), columns=np.empty((0, 2), str))
    problem.add([1, 2], A_global=np.eye(2), columns=["a", "b"])
    assert problem.solve().x.tolist() == [1, 2]
