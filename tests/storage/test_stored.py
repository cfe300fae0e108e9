"""Pickles and copies. The files in stored/ were written by earlier formats, and never change."""

import copy
import operator
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from awkward import unchanged
from oracle import assert_close

import sqrtfilt as sf


def samples():
    """The objects in each stored file."""
    c = sf.Cholesky([[25, 5], [5, 10]], dtype=np.float32)
    c.downdate([3, 0])
    f = sf.SRIFilter.empty(2, names=np.array(["offset", "slope"]))
    f.update([[1, 0], [1, 1], [1, 2], [1, 3]], [1, 3, 2, 70], 0.25)
    f.downdate([1, 3], 70, 0.25)
    return [c, f, sf.SRIFilter.empty(3)]


def assert_same(actual, expected):
    assert type(actual) is type(expected) and actual.dtype == expected.dtype
    for key, value in expected.__getstate__().items():
        if key in ("depletion", "spread"):  # format 1 did not have them
            continue
        if isinstance(value, np.ndarray):
            assert_close(actual.__getstate__()[key], value, expected.dtype)
        else:
            assert actual.__getstate__()[key] == value


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_round_trip(protocol):
    for original in samples():
        stored = pickle.dumps(original, protocol)
        assert pickle.dumps(pickle.loads(stored), protocol) == stored
        assert_same(pickle.loads(stored), original)


def test_format_1_opens():
    loaded = pickle.loads((Path(__file__).parents[1] / "stored" / "format1.pickle").read_bytes())
    for actual, expected in zip(loaded, samples(), strict=True):
        assert_same(actual, expected)
    assert_close(loaded[1].x, [1.5, 0.5])


def test_pickled_functions_and_methods_are_found_where_they_now_are():
    path = Path(__file__).parents[1] / "stored" / "format1-functions.pickle"
    loaded = pickle.loads(path.read_bytes())
    assert len(loaded) > 80
    for name, function in loaded.items():
        assert function is operator.attrgetter(name)(sf)
    first_import = (
        "import pickle; pickle.loads(b'csqrtfilt._series.recursive\\nrecursive_lstsq\\n.')"
    )
    assert subprocess.run([sys.executable, "-c", first_import]).returncode == 0


def test_covariance_forms_in_format_1():
    def filters():
        for form in (sf.SRCFilter, sf.UDFilter):
            f = form([1, 2], [[4, 2], [2, 3]], names=["a", "b"])
            f.update([[1, 0], [1, 1]], [8, 5], 4)
            f.downdate([1, 1], 5, 4)
            yield f

    stored = (Path(__file__).parents[1] / "stored" / "format1-covariance.pickle").read_bytes()
    for actual, expected in zip(pickle.loads(stored), filters(), strict=True):
        assert_close([actual.x, *actual.P], [[4.5, 3.75], [2, 1], [1, 2.5]])
        assert_close([actual.chi2, actual.nobs], [expected.chi2, 1])
        assert actual.names == ("a", "b") and type(actual) is type(expected)


def multigroup_samples():
    """Normal equations and a factor side by side, with chains, and the fit of all of it."""
    problem = sf.Multigroup(2, global_variance=[np.inf, 4])
    problem.add(
        [1, 3, 1, 4], A_global=[0, 1, 0, 1], columns=[0], A_local=[1] * 4, group=[5, 5, 6, 6]
    )
    other = sf.Multigroup(2, global_variance=[np.inf, 4], method="qr")
    chain = {"A_segment": [1, 1, 1], "segment": [0, 1, 2], "step_variance": 0.5}
    other.add([1, 2, 4], A_global=[[0, 1], [1, 0], [1, 1]], **chain, group="chain")
    other.add([7], A_local=[[1, 1]])
    problem.merge(other)
    return problem, problem.solve(on_singular="drop")


def test_multigroup_in_format_1():
    stored = (Path(__file__).parents[1] / "stored" / "format1-multigroup.pickle").read_bytes()
    (problem, fit), (fresh, expected) = pickle.loads(stored), multigroup_samples()
    pairs = [(fit, expected)]
    for both in (problem, fresh):
        both.add([2, 5], A_global=np.eye(2), A_local=[1, 2], group=9)
    for a, b in [*pairs, (problem.solve("drop"), fresh.solve("drop"))]:
        assert (a.groups, a.dof, a.undetermined) == (b.groups, b.dof, [8])
        np.testing.assert_allclose([a.chi2, a.logdet, *a.x], [b.chi2, b.logdet, *b.x], rtol=1e-12)
        np.testing.assert_allclose(a.covariance(slice(None)), b.covariance(slice(None)), atol=1e-13)


def stiff_samples():
    """Objects that hold tracked numbers, and loose rows."""
    filters = [form([0, 0], 100) for form in (sf.SRIFilter, sf.SRCFilter, sf.UDFilter)]
    for f in filters:
        f.update([1, 1], 4, 1e-40)
    problem = sf.Multigroup(2)
    problem.add([1, 2, 4], A_global=[[1, 0], [0, 1], [1, 1]], weights=[1, 1, 1e40])
    problem.add([0], A_global=[[1, -1]])
    return [*filters, problem, problem.solve()]


def test_stiff_objects_in_format_2():
    stored = (Path(__file__).parents[1] / "stored" / "format2.pickle").read_bytes()
    for *filters, problem, fit in (pickle.loads(stored), copy.deepcopy(stiff_samples())):
        for f in filters:
            f.update([1, 1], 4, 1e-40)
            assert_close([*f.x, *f.std**2], [2, 2, 50, 50])
        assert_close([fit.x, problem.solve().x], 2 * [[11 / 6, 13 / 6]])


def smoother_samples():
    """Smoothers with plain and tracked links, and the results of a filter."""
    smoothers = []
    for form in sf.SRIFilter, sf.SRCFilter, sf.UDFilter:
        f = form([0, 0], [1, 1e40], names=["a", "b"])
        smoothers.append(sf.Smoother(f, keep=5))
        smoothers[-1].mark((2111, "start"))
        f.predict([1, 1], [1, 0])
        f.update([1, 1], 3, 1e-40)
        f.marginalize("b")
    return (
        smoothers,
        f.innovation([1], 8, 2),
        f.postfit([1], 0, 8),
        sf.UDFilter([1, 2], 4).consider(1, 9),
    )


def test_smoothers_and_results_in_format_3():
    folder = Path(__file__).parents[1] / "stored"
    smoothers, news, fit, held = pickle.loads((folder / "format3.pickle").read_bytes())
    for smoother in [*smoothers, sf.load(folder / "format3-Smoother.npz"), *smoother_samples()[0]]:
        smoother.filter.update([1], 8, 2)
        ((label, g),) = smoother.backward()
        assert (label, g.names) == ((2111, "start"), ("a", "b"))
        assert_close([*g.x, *g.std**2], [2, -1, 0.75, 1])
    assert_close([news.nis, *news.gain, fit.leverage, *held.P_consider[0]], [16, 0.5, 0.25, 4])


def bank_sample():
    """A member in the lanes, a singular one and a stiff one."""
    bank = sf.FilterBank(np.zeros((3, 2)), np.array([2, 0, 1e40])[:, None, None] * np.eye(2))
    bank.update([1, 1], [6], 2)
    return bank


def test_a_bank_in_format_4():
    folder = Path(__file__).parents[1] / "stored"
    pickled = pickle.loads((folder / "format4.pickle").read_bytes())
    for bank in pickled, sf.load(folder / "format4-FilterBank.npz"), bank_sample():
        bank.update([1, -1], [6], 2)
        assert_close(bank.x, [[4, 0], [0, 0], [6, 0]])
        assert_close(bank.std**2, [[2 / 3, 2 / 3], [0, 0], [1, 1]])


def batch_samples():
    each = sf.StateSpace(1, 1, np.array([1.0, 3]).reshape(2, 1, 1, 1), 1, 0, 1)
    shared = sf.StateSpace(1, 1, 1, 1, 0, 1).filter([[[2], [4]], [[4], [np.nan]], [[0], [5]]])
    return each, shared, sf.recursive_lstsq([1, 1], [[1, 2], [3, 6]])


def test_batches_in_format_5():
    stored = (Path(__file__).parents[1] / "stored" / "format5.pickle").read_bytes()
    for each, shared, fit in pickle.loads(stored), batch_samples():
        assert_close(each.filter([2, np.nan]).P[:, 1, 0, 0], [1.5, 3.5])
        assert_close(shared.x[:, 1, 0], [2.8, 2, 3])
        assert_close(shared.innovation_covariance[:, 1, 0, 0], [2.5, 2.5, 2.5])
        assert_close(shared.forecast(1).P[:, 0, 0, 0], [1.6, 2.5, 1.6])
        assert_close(fit.x[1], [[2, 4]])


def tracked_samples():
    """Each holds tracked numbers."""
    smoother, problem = sf.Smoother(sf.SRIFilter([0, 0], 2)), sf.Multigroup(2)
    smoother.filter.update([1, 1], 4, 1e-40)
    smoother.mark()
    smoother.filter.predict([[1, 1], [0, 1]])
    problem.add([1, 2, 4], A_global=[[1, 0], [0, 1], [1, 1]], weights=[1, 1, 1e40])
    return smoother, smoother.filter.to_ud(), problem, problem.solve()


@pytest.mark.parametrize("version", [6, 7])
def test_tracked_numbers_with_and_without_low_digits(version):
    stored = (Path(__file__).parents[1] / "stored" / f"format{version}-stiff.pickle").read_bytes()
    for smoother, f, problem, fit in pickle.loads(stored), tracked_samples():
        for each in smoother.filter, f:
            each.update([0, 1], 4)
            assert_close([*each.x, each.std[0] * 1e20, each.std[1] ** 2], [4, 3, 1, 0.5])
        ((_, g),) = smoother.backward()
        assert_close([*g.x, *problem.solve().x, *fit.x], [1, 3, 1.5, 2.5, 1.5, 2.5])


def named_samples():
    """Names in another order, a date, a variance of zero and an exact constraint."""
    problem = sf.Multigroup()
    problem.add([1], A_global=[1], columns=["a"])
    rows = {"A_global": np.eye(2), "columns": ["b", "a"], "group": np.datetime64("2020-02-29")}
    problem.add([5, 3], **rows, A_local=[1, 1], local_variance=0)
    problem.add([10], A_global=[[1, 1]], columns=["a", "b"], weights=np.inf)
    return problem, problem.solve()


def test_names_and_constraints_in_format_8():
    stored = (Path(__file__).parents[1] / "stored" / "format8.pickle").read_bytes()
    for problem, fit in pickle.loads(stored), named_samples():
        assert_close([fit.x, fit.std**2], [[3, 7, 0], [1 / 3, 1 / 3, 0]])
        assert fit.groups == (np.datetime64("2020-02-29"),)
        problem.add([4], A_global=[1], columns=["c"])
        assert_close(problem.solve().x, [3, 7, 4, 0])


def test_a_restored_filter_goes_on_bit_for_bit(form, rng, dtype):
    f, F = form(rng.normal(size=3), 2, dtype=dtype), rng.normal(size=(3, 3))
    f.update(F, [1, 2, 3])
    f.downdate(F[0], 1)
    twins = [f.copy(), pickle.loads(pickle.dumps(f)), f]
    for twin in twins:
        twin.downdate(F[1], 2)
        twin.predict(F, 0.1)
        twin.update(F[0], 1)
    assert len({pickle.dumps(twin) for twin in twins}) == 1


def test_a_pickle_names_nothing_private():
    operations = pickletools.genops(pickle.dumps(samples(), 2))
    names = {name for code, name, _ in operations if code.name == "GLOBAL" and "sqrtfilt" in name}
    assert names == {"sqrtfilt Cholesky", "sqrtfilt SRIFilter"}


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda value: value.copy()])
def test_copies_are_independent(duplicate):
    c, f, _ = samples()
    twins = duplicate(c), duplicate(f)
    with unchanged(c, f):
        twins[0].update([1, 1])
        twins[1].update([1, 1], 1)
    assert twins[1].nobs == f.nobs + 1


def test_a_state_from_read_only_or_foreign_memory():
    f = samples()[1]
    state = f.__getstate__()
    state["packed"] = state["packed"].astype(">f8")
    state["packed"].flags.writeable = state["peak"].flags.writeable = False
    restored = sf.SRIFilter.__new__(sf.SRIFilter)
    restored.__setstate__(state)
    assert restored.update([1, 1], 1) == f.update([1, 1], 1)


def test_a_later_format_asks_for_an_upgrade():
    for value in samples():
        with pytest.raises(ValueError, match="format 99.*upgrade"):
            value.__setstate__({**value.__getstate__(), "version": 99})


class Tagged(sf.SRIFilter):
    pass


def test_a_subclass_keeps_its_attributes():
    f = Tagged.empty(2)
    f.tag = "north"
    for twin in (f.copy(), pickle.loads(pickle.dumps(f))):
        assert (type(twin), twin.tag, twin.n) == (Tagged, "north", 2)


class Slotted(sf.UDFilter):
    __slots__ = ("epoch", "unset")


def test_a_subclass_keeps_its_slots():
    f = Slotted([1], 1)
    f.epoch = 3
    for twin in (f.copy(), pickle.loads(pickle.dumps(f))):
        assert twin.epoch == 3 and not hasattr(twin, "unset")
