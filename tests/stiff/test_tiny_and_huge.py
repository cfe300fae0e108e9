"""Variances that users write for "exact" and for "unknown"."""

import contextlib
import math
import warnings

import numpy as np
import pytest
from exact_oracle import Gaussian
from numpy.testing import assert_allclose

import sqrtfilt as sf

TREND = {"F": [[1, 1], [0, 1]], "H": [1, 0], "x0": 0}
TINY = [1e-20, 1e-26, 1e-30, 1e-32, 1e-40, 1e-100, 1e-300]


@pytest.mark.parametrize("R", [0, *TINY])
def test_a_trend_observed_all_but_exactly(R):
    y = [1, 2.5, 2.9, 4.2, 5.5, 5.9]
    model = sf.StateSpace(**TREND, Q=[0, 1], R=R, P0=np.inf)
    assert model.loglike(y) == pytest.approx(-5.0908, abs=1e-4)
    assert_allclose(model.smooth(y).x[:-1, 1], np.diff(y), rtol=1e-8)


@pytest.mark.parametrize("R", TINY)
def test_redundant_differences_leave_the_mean_to_the_prior(R, form):
    H, y, expected = [[1, -1, 0], [0, 1, -1], [1, 0, -1]], [1, 2, 3], np.array([4, 1, -5]) / 3
    assert_allclose(sf.StateSpace(1, H, 0, R, 0, 100).filter([y]).x[0], expected, rtol=1e-8)
    f = form(np.zeros(3), 100)
    f.update(H, y, R)
    assert_allclose([*f.x, *f.std], [*expected, *3 * [math.sqrt(100 / 3)]], rtol=1e-8)
    fit = sf.recursive_lstsq(np.r_[H, np.eye(3)], [*y, 0, 0, 0], weights=3 * [1 / R] + 3 * [0.01])
    assert_allclose(fit.x[-1], expected, rtol=1e-8)


@pytest.mark.parametrize("R", [1e-29, *TINY])
def test_the_smoother_learns_nothing_from_repeats(R):
    smoothed = sf.StateSpace(np.eye(2), [2, 2], 0, R, 0, 1).smooth([-8] * 6)
    assert_allclose(smoothed.x, np.full((6, 2), -2), rtol=1e-8)
    assert_allclose(smoothed.std, np.full((6, 2), math.sqrt(0.5)), rtol=1e-8)


@pytest.mark.parametrize("R", [1e-36, *TINY])
def test_a_repeated_constraint_acts_as_an_exact_one(R, form):
    x, P = [0.1, 0.7, 0.3], [[3, 1, 1], [1, 2, 0.5], [1, 0.5, 4]]
    f, exact = form(x, P), sf.UDFilter(x, P)
    for _ in range(3):
        for each, variance in ((f, R), (exact, 0)):
            each.update([1, -1, 0], 0.107, variance)
            each.update([1, 0.3, 1], 2.2, 1)
    assert f.std[-1] == pytest.approx(1.147, abs=1e-3)
    assert_allclose([*f.x, *f.std, f.chi2], [*exact.x, *exact.std, exact.chi2], rtol=1e-8)


@pytest.mark.parametrize("P0", [1e12, 1e20, 1e32, 1e36, 1e100, 1e300])
def test_a_huge_prior_acts_as_a_diffuse_one(P0):
    smoothed = sf.StateSpace(**TREND, Q=0, R=1, P0=P0).smooth([1, 3, 2, 5, 4])
    assert_allclose(smoothed.std[:, 1], math.sqrt(0.1), rtol=1e-8)
    assert_allclose(smoothed.x[0], [1.4, 0.8], rtol=1e-8)


@pytest.mark.parametrize("R", TINY)
def test_more_information_never_lowers_the_rank(R):
    f = sf.SRIFilter([0, 0], 100)
    f.update([1, 1], 4, R)
    assert f.rank == 2
    assert_allclose([*f.x, f.chi2], [2, 2, 0.08], rtol=1e-8)


@pytest.mark.parametrize("weight", [1e9, 1e15, 1e20, 1e30, 1e200])
@pytest.mark.parametrize("prescaled", [False, True])
def test_a_heavy_row_makes_no_column_dependent(weight, prescaled, elimination):
    A, y, weights = np.array([[1, 0], [0, 1], [1, 1]]), np.array([1, 2, 4]), [1, 1, weight]
    if prescaled:
        A, y, weights = A * np.sqrt(weights)[:, None], y * np.sqrt(weights), None
    for block in ("A_global", "A_local"):
        with contextlib.suppress(sf.AccuracyWarning) if weight < 1e12 else contextlib.nullcontext():
            fit = sf.multigroup_lstsq(
                y, **{block: A}, weights=weights, method=elimination, on_singular="drop"
            )
            assert_allclose(fit.x, [1.5, 2.5], rtol=1e-8)


@pytest.mark.parametrize("weight", [1e15, 1e30])
@pytest.mark.parametrize("heavy_first", [False, True])
def test_a_heavy_constraint_in_a_call_of_its_own(weight, heavy_first, elimination):
    problem = sf.Multigroup(2, method=elimination)
    calls = [([1, 2], np.eye(2), 1), ([4], [[1, 1]], weight)]
    for y, A, weights in calls[:: -1 if heavy_first else 1]:
        problem.add(y, A_global=A, weights=weights)
    assert_allclose(problem.solve("drop").x, [1.5, 2.5], rtol=1e-8)


@pytest.mark.parametrize("offset", [1e6, 1e8, 1e10])
@pytest.mark.parametrize("block", ["A_global", "A_local"])
def test_normal_equations_drop_no_column_unannounced(offset, block):
    t = np.arange(20.0)
    with contextlib.suppress(sf.AccuracyWarning):
        fit = sf.multigroup_lstsq(t, **{block: np.c_[t**0, offset + t]}, on_singular="drop")
        assert_allclose(fit.x, [-offset, 1], rtol=1e-5)


@pytest.mark.parametrize("spread", [1, 1e3])
def test_a_true_dependence_is_dropped_quietly(rng, spread, elimination):
    for _ in range(100):
        A = rng.normal(size=(60, 6)) * 10.0 ** rng.integers(-3, 4, 6)
        A[:, 4] = A[:, :4] @ (rng.normal(size=4) / np.abs(A[:, :4]).max(axis=0))
        rows = {"A_global": A, "A_local": np.ones(60), "group": np.arange(60) // 12}
        options = {"weights": spread ** rng.random(60), "method": elimination}
        fit = sf.multigroup_lstsq(rng.normal(size=60), **rows, **options, on_singular="drop")
        assert fit.undetermined == [4]


def turn(angle, dtype=float):
    c, s = np.cos(dtype(angle)), np.sin(dtype(angle))
    return np.array([[c, s], [-s, c]])


@pytest.mark.parametrize("half_turns", [1, 2, 3, 0.5, 1.5])
@pytest.mark.parametrize("damping", [1, 0.9])
def test_the_rounding_error_in_a_right_angle_observes_nothing(half_turns, damping):
    F, y = turn(half_turns * np.pi), np.array([1, -1.2, 0.8, -1.1, 1.3, -0.9])
    if half_turns % 1:
        y[1::2] = np.nan
    rounded, meant = (sf.StateSpace(damping * f, [1, 0], 0.1, 1, 0, np.inf) for f in (F, F.round()))
    assert rounded.loglike(y) == pytest.approx(meant.loglike(y), rel=1e-12)
    assert np.isinf(rounded.smooth(y).std[0, 1])
    if (half_turns, damping) == (1, 1):
        assert rounded.loglike(y) == pytest.approx(-5.84, abs=0.005)


def test_nor_does_it_in_a_stepped_filter(dtype):
    f = sf.SRIFilter.empty(2, dtype=dtype)
    for y in (1, -1.2, 0.8):
        f.update([1, 0], y)
        f.predict(turn(np.pi, dtype), 0.1)
    assert f.undetermined == [1]


def test_a_slow_turn_is_no_rounding_error(form):
    f = form([0, 1], 1, dtype=np.float32)
    f.predict(turn(1e-7, np.float32))
    assert f.x[0] == pytest.approx(1e-7, rel=1e-3)


def test_a_cholesky_factor_says_that_heavy_rows_have_cost_it_digits():
    factor = sf.Cholesky(np.eye(2))
    factor.update([[1, 3], [0.7, 2.1]], 1e24)
    with pytest.warns(sf.AccuracyWarning, match="near to singular"):
        factor.inverse()


def test_float32_fixes_what_exact_observations_have_determined(covariance_form, rng):
    for _ in range(300):
        x, H = rng.integers(-3, 4, 4), rng.integers(-3, 4, (3, 4))
        H[:, :2] = H[:, :2] * [[1], [1], [0]]
        root = np.triu(rng.integers(-2, 3, (4, 4)), 1) + np.eye(4)
        pair = [covariance_form(np.zeros(4), root @ root.T, dtype=t) for t in ("f4", "f8")]
        for f in pair:
            f.update(H, H @ x, 0)
            f.fix([0, 2], x[[0, 2]])
        assert_allclose([pair[0].x, pair[0].std], [pair[1].x, pair[1].std], atol=0.01)


def test_a_finite_prior_keeps_every_entry_of_f(form):
    f = form([0, 1e15], 1)
    f.predict([[1, 1e-15], [-1e-15, 1]])
    assert f.x[0] == pytest.approx(1)


def test_a_bare_triangle_cannot_keep_light_rows_beside_heavy_ones():
    f = sf.SRIFilter([0, 0], 100)
    f.update([0.3, 0.7], 1.1, 1e-30)
    with pytest.warns(sf.AccuracyWarning, match="far heavier rows"):
        sf.SRIFilter.from_packed(f.packed)


@pytest.mark.parametrize("seed", range(1, 4))
def test_errors_of_float32_do_not_feed_on_themselves(form, seed):
    """The filter is stiff for many steps, with thousands of entries that could pass for errors."""
    rng = np.random.default_rng(seed)
    double, single = (form(np.zeros(100), 100.0, dtype=dtype) for dtype in (np.float64, np.float32))
    for _ in range(14):
        H, y = rng.normal(size=(8, 100)), rng.normal(0, 0.01, 8)
        H[:, 0] = 1
        for f in double, single:
            f.predict([0, 1], [1e4, 1e-4], which=[0, 1])
            f.update(H, y, 1e-4)
    assert np.abs([single.x - double.x, single.std - double.std] / double.std).max() < 3e-4


def test_errors_that_do_feed_on_themselves_are_loud():
    rng, f = np.random.default_rng(0), sf.SRIFilter(np.zeros(2), 1.0, dtype=np.float32)
    f.update([1, 1], 0, 1e-20)
    state = f.__getstate__()
    state["tracked"][1, 1, 1:] = 1e-3
    f.__setstate__(state)
    f.update(rng.normal(size=2), 0, 1e6)
    with pytest.warns(sf.AccuracyWarning, match="use float64"):
        _ = f.std


def test_smoothed_information_can_be_stiff_where_its_inverse_is_not():
    f = sf.SRIFilter([0, 2, -1], [1e-6, 1e8, 1], dtype=np.float32)
    smoother = sf.Smoother(f)
    smoother.mark()
    f.update([[1, -1, 1], [0, 0, 1]], [-3, -3], [3e-13, 1])
    f.marginalize([0, 1])
    ((_, g),) = smoother.backward()
    assert not g.undetermined and g.chi2 == pytest.approx(2, rel=1e-4)
    assert g.std == pytest.approx([1e-3, 0.5**0.5, 0.5**0.5], rel=1e-4)


def test_rows_that_cancel_with_their_noise_say_nothing_of_a_vague_state(form):
    f, R = form([1, -3], [2.0**-192, 1e27]), np.array([[1, 2, -2], [2, 5, -4], [-2, -4, 5]])
    f.update([[1, 0], [2, 1], [-2, 1]], [1, 3, -1], 2.0**-192 * R)
    np.testing.assert_allclose([*f.x, *f.std * 2.0**96], [1, 1, 0.5**0.5, 0.5**0.5])


def test_a_restarted_parameter_has_none_of_its_old_errors(covariance_form):
    f = covariance_form([0, -1, -2], [0, 1, 1e22])
    f.fix(0, 0)
    f.predict(0, 1e-15, offset=2, which=1)
    f.update([0, 2], 4, 0)
    assert f.std.tolist() == [1, 0]


def test_fixing_a_value_that_defies_a_tiny_variance_is_loud():
    f = sf.SRIFilter([2, -3], [[4, -2], [-2, 5]])
    f.update([1, 1], -1, 1e-39)
    f.predict([[1, 1], [0, 1]])
    with pytest.warns(sf.AccuracyWarning, match="the value for parameter 0"):
        f.fix(0, 1)


def test_a_vague_variance_beside_a_diffuse_one_leaves_the_others_sound():
    f = sf.SRIFilter([-3, 3, 0], [1, np.inf, 5.6e29])
    f.predict([[1, -1, 1], [1, -1, -1], [1, 1, 1]], [0, 0, 1])
    f.fix(1, -2)
    assert f.std[1] == pytest.approx(5**0.5)


@pytest.mark.parametrize("method", ["cholesky", "qr"])
def test_a_local_prior_reaches_the_globals_through_a_heavy_row(method):
    rows = {"A_global": [[-1, -2], [-1, 0], [-1, 0], [-1, 0]], "A_local": [0, 2, 2, 2]}
    rows |= {"group": [0, 1, 1, 1], "weights": [1, 1, 1, 1e28], "local_variance": 1}
    fit = sf.multigroup_lstsq([5, -2, 0, 0], **rows, global_variance=1, method=method)
    np.testing.assert_allclose(fit.x, np.array([-20, -50, 0, -10]) / 29, atol=1e-12)


def test_a_tiny_variance_that_is_correlated_with_an_ordinary_one(covariance_form):
    f = covariance_form([0, 0], 1.0)
    with pytest.warns(sf.AccuracyWarning, match="R correlates observation 1 with observation 0"):
        f.update(np.eye(2), [2, 1], [[1, 5e-16], [5e-16, 1e-30]])
    np.testing.assert_allclose([*f.x, f.chi2], [1, 1, 3])


def test_correlated_rows_that_weigh_too_differently_in_a_column_are_loud(form):
    H, R = [[1, 0.7], [0, 1]], [[0.4, -5e14], [-5e14, 1e30]]
    with pytest.warns(sf.AccuracyWarning, match="R correlates observation 0 with observation 1"):
        form([0, 0], 1e30).update(H, [0, 0], R)
    with pytest.warns(sf.AccuracyWarning, match="R correlates observation 0 with observation 1"):
        sf.StateSpace([0, 1], H, 0, R, 0, 1e30).smooth(np.zeros((2, 2)))


def test_an_estimate_that_was_huge_takes_all_the_digits_of_y(form):
    f = form([1e15], 1e30)
    f.update([1], 1.2345678)
    assert f.x[0] == pytest.approx(1.2345678, rel=1e-12)
    f = form([-1, 1e15], [1e-40, 1e30])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        f.update([1, 2], 0)
    assert caught or f.x[1] == pytest.approx(0.5)
    with pytest.warns(sf.AccuracyWarning):
        sf.StateSpace(1, 1, 0, 1, 1e15, 1e30).filter([1.2345678])


def test_smoothing_an_estimate_that_was_huge(form):
    f = form([0, 0], 1e30)
    smoother = sf.Smoother(f)
    with contextlib.suppress(*[sf.AccuracyWarning] * (form is not sf.SRIFilter)):
        f.update([[1, 0], [1, 1]], [-1e15, 1], [1e30, 1])
        smoother.mark()
        f.predict([1, 0], [0, 1])
        f.update([1, 0], 0)
        ((_, g),) = smoother.backward()
        assert_allclose([*g.x, *g.std], [0, 1, 1, 2**0.5], atol=1e-9)


def test_a_gain_that_underflows_is_loud():
    f = sf.SRCFilter([0, 0], [1e290, 1])
    smoother = sf.Smoother(f)
    f.update([1e-145, 1e90], 1)
    smoother.mark()
    f.predict([1e145, 0], [0, 1])
    with pytest.warns(sf.AccuracyWarning, match="from mark 0 back"):
        list(smoother.backward())


def test_a_huge_entry_of_a_row_does_not_hide_the_others(covariance_form):
    f = covariance_form([0, 0], [1e200, 0])
    doubt = pytest.warns(sf.AccuracyWarning, match="underflowed")  # it cannot tell that from zero
    with doubt if covariance_form is sf.UDFilter else contextlib.nullcontext():
        f.update([1e-100, 1e250], 1)
    np.testing.assert_allclose([f.x[0], f.std[0]], [5e99, 0.5**0.5 * 1e100])


def test_a_heavy_row_does_not_bury_an_earlier_estimate():
    f = sf.SRIFilter([0, 0], 1.0)
    f.update([[1, 0], [5e-16, 1]], [2, 1], [1, 1e-30])
    assert_allclose([*f.x, f.std[0]], [1, 1, 0.5**0.5], rtol=1e-12)


def test_a_smoothed_variance_survives_beside_a_pair_that_is_all_but_dependent(form):
    results = []
    for dtype in (np.float64, np.float32):
        f = form([0, 0, 0], [2.0**-34, 2, 0.375], dtype=dtype)
        smoother = sf.Smoother(f)
        f.update([0.1, 1, 0.35], 0, 2.0**-40)
        smoother.mark()
        f.predict([1, 0.5, 0], [0, 4, 1])
        f.update(np.eye(3), [0, 1, 1], 9)
        results.append([g.std for _, g in smoother.backward()])
    assert_allclose(results[1], results[0], 1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_noise_that_information_shares_among_many_unlike_parameters(seed):
    rng, n = np.random.default_rng(seed), 30
    P, Q, R = 10 ** rng.uniform(-10, 10, (3, n))
    H, G = np.eye(n) + rng.normal(size=(2, n, n)) * (rng.random((2, n, n)) < 0.1)
    F = rng.choice([1, 0.9, -0.7, 0.01], n)
    f, oracle = sf.SRIFilter(np.zeros(n), P), Gaussian(np.zeros(n), P)
    f.update(H, np.zeros(n), R), oracle.update(H, np.zeros(n), R)
    f.predict(F, Q, G=G), oracle.predict(np.diag(F), Q, G)
    _, std, expected = oracle.moments()
    assert_allclose((f.P - expected) / np.outer(std, std), 0, atol=1e-7)


def test_a_variance_that_has_underflowed_meets_a_huge_coefficient():
    f = sf.UDFilter([0, 0], [1e-200, 1])
    f.predict([1e-100, 1])
    with pytest.warns(sf.AccuracyWarning, match="underflowed"):
        f.update([1e250, 1], 1)


def test_a_block_that_shrinks_a_state_keeps_the_others_in_float32(rng):
    n, results = 12, []
    H, y = np.float32(rng.normal(size=(n, n))), np.float32(rng.normal(size=n))
    for dtype in (np.float64, np.float32):
        f = sf.SRIFilter(np.zeros(n), 1.0, dtype=dtype)
        f.update(H, y, 2.0**-10)
        f.predict([[2.0**-6, 0.5], [0, 1.5]], [4.0, 1.0], which=[7, 0])
        results.append(f.x / f.std)
    assert_allclose(results[1], results[0], atol=1e-3)


@pytest.mark.parametrize("step", [1e5, 1e9, 1e12])
@pytest.mark.parametrize("how", ["rows", "block", "converted", "cholesky", "qr"])
def test_weights_that_fall_step_by_step_along_a_chain(step, how):
    """No two neighbours are stiff, but the ends are."""
    n, links = 6, [0, 1, 2, 3, 4, 5, 0, 2]
    H, R = (np.eye(n) + 0.75 * np.eye(n, k=1))[links], step ** (np.array(links) - 3.0)
    y, P = H @ np.arange(n) + (R > 1), 10 * R.max()
    oracle, fit = Gaussian(np.zeros(n), np.full(n, P)), sf.SRIFilter(np.zeros(n), P)
    oracle.update(H, y, R)
    if how in ("cholesky", "qr"):
        fit = sf.multigroup_lstsq(y, A_global=H, weights=1 / R, global_variance=P, method=how)
    else:
        fit = fit.to_src() if how == "converted" else fit
        for rows in np.array_split(np.arange(len(y)), 1 if how == "block" else len(y)):
            fit.update(H[rows], y[rows], R[rows])
        fit = fit.to_sri() if how == "converted" else fit
    x, std, _ = oracle.moments()
    assert_allclose([fit.x, fit.std], [x, std], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_a_small_estimate_keeps_its_digits_beside_a_huge_one(form, seed):
    rng, P, R = np.random.default_rng(seed), [1, 1e28, 0.1], [1e-6, 1e26]
    H = rng.normal(size=(2, 3))
    y = H @ (rng.normal(size=3) * np.sqrt(P)) + rng.normal(size=2) * np.sqrt(R)
    oracle, f = Gaussian(np.ones(3), P), form(np.ones(3), P)
    oracle.update(H, y, R), f.update(H, y, R)
    x, std, _ = oracle.moments()
    assert_allclose([f.x, f.std], [x, std], rtol=1e-9)


def test_a_float32_direction_is_not_dropped_beside_a_large_variance():
    F = np.eye(3)
    F[1:, 1:] = turn(2 * np.pi / 52.18)
    model = sf.StateSpace(F, [1, 1, 0], [6, 1e7, 1e7], 5, 0, np.inf, dtype=np.float32)
    assert np.isinf(model.filter([2, 3, 3, -1]).std[1]).all()


def test_the_likelihood_of_a_short_float32_series_with_slow_turns():
    F, y = np.eye(6) + np.diag([1, 0, 0, 0, 0], 1), [-1, -4, 18, -22, -32, -28, -29]
    F[2:4, 2:4], F[4:, 4:] = (turn(2 * np.pi * k / 365.25, np.float32) for k in (1, 2))
    model = sf.StateSpace(F, [1, 0, 1, 0, 1, 0], 1, 0.5, 0, np.inf, dtype=np.float32)
    oracle, expected = Gaussian(np.zeros(6), np.full(6, np.inf)), 0
    for value in y:
        expected += oracle.update([[1, 0, 1, 0, 1, 0]], [value], [0.5])[0]
        oracle.predict(F, np.ones(6), np.eye(6))
    assert model.loglike(y) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("P0", [1e30, 1e40])
def test_nor_does_a_right_angle_observe_a_state_with_a_huge_prior(P0, form):
    F, y = turn(np.pi), [1, -1.2, 0.8, -1.1, 1.3, -0.9]
    meant, f = sf.StateSpace(F.round(), [1, 0], 0.1, 1, 0, P0).filter(y), form([0, 0], P0)
    rounded, loglike = sf.StateSpace(F, [1, 0], 0.1, 1, 0, P0).filter(y), f.update([1, 0], y[0])
    for value in y[1:]:
        f.predict(F, 0.1)
        loglike += f.update([1, 0], value)
    assert_allclose([rounded.loglike, loglike], meant.loglike, rtol=1e-12)
    assert_allclose([rounded.x[-1], f.x], 2 * [meant.x[-1]], atol=1e-12)


def test_a_float32_smoother_that_keeps_under_half_its_digits_is_loud():
    F = [[0.86, 0, 0.14, 0], [0, 0.63, -0.05, 0.06], [0.04, 0.02, 0.57, 0.09], [0.08, 0.05, 0, 0.8]]
    f, y = sf.SRIFilter(np.zeros(4), 1, dtype=np.float32), 0.6 * 0.9 ** np.arange(25)
    smoother, expected = sf.Smoother(f), sf.StateSpace(F, np.eye(4)[0], 0, 2**-8, 0, 1).smooth(y)
    for value in y:
        f.update(np.eye(4)[0], value, 2**-8), smoother.mark(), f.predict(F)
    with contextlib.suppress(sf.AccuracyWarning):
        assert_allclose(smoother.to_frame(), expected.x, atol=5e-4)
