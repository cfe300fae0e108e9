"""A bank of filters, beside each of its members alone."""

import contextlib
import copy
import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from awkward import unchanged
from oracle import assert_close, covariance, low_rank

import sqrtfilt as sf

CV, CV_NOISE = np.array([[1.0, 1], [0, 1]]), np.array([[0.25, 0.5], [0.5, 1]])


class Beside:
    """A bank, and a UDFilter for each member. A tuple is an argument with an item for each."""

    def __init__(self, x, P, dtype):
        self.bank = sf.FilterBank(x, self.whole(P), dtype)
        self.alone = [sf.UDFilter(mean, self.part(P, i), dtype=dtype) for i, mean in enumerate(x)]
        self.check()

    def whole(self, value):
        return np.array(value) if isinstance(value, tuple) else value

    def part(self, value, i):
        return value[i] if isinstance(value, tuple) else value

    def both(self, name, alone=None, **given):
        result = getattr(self.bank, name)(**{key: self.whole(v) for key, v in given.items()})
        for i, f in enumerate(self.alone):
            own = (alone or getattr(type(f), name))(
                f, **{k: self.part(v, i) for k, v in given.items()}
            )
            if own is not None:
                assert_close(np.append(result[i], [1]), np.append(own, [1]), f.dtype, 300)
        self.check()

    def check(self):
        x, std, P = self.bank.x, self.bank.std, self.bank.P
        for i, (f, own) in enumerate(zip(self.alone, self.bank, strict=True)):
            assert_close([*x[i], 1], [*f.x, 1], f.dtype, 300)
            for actual, expected in (std[i], f.std), (P[i], f.P), (own.P, f.P):
                assert_close(actual, expected, f.dtype, 300)
            assert own.nobs == f.nobs
            assert_close([own.chi2, 1], [f.chi2, 1], f.dtype, 300)


def each_nis(f, z, **given):
    return [f.innovation(y=candidate, **given).nis for candidate in z]


@pytest.mark.parametrize("n", [*range(1, 21), 24, 25])
def test_each_member_is_as_it_would_be_alone(rng, dtype, n):
    count, m, q = 19, 1 + n % 4, 1 + n % 3

    def each(make, **odd):
        return tuple(odd[f"at{i}"] if f"at{i}" in odd else make() for i in range(count))

    def normal(*shape):
        return rng.normal(size=shape)

    P = each(
        lambda: covariance(rng, n, 10), at2=np.diag(np.arange(n) > 0) * 1.0, at7=1e9 * np.eye(n)
    )
    run = Beside(normal(count, n), P, dtype)
    y = np.where(rng.random((count, n + m)) < 0.15, np.nan, normal(count, n + m))
    y[7], y[11] = 0, np.nan
    run.both("update", H=np.eye(n), y=tuple(y[:, :n]), R=rng.uniform(1, 2, n))
    run.both("predict", F=np.linalg.qr(normal(n, n))[0], Q=low_rank(rng, n, q) + 0.1 * np.eye(n))
    R = each(lambda: covariance(rng, m, 10), at4=np.diag(np.arange(m) > 0) * 1.0)
    run.both("update", H=each(lambda: normal(m, n)), y=tuple(y[:, n:]), R=R)
    run.both("predict", F=rng.uniform(0.5, 1, n), Q=0.3, offset=tuple(normal(count, n)))
    z = np.where(rng.random((11, m)) < 0.1, np.nan, normal(11, m))
    run.both("nis", each_nis, H=normal(m, n), z=z, R=covariance(rng, m, 10))
    run.both("nis", each_nis, H=normal(m, n), z=z, predicted=tuple(normal(count, m)))
    F, G = each(lambda: np.eye(n) + 0.3 * normal(n, n) / n), each(lambda: normal(n, q))
    run.both("predict", F=F, Q=each(lambda: low_rank(rng, q, 1)), G=G, x=tuple(normal(count, n)))
    run.both("predict", F=1.0, Q=0.2, G=normal(n), offset=2.0)
    R = np.where(np.arange(m) == 1, np.inf, 0.5)
    run.both("update", H=normal(m, n), y=tuple(y[:, n:]), R=R, predicted=tuple(normal(count, m)))
    run.both("update", H=normal(n), y=[0.5], R=np.eye(1))


def stepped(bank, y):
    bank.predict(CV, CV_NOISE)
    return bank.update([1, 0], y), bank.nis([1, 0], [[1], [2], [3]]), bank.x, bank.P


@pytest.mark.parametrize("count", [*range(50), 257, 1000])
def test_a_result_does_not_depend_on_the_neighbours(dtype, count):
    rng, P = np.random.default_rng(0), np.tile(np.eye(2), (1000, 1, 1))
    P[::97], P[5::89] = 0, 1e30 * np.eye(2)
    x, y, chosen = (
        rng.normal(size=(1000, 2)),
        rng.normal(size=(1000, 1)),
        rng.permutation(1000)[:count],
    )
    whole, part = sf.FilterBank(x, P, dtype), sf.FilterBank(x[chosen], P[chosen], dtype)
    taken = whole[chosen]
    for all_, some, own in zip(
        stepped(whole, y), stepped(part, y[chosen]), stepped(taken, y[chosen]), strict=True
    ):
        assert np.array_equal(all_[chosen], some) and np.array_equal(some, own)


def test_ordinary_members_keep_to_the_lanes_and_others_come_back(dtype, rng):
    """The noise is singular, and in the second run the position has none."""
    for Q in CV_NOISE * 0.3, [0, 0.1]:
        bank = sf.FilterBank(
            np.zeros((3, 2)), [np.eye(2), 1e30 * np.eye(2), np.zeros((2, 2))], dtype
        )
        for t in range(2000):
            bank.predict(CV, Q)
            bank.update([1, 0], rng.normal(size=(3, 1)))
            assert t < 5 or not bank._members.apart


def test_steps_too_slight_for_float32_are_loud():
    bank = sf.FilterBank([[0], [0]], 1.0, np.float32)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(14_000):
            bank.predict([[[0.5]], [[1]]], np.reshape([1, 5e-8], (2, 1, 1)))
    assert {str(warning.message)[:10] for warning in caught} == {"member 1: "}


def test_births_and_deaths():
    bank = sf.FilterBank(np.zeros((0, 2)), 1.0)
    assert [a.shape for a in stepped(bank, np.zeros((0, 1)))] == [(0,), (0, 3), (0, 2), (0, 2, 2)]
    bank.append([1, 2], [4, 0])
    bank.append([[3, 4], [5, 6]], [np.eye(2), 9 * np.eye(2)])
    bank.append(np.zeros((0, 2)), 1)
    assert bank.std.tolist() == [[2, 0], [1, 1], [3, 3]] and bank[-1].x.tolist() == [5, 6]
    for which in slice(None, None, -2), [2, 0], np.array([-1, 0]):
        assert bank[which].std.tolist() == [[3, 3], [2, 0]]
    assert len(bank[bank.x[:, 0] > 2]) == 2 and len(bank[[]]) == 0
    with unchanged(bank):
        bank[0].update([1, 0], 9), bank[1].update([1, 0], 9), bank[:].predict(2)
    for which in 3, -4, [3], [True], (0, 1), "a", 1.5, None:
        with pytest.raises(IndexError):
            bank[which]
    assert repr(bank) == "<FilterBank: 3 members, n=2, float64>" and not bank.x.flags.writeable


def test_a_candidate_that_contradicts_a_member():
    assert sf.FilterBank([[1], [1]], [[[0]], [[4]]]).nis([1], [[1], [3]], 0).tolist() == [
        [0, np.inf],
        [0, 1],
    ]


def flawed(value, flaw):
    each = np.array([value] * 12, float)
    each[10] = flaw
    return each


@pytest.mark.parametrize(
    "call",
    [
        lambda b: b.predict(flawed(CV, np.nan)),
        lambda b: b.predict(flawed(CV, 1e200)),
        lambda b: b.predict(CV, flawed(CV_NOISE, [[1, 2], [2, 1]])),
        lambda b: b.predict(CV, flawed(CV_NOISE, [[1, 0], [0.5, 1]])),
        lambda b: b.predict(CV, flawed(CV_NOISE, [[0, 1], [1, 0]])),
        lambda b: b.predict(CV, flawed(CV_NOISE, np.inf)),
        lambda b: b.predict(CV, 0, G=flawed(CV, np.nan)),
        lambda b: b.predict(CV, offset=flawed([0, 0], np.inf)),
        lambda b: b.predict(flawed(CV, np.nan), x=[0, 0]),
        lambda b: b.update(CV, flawed([0, 0], np.inf)),
        lambda b: b.update(flawed(CV, np.nan), [0, 0]),
        lambda b: b.update(flawed(CV, np.inf), [np.nan, np.nan]),
        lambda b: b.update(CV, [0, 0], flawed(np.eye(2), -np.eye(2))),
        lambda b: b.update(CV, [0, 0], flawed(np.eye(2), np.nan)),
        lambda b: b.update(CV, [0, 0], predicted=flawed([0, 0], np.nan)),
        lambda b: b.update([[1, 0], [1, 0]], [0, 1], flawed(np.eye(2), 0)),
        lambda b: b.nis(flawed(CV, np.nan), [[0, 0]]),
        lambda b: b.nis(CV, [[0, 0]], flawed(np.eye(2), [[1, 2], [2, 1]])),
        lambda b: b.nis(CV, [[0, 0]], predicted=flawed([0, 0], np.nan)),
        lambda b: b[:0].append(flawed([0, 0], np.nan), 1),
        lambda b: b[:10].append([0, 0], [1, np.inf]),
    ],
)
def test_a_bad_member_is_named_and_nothing_changes(dtype, call):
    bank = sf.FilterBank(
        np.ones((12, 2)), np.where(np.arange(12) == 3, 1e20, 1)[:, None, None] * np.eye(2), dtype
    )
    with unchanged(bank), pytest.raises(ValueError, match=r"^member 10: "):
        call(bank)


def test_the_error_for_a_shape_says_which_are_taken():
    bank = sf.FilterBank(np.zeros((5, 2)), 1)
    for call, words in [
        (lambda: sf.FilterBank([0, 0], 1), r"\(B, n\)"),
        (
            lambda: bank.predict(np.ones((5, 2))),
            r"a scalar, \(2,\), \(2, 2\) .* \(5, 2, 2\) for each",
        ),
        (lambda: bank.predict(1, np.eye(2), G=[1, 1]), r"Q must .* \(5, 1, 1\)"),
        (lambda: bank.predict(1, offset=0, x=[0, 0]), "not both"),
        (lambda: bank.update([1, 0], np.ones(5)), r"y must be a scalar, \(1,\) .* \(5, 1\)"),
        (lambda: bank.update(1, [1]), "H must have"),
        (lambda: bank.nis([1, 0], [1, 2]), r"\(Z, 1\)"),
        (lambda: bank.nis([1, 0], [[np.inf]]), "finite"),
        (lambda: bank.append([1, 2, 3], 1), r"\(k, 2\)"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_a_huge_variance_is_no_gap_in_float32():
    bank = sf.FilterBank([[0]], 1, np.float32)
    assert bank.update([1], [[0]], 1e60)[0] == pytest.approx(-np.log(2e60 * np.pi) / 2)


@pytest.mark.parametrize("way", ["file", "pickle", "copy"])
def test_a_stored_bank_goes_on_bit_for_bit(dtype, way, tmp_path):
    bank = sf.FilterBank(
        np.ones((4, 2)), np.array([1, 0, 1e30, 1e20])[:, None, None] * np.eye(2), dtype
    )
    bank.update([1, 1], [1])
    sf.save(tmp_path / "bank", bank)
    twin = {
        "file": sf.load(tmp_path / "bank"),
        "pickle": pickle.loads(pickle.dumps(bank)),
        "copy": copy.copy(bank),
    }[way]
    for own, expected in zip(stepped(twin, [2]), stepped(bank, [2]), strict=True):
        assert np.array_equal(own, expected)
    assert [(f.chi2, f.nobs) for f in twin] == [(f.chi2, f.nobs) for f in bank]


def test_a_bank_holds_little_more_than_its_triangles():
    bank, F = sf.FilterBank(np.zeros((20_000, 12)), 1.0), np.eye(12)
    tracemalloc.start()
    bank.predict(F, 0.1)
    bank.predict(F, 0.1)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 1.4 * 20_000 * 78 * 8 and peak < 2.1 * held


def test_a_frame_with_nothing_in_it():
    bank = sf.FilterBank([[0], [4]], 1)
    bank.append([], 1)
    bank.update([1], 2)
    assert bank.nis([1], []).shape == (2, 0) and bank[np.where(bank.x[:, 0] > 2)].x.tolist() == [
        [3]
    ]
    assert bank.nis([[1], [1]], [[4, 9]], [0.5, np.inf]).tolist() == [[9], [1]]
    with pytest.raises(IndexError, match="masked"):
        bank[np.ma.array([True, True], mask=[True, False])]


@pytest.mark.parametrize(
    ("start", "speed", "step", "count", "Q"),
    [(1e5, 3, 1e-3, 3000, 0), (6.4e6, 2, 0.1, 300, 0), (6.4e6, 1, 0.01, 1000, [0, 1e-4])],
)
@pytest.mark.parametrize("kind", [sf.FilterBank, sf.UDFilter, sf.SRCFilter, sf.SRIFilter])
def test_moves_that_float32_rounds_are_right_or_loud(kind, start, speed, step, count, Q):
    """The observations would put the rounding of the position down to the speed."""
    x = [start, speed]
    f = kind([x] if kind is sf.FilterBank else x, [100, 1], dtype=np.float32)
    with contextlib.suppress(sf.AccuracyWarning):
        for t in range(1, count + 1):
            f.predict([[1, step], [0, 1]], Q)
            f.update([1, 0], np.float32(start + speed * step * t))
        assert abs(f.x.ravel()[1] - speed) < f.std.ravel()[1]


def test_shared_vectors_beside_a_noise_for_each_member(dtype):
    bank, each = sf.FilterBank(np.zeros((40, 1)), 1.0, dtype), np.ones((40, 1, 1))
    assert (bank.nis([1], [[6.0]], each, predicted=[4.0]) == 2).all()
    bank.predict(1.0, each, offset=[5.0])
    assert (bank.x == 5).all()
    bank.predict(1.0, 1.0, G=each, x=[7.0])
    assert (bank.x == 7).all()
