"""Smoothing a stepped filter. tests/stiff/ has random runs, beside an exact oracle."""

import copy
import datetime
import gc
import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from oracle import Kalman, as_matrix, assert_close, covariance

import sqrtfilt as sf


class Joint(Kalman):
    """The textbook filter of the present n parameters and, after them, of every mark."""

    def __init__(self, f):
        super().__init__(np.array(f.x, float), np.array(f.P, float))
        self.f, self.smoother, self.marks = f, sf.Smoother(f), []

    def mark(self):
        self.smoother.mark()
        self.marks.append(len(self.x) - self.f.n + np.arange(self.f.n))
        self.take(np.r_[: len(self.x), : self.f.n])

    def observe(self, rng, m):
        H = rng.normal(size=(m, self.f.n))
        self.f.update(H, y := H @ self.x[: self.f.n] + rng.normal(size=m))
        self.update(np.hstack([H, np.zeros((m, len(self.x) - self.f.n))]), y)

    def advance(self, F, Q, which=None, G=None):
        rows = np.arange(self.f.n) if which is None else which
        self.f.predict(F, Q, G=G, which=which)
        whole, chosen = np.eye(len(self.x)), np.eye(len(self.x))[:, rows]
        whole[np.ix_(rows, rows)] = (
            F.toarray() if hasattr(F, "toarray") else as_matrix(F, len(rows))
        )
        self.predict(whole, Q, G=chosen if G is None else chosen @ G)

    def check(self):
        results = list(self.smoother.backward())
        assert [label for label, _ in results] == [*range(len(self.marks))][::-1]
        for label, g in results:
            places = self.f.n + self.marks[label]
            assert_close(g.x, self.x[places], g.dtype, 3000)
            assert_close(g.P, self.P[np.ix_(places, places)], g.dtype, 3000)
            assert g.nobs == self.f.nobs and g.chi2 == pytest.approx(self.f.chi2, rel=1e-5)


@pytest.mark.parametrize("n", [1, 2, 7, 8, 9, 17, 33, 50, 70])
def test_every_shape_of_time_update(form, dtype, rng, n):
    run = Joint(form(rng.normal(size=n), covariance(rng, n, 10), dtype=dtype))
    some, turn = rng.permutation(n)[: (n + 2) // 3], scipy.linalg.qr(rng.normal(size=(n, n)))[0]
    blocks = scipy.sparse.coo_matrix(
        scipy.linalg.block_diag(*[[[1, 0.5], [0, 1]]] * (n // 2), *[0.9] * (n % 2))
    )
    for step in [
        (0.9 * turn, covariance(rng, n, 10)),
        (np.where(rng.random(n) < 0.3, 0.7, 1), 0.3 * (rng.random(n) < 0.3)),
        (rng.normal(size=(len(some), len(some))) / n, 0.5, some),
        (0, 2.0, some),
        (blocks, 0.0),
        (blocks, [0.2, 0.1], None, rng.normal(size=(n, 2))),
    ]:
        run.observe(rng, 3)
        run.mark()
        run.advance(*step)
    run.observe(rng, n)
    run.check()


@pytest.mark.parametrize("n", [5, 40])
def test_parameters_come_and_go(form, dtype, rng, n):
    f = form(rng.normal(size=n), covariance(rng, n, 10), dtype=dtype)
    run = Joint(f)
    for _ in range(4):
        run.mark()
        gone, order = rng.permutation(n)[: n // 4 + 1], rng.permutation(n)
        f.marginalize(gone), run.marginalize(gone)
        new = (2, rng.normal(size=len(gone)), 3.0)
        f.insert(*new), run.insert(*new)
        f.permute(order), run.take(np.r_[order, n : len(run.x)])
        run.observe(rng, n // 2)
    f.fix([0, 3], [0.5, 0]), run.fix([0, 3], np.array([0.5, 0]))
    run.check()


def walk(form, steps, keep=None, start=0, smoother=None):
    """A level with a drift, seen with the same data in every run."""
    if smoother is None:
        smoother = sf.Smoother(form([0, 0], 4.0, names=["level", "drift"]), keep)
    for t in range(start, steps):
        smoother.filter.predict([[1, 1], [0, 1]], [0.1, 0.01])
        smoother.filter.update([1, 0], np.sin(t) + t, 0.5)
        smoother.mark()
    return smoother


def states(smoother):
    return [(label, g.names, g.packed.tobytes(), g.x.tobytes()) for label, g in smoother.backward()]


def test_it_agrees_with_the_smoother_of_a_whole_series(form):
    F, y = np.array([[1.0, 1], [0, 1]]), np.sin(np.arange(300)) + np.arange(300)
    model = sf.StateSpace(F, [1, 0], [0.1, 0.01], 0.5, 0, 4 * F @ F.T + np.diag([0.1, 0.01]))
    smoother, expected = walk(form, 300), model.smooth(y)
    assert_close(smoother.to_frame("x"), expected.x)
    assert_close(smoother.to_frame("std"), expected.std)


def test_following_changes_nothing(form):
    followed, alone = walk(form, 5), form([0, 0], 4.0, names=["level", "drift"])
    for t in range(5):
        alone.predict([[1, 1], [0, 1]], [0.1, 0.01])
        alone.update([1, 0], np.sin(t) + t, 0.5)
    first = states(followed)
    for _, g in followed.backward():
        g.update([1, 1], 7)
    followed.filter.copy().predict(0.5, 1)
    assert pickle.dumps(followed.filter) == pickle.dumps(alone) and states(followed) == first


def test_a_pass_is_of_the_moment_of_its_call(form):
    smoother = walk(form, 5)
    before, later = smoother.to_frame(), smoother.backward()
    walk(form, 9, start=5, smoother=smoother)
    assert_close([g.x for _, g in later][::-1], before)


def test_fixed_lag(form):
    lagged = walk(form, 30, keep=4)
    assert len(lagged) == 4 and states(lagged) == states(walk(form, 30))[:4]


def test_two_smoothers_share_a_filter(form):
    whole = walk(form, 3)
    late = sf.Smoother(whole.filter)
    late.mark(2)
    whole, late = pickle.loads(pickle.dumps((whole, late)))
    walk(form, 8, start=3, smoother=whole)
    assert late.filter is whole.filter and states(late) == states(whole)[5:6]


def held_by(run):
    gc.collect()
    tracemalloc.start()
    kept = run()
    gc.collect()  # which empties the interpreter's lists of free objects
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return size, kept


def test_the_size_of_the_record():
    walk(sf.UDFilter, 3)
    short, long = (
        held_by(lambda steps=steps: walk(sf.UDFilter, steps))[0] for steps in (300, 3000)
    )
    assert long < 11 * short and held_by(lambda: walk(sf.UDFilter, 3000, keep=5))[0] < long / 50

    f = sf.UDFilter(np.zeros(400), 1.0)
    smoother = sf.Smoother(f)

    def run():
        for _ in range(20):
            f.predict(0.9, 0.1, which=[3, 200])

    assert held_by(run)[0] < 40_000  # nothing comes before the first mark
    smoother.mark()
    assert 20 * 8 * 2 * 400 < held_by(run)[0] < 20 * 8 * 5 * 400
    del smoother
    assert held_by(run)[0] < 40_000


def test_a_long_record_is_freed_and_stored_without_recursion():
    f = sf.SRCFilter([0], 1.0)
    smoother = sf.Smoother(f)
    smoother.mark()
    for _ in range(100_000):
        f.predict(1.0, 1e-5)
    f.update([1], 3)
    ((_, g),) = pickle.loads(pickle.dumps(smoother)).backward()
    del smoother
    assert_close([*g.x, *g.P[0]], [1, 2 / 3], condition=1e4)


def test_an_extended_filter(form):
    """The offsets of x= and of setting x are those of a linear filter with the same results."""
    extended, linear = (sf.Smoother(form([1, 0.5], 0.2)) for _ in range(2))
    for t in range(6):
        extended.mark(), linear.mark()
        x = extended.filter.x
        moved, F = np.array([x[0] + np.sin(x[1]), x[1]]), np.array([[1, np.cos(x[1])], [0, 1]])
        extended.filter.predict(F, 0.01, x=moved)
        linear.filter.predict(F, 0.01, offset=moved - F @ x)
        for f in (extended.filter, linear.filter):
            f.update([1, 0], 0.3 * t, 0.1)
        linear.filter.predict(1, offset=[-extended.filter.x[0], 0])
        extended.filter.x = [0, extended.filter.x[1]]
    assert_close(extended.to_frame(), linear.to_frame())


def test_forgetting_is_process_noise(form):
    f = form([0], 1.0)
    smoother = sf.Smoother(f)
    smoother.mark()
    f.forget(0.25)
    f.update([1], 10, 4)
    ((_, g),) = smoother.backward()
    assert_close([*g.x, *g.P[0]], [1.25, 0.875])


def test_a_table_of_parameters_that_come_and_go():
    f = sf.SRIFilter([1, 0], [4, np.inf], names=["a", "unseen"])
    smoother = sf.Smoother(f)
    assert smoother.to_frame().shape == (0, 0) and not list(smoother.backward())
    smoother.mark("first")
    f.marginalize("unseen")
    f.insert(0, 7, 9, "b")
    smoother.mark("second")
    f.names = ["b", "renamed"]
    x, std = smoother.to_frame("x"), smoother.to_frame("std")
    assert list(x.index) == ["first", "second"] and list(x.columns) == ["a", "unseen", "b"]
    np.testing.assert_allclose(x, [[1, np.nan, np.nan], [1, np.nan, 7]])
    np.testing.assert_allclose(std, [[2, np.inf, np.nan], [2, np.nan, 3]])
    assert dict(smoother.backward())["first"].undetermined == ["unseen"]
    assert repr(smoother) == "<Smoother of SRIFilter: 2 marks ['first', 'second']>"


def test_an_estimate_that_replaces_none_leaves_the_past_undetermined():
    f = sf.SRIFilter([1, 0], [4, np.inf])
    smoother = sf.Smoother(f)
    smoother.mark()
    f.x = [3, 5]
    f.update([0, 1], 2)
    np.testing.assert_allclose(smoother.to_frame(), [[1, np.nan]])


def test_a_call_that_fails_records_nothing(form):
    smoother = walk(form, 3)
    f, before = smoother.filter, pickle.dumps(smoother)
    for call in [
        lambda: f.predict(1e200 * np.ones((2, 2)), offset=[1e308, 1e308], x=[np.nan, 0]),
        lambda: f.predict([1e308, 1], 1, offset=[1.7e308, 0]) or f.x,
        lambda: f.predict(1, [[1, 2], [2, 1]]),
        lambda: f.predict(0, 1, which="bias"),
        lambda: f.insert(0, 1, 1, "level"),
        lambda: f.marginalize([0, 1]),
        lambda: f.fix("level", np.nan),
        lambda: f.permute([0, 0]),
        lambda: f.transform([[1, 2, 3]]),
        lambda: f.forget(0),
    ][form is sf.SRIFilter and 2 :]:
        with pytest.raises((ValueError, KeyError)):
            call()
        assert pickle.dumps(smoother) == before


def test_a_state_that_information_cannot_hold_records_nothing():
    smoother = walk(sf.SRIFilter, 3)
    f, before = smoother.filter, pickle.dumps(smoother)
    for call in (lambda: f.predict([0, 1], 0), lambda: f.transform([[1, 1], [2, 2]])):
        with pytest.raises(sf.NotPositiveDefiniteError):
            call()
        assert pickle.dumps(smoother) == before


def test_bad_arguments():
    f = sf.UDFilter([0], 1)
    for call, error, words in [
        (lambda: sf.Smoother(sf.Cholesky([[1]])), TypeError, "not Cholesky"),
        (lambda: sf.Smoother(f, 0), ValueError, "keep"),
        (lambda: sf.Smoother(f, 1.5), TypeError, "keep"),
        (lambda: sf.Smoother(f).to_frame("P"), ValueError, "x, std"),
    ]:
        with pytest.raises(error, match=words):
            call()
    smoother = sf.Smoother(f)
    smoother.mark()
    f.__init__([0, 0], 1)
    with pytest.raises(RuntimeError, match="made anew"):
        smoother.backward()


@pytest.mark.parametrize("steps", [5, *range(10, 62, 3), 100])
def test_a_decay_with_no_noise_is_right_or_loud(form, dtype, steps):
    """Going back magnifies the errors in the mode that has died away, by 2 a step."""
    F, f = np.array([[0.75, 0.25], [0.25, 0.75]]), form([1, 3], 1.0, dtype=dtype)
    smoother, rows = sf.Smoother(f), [*np.eye(2)]
    smoother.mark()
    for t in range(1, steps + 1):
        f.predict(F)
        f.update([1, 0], 2.5)
        rows.append(np.linalg.matrix_power(F, t)[0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ((_, g),) = smoother.backward()
    if caught:
        assert steps > (20 if dtype is np.float64 else 9)
        assert caught[0].category is sf.AccuracyWarning and caught[0].filename == __file__
        return
    P, tolerance = np.linalg.inv(np.transpose(rows) @ rows), 1e-6 if dtype is np.float64 else 2e-2
    assert pytest.approx(P, rel=tolerance) == g.P
    assert g.x == pytest.approx(P @ np.transpose(rows) @ [1, 3, *[2.5] * steps], rel=tolerance)


@pytest.mark.parametrize("way", ["file", "pickle", "copy", "deepcopy"])
def test_a_smoother_stored_midway_goes_on_to_the_same_result(form, way, tmp_path):
    def start():
        smoother = walk(form, 4, keep=7)
        smoother.filter.insert(2, 0, 1e40, "bias")
        smoother.filter.update([0, 1, 1], 3)
        smoother.mark("stiff")
        smoother.filter.marginalize("bias")
        return smoother

    original = start()
    if way == "file":
        sf.save(tmp_path / "run", original)
        twin = sf.load(tmp_path / "run")
    else:
        twin = (
            pickle.loads(pickle.dumps(original))
            if way == "pickle"
            else getattr(copy, way)(original)
        )
    ends = [states(walk(form, 8, start=4, smoother=s)) for s in (twin, original, start())]
    assert ends[0] == ends[1] == ends[2] and len(twin) == 7


def test_labels_in_a_file(tmp_path):
    day, path = datetime.date(2020, 6, 25), tmp_path / "run"
    labels = [1.5, "a", (2111, (3, "b")), np.int32(4), day, datetime.datetime(2020, 6, 25, 1, 2)]
    labels += [np.datetime64("2020-06-25T01"), pd.Timestamp("2020-06-25 01:00+02:00")]
    smoother = sf.Smoother(sf.UDFilter([0], 1))
    for label in labels:
        smoother.mark(label)
    sf.save(path, smoother)
    assert [label for label, _ in sf.load(path).backward()] == labels[::-1]
    smoother.mark(frozenset())
    with pytest.raises(TypeError, match="can be pickled"):
        sf.save(path, smoother)


class Receiver(sf.UDFilter):
    def __init__(self):
        super().__init__([0, 0], 4.0, names=["level", "drift"])
        self.smoother = sf.Smoother(self)


def test_a_filter_may_hold_its_own_smoother():
    f = Receiver()
    walk(None, 3, smoother=f.smoother)
    for twin in (pickle.loads(pickle.dumps(f)).smoother, copy.deepcopy(f.smoother)):
        assert twin.filter.smoother is twin
        assert states(walk(None, 6, start=3, smoother=twin)) == states(walk(sf.UDFilter, 6))


@pytest.mark.parametrize("key", ["marks", "links", "places"])
def test_a_damaged_record_is_refused_or_harmless(key):
    smoother, refusals = walk(sf.SRCFilter, 2), 0
    smoother.filter.insert(0, 0, 1, "bias")
    smoother.filter.marginalize("level")
    for index in range(smoother.__getstate__()[key].size):
        for value in (-2, -1, 0, 1, 2, 3, 2**40, 2**62):
            state, twin = copy.deepcopy(smoother.__getstate__()), object.__new__(sf.Smoother)
            state[key].flat[index] = value
            try:
                twin.__setstate__(state)
            except (ValueError, IndexError):
                refusals += 1
            else:
                assert twin.to_frame().shape[0] == 2
    assert refusals > 10


def test_the_results_of_a_filter_can_be_pickled(form):
    f = form([1, 2, 3], [[4, 2, 0], [2, 3, 1], [0, 1, 2]])
    f.update(np.eye(3), [1, 1, 1])
    for result in [
        f.innovation([1, 0, 0], 8),
        f.innovation(np.eye(3), [8, np.nan, 2]),
        f.postfit(np.eye(3), [1, 1, 1]),
        f.consider(1, 4.0),
    ]:
        twin = pickle.loads(pickle.dumps(result))
        assert type(twin) is getattr(sf, type(result).__name__) and repr(twin) == repr(result)
        for name in result._ATTRIBUTES:
            np.testing.assert_array_equal(getattr(twin, name), getattr(result, name))


@pytest.mark.parametrize("clones", [1, 3, 8])
def test_clones_that_are_never_observed_change_nothing(covariance_form, dtype, clones):
    """An inertial filter in one axis holds its last few positions and tilts."""
    F, tables = np.eye(5) + 0.1 * np.diag([1, 9.8, 0, 0], 1), []
    F[1, 3], F[2, 4] = 0.1, -0.1
    for count, precision in (0, np.float64), (clones, dtype):
        f = covariance_form(np.zeros(5), [100, 1, 1e-3, 1e-3, 1e-8], dtype=precision)
        smoother = sf.Smoother(f)
        for t in range(200):
            f.predict(F, [0, 1e-5, 1e-9, 1e-10, 1e-14], which=slice(5))
            if t % 2:
                f.update([1], np.sin(t), 0.25, columns=[0])
                f.marginalize(slice(5, 7 if f.n == 5 + 2 * count else 5))
                f.transform(np.eye(f.n)[[*range(f.n), 0, 2][: f.n + 2 * bool(count)]])
            smoother.mark()
        tables.append(np.array([[g.x[:5], g.std[:5]] for _, g in smoother.backward()]))
    errors = (tables[1] - tables[0]) / tables[0][:, 1:]
    assert np.abs(errors).max() < np.finfo(dtype).eps ** 0.5 * 10


@pytest.mark.filterwarnings("ignore:the motion, noise")
@pytest.mark.parametrize("steps", [60, 130, 500, 530, 1050, 1200])
@pytest.mark.parametrize("apart", [False, True])
def test_a_variance_that_decays_until_it_underflows(covariance_form, dtype, steps, apart):
    f = covariance_form([0, 2], [[2, 1], [1, 1]], dtype=dtype)
    smoother = sf.Smoother(f)
    smoother.mark()
    for _ in range(steps):
        f.predict([1, 0.5])
        if apart:
            f.predict(-1, which=0)
    f.update([1, 0], 8, 2)
    ((_, g),) = smoother.backward()
    assert_close([g.x, *g.P], [[4, 4], [1, 0.5], [0.5, 0.75]], dtype, 3000)


@pytest.mark.parametrize("seed", range(3))
def test_a_float32_filter_that_stays_stiff(form, seed):
    tables = []
    for dtype in np.float64, np.float32:
        rng, f = np.random.default_rng(seed), form(np.zeros(40), 100.0, dtype=dtype)
        smoother = sf.Smoother(f)
        for _ in range(25):
            f.predict([0, 1], [1e4, 1e-4], which=[0, 1])
            f.update(np.c_[np.ones(4), rng.normal(size=(4, 39))], rng.normal(0, 0.01, 4), 1e-4)
            smoother.mark()
        tables.append(np.array([[g.x, g.std] for _, g in smoother.backward()]))
    assert np.abs((tables[1] - tables[0]) / tables[0][:, 1:]).max() < 3e-3
