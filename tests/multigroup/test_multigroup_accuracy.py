"""Singular, ill-conditioned and badly scaled multigroup problems."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from multigroup_oracle import CASES, Dense, random_call
from oracle import assert_close, triangle_of

import sqrtfilt as sf

BLOCKS = ("A_global", "A_local", "A_segment", "A_next")


def test_l8(elimination):
    problem = sf.Multigroup(1, method=elimination)
    problem.add([1, 3, 1, 3], A_global=[0, 1, 0, 1], A_local=[1] * 4, group=["a", "a", "b", "b"])
    problem.add([9], A_global=[1], A_local=[[1, 1]], group="third")
    with pytest.raises(sf.RankDeficientError, match="parameter 1 in group 'third'") as caught:
        problem.solve()
    fit = problem.solve(on_singular="drop")
    assert caught.value.parameters == fit.undetermined == [4]
    np.testing.assert_allclose(fit.x, [2, 1, 1, 7, np.nan], rtol=1e-14)
    assert_close(fit.covariance([0, 1, 2]), np.array([[4, -2, -2], [-2, 3, 1], [-2, 1, 3]]) / 4)
    assert fit.dof == 1 and fit.chi2 < 1e-12


def test_a_singular_segment_is_named(rng, elimination):
    call = random_call(rng, "B1B1D", 2, [5, 6])
    call["A_segment"][(call["group"] == 6) & (call["segment"] == 2), 1] = 0
    with pytest.raises(sf.RankDeficientError, match="parameter 1 of segment 2 in group 6"):
        sf.multigroup_lstsq(**call, method=elimination)


def dependent_columns(dense, g):
    order = [i for k in dense.labels for i in (*dense.segments[k].ravel(), *dense.locals[k])]
    basis, dropped = np.zeros((len(dense.rows), 0)), []
    for j in [*order, *range(g)]:
        rest = column = dense.rows[:, j]
        for _ in range(2):
            rest = rest - basis @ (basis.T @ rest)
        if np.linalg.norm(rest) <= 1e-9 * np.linalg.norm(column):
            dropped.append(j)
        else:
            basis = np.c_[basis, rest / np.linalg.norm(rest)]
    return dropped


@pytest.mark.parametrize("case", CASES)
def test_dependent_parameters_are_dropped_in_any_units(rng, elimination, case):
    for trial in range(25):
        g, size = rng.integers(2, 6), rng.integers(1, 4, 2)
        call = random_call(
            rng, case, g, np.arange(rng.integers(1, 4)), size, rows=rng.choice([1, 30])
        )
        if "A_next" in call:  # a spline, which can stand in for any constant
            share = rng.uniform(0.3, 0.7, (len(call["y"]), 1))
            call["A_segment"], call["A_next"] = (
                call["A_segment"] * share,
                call["A_segment"] * (1 - share),
            )
        sources = [call.get("A_local"), call["A_global"][:, :1]]
        sources.append(call["A_segment"] + call.get("A_next", 0) if case != "B1D" else None)
        sources = np.hstack([a for a in sources if a is not None])
        for key in set(call) & {"A_global", "A_local"}:
            mixture = rng.integers(-2, 3, sources.shape[1]) * (rng.random(sources.shape[1]) < 0.5)
            call[key][:, -1] = sources @ mixture / 3
        dense = Dense(g, [call])
        dropped = dependent_columns(dense, g)
        condition = np.linalg.cond(np.delete(dense.rows[:, :-1], dropped, axis=1))
        if condition > 1000:
            continue
        fit = sf.multigroup_lstsq(**call, method=elimination, on_singular="drop")
        dense.check(fit, 100 * condition**2, dropped)
        for key in set(call) & set(BLOCKS):
            reach = 12 if trial % 2 else 140
            call[key] *= 10 ** np.random.default_rng(trial).uniform(
                -reach, reach, call[key].shape[1]
            )
        fit = sf.multigroup_lstsq(**call, method=elimination, on_singular="drop")
        assert fit.undetermined == sorted(dropped)


def test_a_small_difference_of_large_columns_is_dependent(rng, elimination):
    a, b = rng.normal(size=(2, 400))
    fit = sf.multigroup_lstsq(
        rng.normal(size=400),
        A_global=np.c_[b, rng.normal(size=400)],
        A_local=np.c_[a, a + 1e-3 * b],
        group=np.arange(400) % 40,
        method=elimination,
        on_singular="drop",
    )
    assert fit.undetermined == [0]


def test_a_defect_is_found_after_many_groups(rng, elimination):
    m = 60_000
    design = {"A_local": np.ones(m), "group": np.arange(m) // 3, "weights": 0.1}
    A = np.c_[np.arange(m) % 3 == 0, np.arange(m) % 3 > 0]
    with pytest.raises(sf.RankDeficientError, match="determine global parameter 1:"):
        sf.multigroup_lstsq(rng.normal(size=m), A_global=A, **design, method=elimination)
    segment, w0, w1 = sf.linear_spline(np.arange(m), np.linspace(0, m, 20_000))
    spline = {"A_segment": w0, "A_next": w1, "segment": segment, "step_variance": 0.3}
    with pytest.raises(sf.RankDeficientError, match="determine global parameter 0:"):
        sf.multigroup_lstsq(rng.normal(size=m), A_global=w0 + w1, **spline, method=elimination)


@pytest.mark.parametrize("size", [1e-290, 1e-200, 1e-155, 1e155, 1e200, 1e290])
@pytest.mark.parametrize("where", ["A_global", "A_local", "A_segment", "y", "one group"])
@pytest.mark.parametrize("chained", [False, True])
def test_the_ends_of_the_range(rng, elimination, size, where, chained):
    case = "B1B3D" if where == "A_segment" or chained else "B1D"
    calls = [random_call(rng, case, 2, [k, k + 1]) for k in (0, 2)]
    plain, units = sf.Multigroup(2, method=elimination), None
    problem = sf.Multigroup(2, method=elimination)
    for call in calls:
        plain.add(**call)
        for key in {"A_segment": BLOCKS[2:], "one group": ()}.get(where, [where]):
            call[key] *= size
        if where == "one group":
            call["A_local"][call["group"] == 3] *= size
        problem.add(**call)
    expected, fit = plain.solve(), problem.solve()
    units = np.ones(len(fit.x))
    units[
        {
            "A_global": fit.global_index,
            "A_local": fit.local_index(),
            "A_segment": np.array([fit.segment_index(k) for k in fit.groups]),
            "y": [],
            "one group": fit.local_index(3),
        }[where]
    ] = size
    assert_close(fit.x * units / (size if where == "y" else 1), expected.x)
    assert_close(fit.std * units, expected.std)
    assert_close(fit.logdet + 2 * np.log(units).sum(), expected.logdet, condition=1e4)


def polynomial_problem(rng, degree, where):
    t = rng.uniform(1, 2, 120)
    blocks = {"A_global": rng.normal(size=(120, 2)), "A_local": rng.normal(size=(120, 2))}
    blocks[where] = np.vander(t, degree + 1)
    return {"y": rng.normal(size=120), "group": np.arange(120) % 3, **blocks}


@pytest.mark.parametrize(("where", "victim"), [("A_global", "global block"), ("A_local", "group")])
def test_normal_equations_say_when_they_lose_digits(rng, where, victim):
    call = polynomial_problem(rng, 5, where)
    with pytest.warns(sf.AccuracyWarning, match=f'{victim}.*method="qr"'):
        sf.multigroup_lstsq(**call)
    call = polynomial_problem(rng, 9, where)
    with pytest.raises(sf.RankDeficientError, match='method="qr"'):
        sf.multigroup_lstsq(**call)
    Dense(call["A_global"].shape[1], [call]).check(sf.multigroup_lstsq(**call, method="qr"), 1e10)


def test_a_well_determined_parameter_keeps_its_std_beside_ill_conditioned_ones(rng):
    call = polynomial_problem(rng, 9, "A_global")
    inverse = np.linalg.inv(triangle_of(Dense(10, [call]).rows[:, :-1]))
    fit = sf.multigroup_lstsq(**call, method="qr")
    np.testing.assert_allclose(fit.std, np.linalg.norm(inverse, axis=1), rtol=1e-5)


def test_without_a_warning_half_the_digits_are_right(rng):
    quiet = 0
    for degree in [*range(2, 7)] * 6:
        call = polynomial_problem(rng, degree, rng.choice(["A_global", "A_local"]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = sf.multigroup_lstsq(**call, on_singular="drop")
        if not caught:
            quiet += 1
            Dense(len(fit.global_index), [call]).check(fit, 3e7)
    assert 6 <= quiet <= 24


def test_chi2_that_is_lost_warns_when_it_is_read(rng):
    call = random_call(rng, "B1D", 2, np.arange(20))
    expected = sf.multigroup_lstsq(**call).chi2
    call["y"] += call["A_local"] @ [1e6, -3e6]
    fit = sf.multigroup_lstsq(**call)
    assert "chi2" not in repr(fit)
    for name in ("chi2", "variance_factor"):
        with pytest.warns(sf.AccuracyWarning, match='chi2; use method="qr"'):
            getattr(fit, name)
    assert sf.multigroup_lstsq(**call, method="qr").chi2 == pytest.approx(expected, rel=1e-9)


def test_a_tight_constraint_leaves_the_other_rows_their_digits(rng):
    call = random_call(rng, "B1D", 3, [0, 1])
    constraint = {"y": [1.0], "A_global": [[1, 1, 0]], "weights": 1e24}
    reduced = {**call, "y": call["y"] - call["A_global"][:, 0]}
    reduced["A_global"] = call["A_global"] @ [[-1, 0], [1, 0], [0, 1]]
    expected = sf.multigroup_lstsq(**reduced)
    for calls in ([call, constraint], [constraint, call]):
        problem = sf.Multigroup(3, method="qr")
        for rows in calls:
            problem.add(**rows)
        assert_close(problem.solve().x[1:], expected.x)
        assert_close(problem.solve().std[1:], expected.std)


def test_a_long_chain(rng, elimination):
    """A random walk, observed once at its start: the variances and covariances are known."""
    count = 50_000
    with pytest.warns(sf.AccuracyWarning) if elimination == "cholesky" else nullcontext():
        fit = sf.multigroup_lstsq(
            [3], A_segment=[1], segment=0, n_segments=count, step_variance=1, method=elimination
        )
    knots = fit.segment_index()
    np.testing.assert_allclose(fit.x, 3, rtol=1e-6)
    np.testing.assert_allclose(fit.std**2, np.arange(1, count + 1), rtol=1e-6)
    np.testing.assert_allclose(
        fit.covariance(knots[1:], knots[:-1]).ravel(), np.arange(1, count), 1e-6
    )
    np.testing.assert_allclose(fit.covariance(count - 1, [0, 999]), [[1, 1000]], rtol=1e-6)


@pytest.mark.parametrize("block", ["A_local", "A_global"])
def test_a_tiny_block_beside_an_ordinary_one(elimination, block):
    places = {"A_local": "group", "A_global": "columns"}[block]
    design = {block: [1, 1, 1e-100, 1e-100], places: np.array([0, 0, 1, 1])}
    if block == "A_global":
        design[places] = design[places][:, None]
    fit = sf.multigroup_lstsq([1, 3, 1e-250, 3e-250], **design, method=elimination)
    np.testing.assert_allclose(fit.x, [2, 2e-150], rtol=1e-14)


def test_weights_that_make_a_column_underflow_are_refused():
    for y, A, name in (([1e-173, 3e-173], [1, 1], "y"), ([1, 3], [1e-200] * 2, "A_global")):
        with pytest.raises(ValueError, match=f"^{name} times the roots of the weights"):
            sf.multigroup_lstsq(y, A_global=A, weights=1e-300)
