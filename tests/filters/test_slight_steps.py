"""Steps that float32 rounds away, or rounds with a bias, are right or loud."""

import contextlib
import pickle

import numpy as np
import pytest

import sqrtfilt as sf

HALF_DIGITS = np.finfo(np.float32).eps ** 0.5
P = np.array([[1, 0.3, 0.1], [0.3, 2, -0.5], [0.1, -0.5, 1.4]])
CYCLE, G = np.eye(3)[[1, 2, 0]], np.array([[1, 0.5], [-0.25, 1], [0.5, 0.5]])
H = np.array([1.0, -2, 0.5])

STEPS = {
    "noise": lambda f: f.predict(1, 5e-8),
    "biased noise": lambda f: f.predict(1, 1e-6),
    "dense": lambda f: f.predict(CYCLE, 5e-8, G=G),
    "forget": lambda f: f.forget(1 - 3e-8),
    "observation": lambda f: f.update(H, 0.0, 2e8),
}


def test_noise_that_is_rounded_away(form):
    f = form([0], 1, dtype=np.float32)
    with pytest.raises(sf.AccuracyWarning, match="too slight for float32"):
        for _ in range(100_000):
            f.predict(1, 5e-8)
    before = pickle.dumps(f)
    with pytest.raises(sf.AccuracyWarning):
        f.predict(1, 5e-8)
    assert pickle.dumps(f) == before

    f = form([0], 1)
    for _ in range(100_000):
        f.predict(1, 5e-8)
    assert f.P[0, 0] == pytest.approx(1.005, rel=1e-9)


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_a_warning_comes_at_about_half_the_digits(form, step):
    f, exact = form(np.zeros(3), P, dtype=np.float32), form(np.zeros(3), P)
    with pytest.raises(sf.AccuracyWarning, match="too slight"):
        for count in range(100_000):
            step(f), step(exact)
            if count == 3000:  # the account survives all of these
                f.permute([2, 0, 1])
                f = pickle.loads(pickle.dumps(f.to_ud().to_sri().to_src()))
                f.permute([1, 2, 0])
                f = {sf.SRIFilter: f.to_sri, sf.SRCFilter: f.copy, sf.UDFilter: f.to_ud}[form]()
    assert count > 4000
    np.testing.assert_allclose(f.std, exact.std, rtol=2 * HALF_DIGITS)


def test_slight_rows_in_a_factor():
    c, row = sf.Cholesky(P, dtype=np.float32), np.float32(1e-4 * H)
    with pytest.raises(sf.AccuracyWarning, match="too slight"):
        for _ in range(100_000):
            c.update(row)


def test_one_long_call_reports_its_own_loss(covariance_form):
    f, count = covariance_form([0], 1, dtype=np.float32), 100_000
    before = pickle.dumps(f)
    with pytest.raises(sf.AccuracyWarning, match="too slight"):
        f.update(np.ones((count, 1)), np.zeros(count), 5e7)
    assert pickle.dumps(f) == before
    with pytest.warns(sf.AccuracyWarning) as caught:
        f.update(np.ones((count, 1)), np.zeros(count), 5e7)
    assert len(caught) == 1 and f.nobs == count


@pytest.mark.parametrize(
    "step",
    [
        lambda f: None,
        lambda f: f.forget(0.9999),
        lambda f: f.predict(1, [1e-6, 0, 1e-20]),
        lambda f: f.predict([[1, 0.01, 0], [0, 1, 0.01], [0, 0, 1]], [1e-14, 1e-10, 1e-4]),
    ],
    ids=["static", "forgetting", "wandering", "tracking"],
)
def test_long_runs_whose_errors_die_away_are_quiet(form, step, rng):
    f, exact = form(np.zeros(3), P, dtype=np.float32), form(np.zeros(3), P)
    for h in rng.normal(size=(20_000, 3)).astype(np.float32):
        step(f), step(exact)
        f.update(h, 0.0), exact.update(h, 0.0)
    np.testing.assert_allclose(f.std, exact.std, rtol=HALF_DIGITS / 3)


@pytest.mark.parametrize("method", ["auto", "givens", "agee-turner", "cholesky"])
def test_roots_near_one_are_not_biased(method, rng):
    rows, c = rng.normal(size=(20_000, 3)).astype(np.float32), sf.Cholesky.zeros(3, np.float32)
    for row in rows:
        c.update(row, method=method)
    exact = np.linalg.cholesky(rows.T.astype(float) @ rows).diagonal()
    np.testing.assert_allclose(c.R.diagonal(), exact, rtol=HALF_DIGITS / 4)


@pytest.mark.parametrize("step", [{"F": [[1, 1e-3], [0, 1]]}, {"F": 1, "offset": [2e-5, 0]}])
def test_slight_moves_of_the_estimate(form, step):
    f = form([1000, 0.02], [1e-4, 1e-8], dtype=np.float32)
    with contextlib.suppress(sf.AccuracyWarning):
        for _ in range(50_000):
            f.predict(**step)
        assert f.x[0] == pytest.approx(1001, abs=0.4)


def test_slight_corrections_of_the_estimate(form):
    f = form([100], 1, dtype=np.float32)
    with contextlib.suppress(sf.AccuracyWarning):
        for y in np.linspace(100, 100.5, 100_000):
            f.update(1, y)
        assert f.x[0] == pytest.approx(100.25, abs=0.04)


def test_a_steady_turn_stays_quiet(form):
    F = np.array([[np.cos(0.1), np.sin(0.1)], [-np.sin(0.1), np.cos(0.1)]], np.float32)
    f = form([3, 4], 1, dtype=np.float32)
    for _ in range(10_000):
        f.predict(F)
    assert f.x == pytest.approx(np.linalg.matrix_power(F.astype(float), 10_000) @ [3, 4], abs=3e-3)


def test_a_change_of_parameters_does_not_swallow_the_warning(form):
    f = form([0], 1.0, dtype=np.float32)
    with pytest.warns(sf.AccuracyWarning, match="too slight"):
        for _ in range(14_000):
            f.predict(1, 5e-8)
            f.insert(1, 0.0, 1.0)
            f.marginalize(1)
