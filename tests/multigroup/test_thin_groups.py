"""Groups with few rows for their global parameters, like the points of a bundle adjustment."""

import numpy as np
import pytest
import scipy.sparse
from multigroup_oracle import Dense, random_variance
from oracle import assert_close

import sqrtfilt as sf


def points(rng, cameras, width, locals_, count, most=6, each=2, near=None):
    """Each point gives `each` rows to each of a few cameras, which may be `near` one another."""
    seen = [
        (rng.integers(cameras) + rng.choice(near or cameras, size, replace=False)) % cameras
        for size in rng.integers(locals_ // each + 2, locals_ // each + most + 1, count)
    ]
    group = np.repeat(np.arange(count), [each * len(own) for own in seen])
    camera = rng.permutation(cameras)[np.concatenate(seen)].repeat(each)
    return {
        "y": rng.normal(size=len(group)),
        "A_global": rng.normal(size=(len(group), width)),
        "columns": width * camera[:, None] + np.arange(width),
        "A_local": rng.normal(size=(len(group), locals_)),
        "group": group,
    }


def check(call, g, method, **expected):
    problem = sf.Multigroup(g, global_variance=2.0, method=method)
    problem.add(**call)
    dense = Dense(g, [call], 2.0)
    dense.check(fit := problem.solve("drop"), 3e3, **expected)
    if not expected:
        once = sf.multigroup_lstsq(**call, n_global=g, global_variance=2.0, method=method)
        assert_close(once.x, fit.x, condition=3e3)


@pytest.mark.parametrize("width", [1, 2, 3, 4, 7, 9, 17])
@pytest.mark.parametrize("locals_", [1, 2, 3, 4, 5, 9, 16, 17])
def test_every_alignment(rng, width, locals_, elimination):
    cameras = locals_ // 3 + 7
    call = points(rng, cameras, width, locals_, 12, each=3)
    check(call | {"local_variance": random_variance(rng, locals_)}, cameras * width, elimination)


@pytest.mark.parametrize("each", [1, 2, 3])
def test_rows_and_columns_in_any_order(rng, each, elimination):
    call = points(rng, 12, 5, 3, 40, each=each)
    call["columns"] = rng.permutation(60)[call["columns"]]
    call["columns"][::7, 0] = call["columns"][::7, 1]
    call["A_global"][rng.random(call["A_global"].shape) < 0.2] = 0
    call["weights"] = rng.uniform(0.5, 2, len(call["y"]))
    call["y"][::11] = np.nan
    order = rng.permutation(len(call["y"]))
    call = {key: np.asfortranarray(value[order]) for key, value in call.items()}
    variances = rng.uniform(1, 2, (40, 1, 1)) * np.eye(3)
    check(call | {"local_variance": variances}, 60, elimination)


def test_a_sparse_matrix_with_parameters_that_every_row_has(rng, elimination):
    call = points(rng, 14, 4, 3, 40)
    A = np.zeros((len(call["y"]), 58))
    np.put_along_axis(A, 1 + call.pop("columns"), call["A_global"], 1)
    A[:, [0, -1]] = rng.normal(size=(len(A), 2))
    check(call | {"A_global": scipy.sparse.csr_matrix(A)}, 58, elimination)


def test_among_groups_that_are_not_thin(rng, elimination):
    call = points(rng, 50, 3, 2, 30, most=45)
    call["A_global"][call["group"] % 9 == 4] = 0
    check(call, 150, elimination)


def test_a_dependent_local_parameter(rng, elimination):
    call = points(rng, 10, 6, 3, 30)
    for k in (0, 7, 29):
        call["A_local"][call["group"] == k, 1] = 3 * call["A_local"][call["group"] == k, 0]
    check(call, 60, elimination, dropped=[61, 82, 148])


@pytest.mark.parametrize("near", [None, 7])
def test_enough_groups_to_be_arranged(rng, near, elimination):
    call = points(rng, 30, 4, 1, 500, most=5, near=near)
    call["A_global"][call["group"] % 50 == 0] = 0
    check(call | {"local_variance": rng.uniform(1, 2, (500, 1, 1))}, 121, elimination)


def test_like_groups_that_are_not_neighbours(rng, elimination):
    call = points(rng, 20, 4, 1, 400, most=2, near=3)
    check(call, 80, elimination)


def test_heavy_rows_among_groups_that_are_arranged(rng, elimination):
    call = points(rng, 30, 3, 1, 250, most=4, near=5)
    weights = np.where(np.arange(len(call["y"])) % 97 == 0, 1e40, 1)
    dense = Dense(90, [call], 2.0)
    heavy = np.zeros(len(dense.rows), bool)
    heavy[90:] = weights > 1
    dense.rows, dense.exact = dense.rows[~heavy], dense.rows[heavy]
    fit = sf.multigroup_lstsq(**call, weights=weights, global_variance=2.0, method=elimination)
    assert_close(fit.x, dense.constrained()[0], condition=3e3)


@pytest.mark.parametrize("unit", [1e-170, 1e170])
@pytest.mark.parametrize("block", ["A_global", "A_local"])
def test_units_whose_squares_are_out_of_range(rng, unit, block, elimination):
    call = points(rng, 8, 4, 2, 80)
    x = sf.multigroup_lstsq(**call, method=elimination).x.copy()
    x[slice(32) if block == "A_global" else slice(32, None)] /= unit
    found = sf.multigroup_lstsq(**call | {block: unit * call[block]}, method=elimination).x
    np.testing.assert_allclose(found, x, 1e-9)


@pytest.mark.parametrize("block", ["A_global", "A_local"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_entries_that_are_not_finite(rng, block, value, elimination):
    call = points(rng, 8, 4, 2, 20)
    call[block][33, 1] = value
    with pytest.raises(ValueError, match=block):
        sf.multigroup_lstsq(**call, method=elimination)
