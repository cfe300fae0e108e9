"""Whole-series filters and smoothers, beside the joint Gaussian and the stepped filters."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from statespace_oracle import Joint, check_against_joint, random_model

import sqrtfilt as sf

NAN = np.nan


def gappy(rng, y, share=0.3):
    return np.where(rng.random(y.shape) < share, NAN, y)


@pytest.mark.parametrize("varying", [False, True], ids=["constant", "varying"])
@pytest.mark.parametrize("diffuse", [False, True], ids=["known", "diffuse"])
@pytest.mark.parametrize("singular", [False, True], ids=["definite", "singular"])
def test_random_models(singular, diffuse, varying):
    for seed in range(45):
        rng = np.random.default_rng([seed, singular, diffuse, varying])
        n, m, count = rng.integers(1, 6), rng.integers(1, 5), int(rng.integers(1, 8))
        model = random_model(rng, n, m, count, singular, diffuse, varying)
        joint = Joint(model, count + (0 if varying else 2))
        y = gappy(rng, joint.sample(rng)[:count], rng.choice([0, 0.3]))
        check_against_joint(sf.StateSpace(**model), joint, y, 1e-8)


@pytest.mark.parametrize(
    ("n", "m"), [*((k, 21 - k) for k in range(1, 21)), (25, 3), (34, 9), (99, 2), (2, 99)]
)
def test_every_remainder(rng, n, m):
    model = random_model(rng, n, m, 3, diffuse=n % 3 == 2 and n < 12)
    joint = Joint(model, 3)
    check_against_joint(sf.StateSpace(**model), joint, gappy(rng, joint.sample(rng), 0.1))


def test_single_precision(rng):
    for _ in range(30):
        model = random_model(rng, 3, 2, 5, diffuse=True, varying=True)
        joint, space = Joint(model, 5), sf.StateSpace(**model, dtype=np.float32)
        y = gappy(rng, joint.sample(rng)).astype(np.float32)
        check_against_joint(space, joint, y.astype(float), 1e-5)
        assert space.smooth(y).lag_one.dtype == space.filter(y).x.dtype == np.float32


@pytest.mark.parametrize("singular", [False, True])
def test_units_change_nothing(rng, singular):
    for _ in range(40):
        model = random_model(rng, 4, 3, 6, singular)
        model = {k: model[k] for k in ("F", "H", "R", "x0", "P0")} | {"Q": model["P0"]}
        y = gappy(rng, Joint(model, 6).sample(rng))
        a, b = 2.0 ** rng.integers(-200, 200, 4), 2.0 ** rng.integers(-200, 200, 3)
        scaled = {k: model[k] * np.outer(c, c) for k, c in (("Q", a), ("P0", a), ("R", b))}
        F, H = model["F"] * a[:, None] / a, model["H"] * b[:, None] / a
        s = sf.StateSpace(F=F, H=H, x0=a * model["x0"], **scaled).smooth(y * b)
        plain = sf.StateSpace(**model).smooth(y)
        assert_allclose([s.x / a, s.std / a], [plain.x, plain.std], atol=1e-9)


def test_the_steady_state_changes_only_rounding(rng):
    F = 0.95 * scipy.linalg.qr(rng.normal(size=(4, 4)))[0]
    model = {"H": rng.normal(size=(2, 4)), "Q": 0.1, "R": [1, 2], "x0": 0, "P0": 5}
    y = rng.normal(size=(900, 2))
    y[400, 0] = y[600:603] = NAN
    steady = sf.StateSpace(F=F, **model).filter(y)
    plain = sf.StateSpace(F=np.tile(F, (900, 1, 1)), **model).filter(y)
    assert np.array_equal(steady.P[390], steady.P[399])
    assert_allclose([steady.x, steady.std], [plain.x, plain.std], atol=1e-13)
    assert steady.loglike == pytest.approx(plain.loglike, rel=1e-14)


def test_it_agrees_with_a_stepped_filter(rng, form):
    F, H, y = rng.normal(size=(5, 5)) / 3, rng.normal(size=(3, 5)), rng.normal(size=(200, 3))
    r = sf.StateSpace(F, H, 0.5, 2, 1, 3).filter(y := gappy(rng, y))
    f, loglike = form(np.ones(5), 3), 0
    for t, row in enumerate(y):
        loglike += f.update(H, row, 2)
        assert_allclose([r.x[t], r.std[t]], [f.x, f.std], atol=1e-12)
        f.predict(F, 0.5)
    assert r.loglike == pytest.approx(loglike, rel=1e-13)


def test_a_batch_is_its_series(rng):
    space = sf.StateSpace(**random_model(rng, 3, 2, 9, diffuse=True))
    y = gappy(rng, rng.normal(size=(4, 9, 2)))
    y[1] = NAN
    r, s = space.filter(y), space.smooth(y)
    for k, series in enumerate(y):
        one = space.filter(series)
        for batch, alone, names in (
            (r, one, ("x", "P", "P_predicted", "innovation", "innovation_covariance", "loglike")),
            (s, space.smooth(series), ("x", "std", "P", "lag_one")),
            (r.forecast(3), one.forecast(3), ("x", "P", "y", "y_covariance")),
        ):
            for name in names:
                np.testing.assert_allclose(
                    getattr(batch, name)[k], getattr(alone, name), 1e-12, 1e-13
                )
        assert space.loglike(y)[k] == one.loglike


def test_loglike_stores_nothing_for_each_step(rng):
    space, y = sf.StateSpace(0.9, [1, 2], 1, 1, 0, 1), gappy(rng, rng.normal(size=400_000))
    tracemalloc.start()
    space.loglike(y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(y)
