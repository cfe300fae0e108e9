"""Every public call, fed awkward and wrong arguments: the right answer, or a clear error with
nothing changed."""

import inspect
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from awkward import forms, snapshot
from public_calls import calls

import sqrtfilt as sf

CASES = [
    pytest.param(*call, id=f"{call[0].__qualname__}-{k}-{dtype.__name__}")
    for dtype in (np.float64, np.float32)
    for k, call in enumerate(calls(dtype))
]
SHOWN = ("x", "std", "P", "packed", "chi2", "loglike", "gain", "nis", "P_consider", "lag_one")


def numbers(value):
    """All that a result or an object shows, as one vector."""
    if isinstance(value, sf.Multigroup):
        return numbers(value.solve("drop"))
    if isinstance(value, sf.StateSpace):
        return numbers(value.filter(np.ones((1 if value._model.varying else 2, value._model.m))))
    if isinstance(value, sf.RecursiveFit):
        return numbers(
            [value.rank, np.moveaxis(value.x[3:], 1, -1)[value.rank[3:] == value.x.shape[1]]]
        )
    if isinstance(value, sf.MultigroupFit):
        return np.delete([value.x, value.std], value.undetermined, axis=1).ravel()
    if isinstance(value, tuple | list):
        return np.concatenate([[], *map(numbers, value)])
    if value is None or isinstance(value, np.ndarray | float | int):
        return np.ravel(0 if value is None else value)
    if getattr(value, "undetermined", None):
        return value.packed
    return numbers([getattr(value, name) for name in SHOWN if hasattr(value, name)])


def attempt(function, target, arguments):
    result = function(*([] if target is None else [target]), **arguments)
    return result, target


def test_every_public_call_is_listed():
    listed = {getattr(call[0], "__func__", call[0]) for call in calls(np.float64)}
    public = [getattr(sf, name) for name in sf.__all__]
    public += [getattr(sf.kernels, name) for name in sf.kernels.__all__]
    for cls in filter(inspect.isclass, list(public)):
        public += [method for name, method in inspect.getmembers(cls) if name[0] != "_"]
    functions = {getattr(f, "__func__", f) for f in public}
    left = {f for f in functions - listed if inspect.isfunction(f)}
    takes_input = {f.__name__ for f in left if set(inspect.signature(f).parameters) - {"self"}}
    assert takes_input == {"get_c_function", "load", "mark", "save", "set_num_threads", "to_frame"}


@pytest.mark.parametrize(("function", "make", "arguments"), CASES)
def test_awkward_forms_change_nothing(function, make, arguments):
    expected = numbers(attempt(function, make and make(), arguments))
    for name, value in arguments.items():
        if not isinstance(value, list) or name == "names":
            continue
        for description, form in list(forms(value))[len(name) % 2 :: 2]:
            if name in ("order", "which") and np.asarray(form).dtype.kind not in "iu":
                continue
            before = snapshot(form)
            actual = numbers(attempt(function, make and make(), arguments | {name: form}))
            scale = np.abs(expected).max(initial=0)
            np.testing.assert_allclose(actual, expected, 0, 1e-5 * scale, err_msg=description)
            assert snapshot(form) == before


class Alias(NamedTuple):
    """Numbers in the memory that the call changes."""

    part: slice
    shape: tuple

    def of(self, own):
        return own.ravel()[self.part].reshape(self.shape) if isinstance(own, np.ndarray) else None


def wrong_values(rng, value):
    yield from (None, "1", 1j, -1, 0, 2**70, np.nan, np.inf, [], [[]], [[1], [1, 2]], {}, object())
    yield from (Alias(np.s_[:], (-1,)), Alias(np.s_[:6], (2, 3)), Alias(np.s_[5::-2], (3,)))
    if not isinstance(value, list | int | np.ndarray) or np.asarray(value).dtype.kind == "U":
        return
    a = np.array(value, getattr(value, "dtype", float), ndmin=1)
    yield from (a[:0], a[:-1], a[:7], a[..., :-1], a[None], a[..., None], a.T, a[::-1], -a, 0 * a)
    yield from (np.r_[a, a], a.astype(bool), a.astype(complex), np.ma.masked_all(a.shape))
    for size in (1e-320, 1e-300, 1e-160, 1e-42, 1e-22, 1e19, 1e37, 1e154, 1e305):
        yield a.astype(float) * size
    for entry in (np.nan, np.inf, -np.inf, 1e308, 3e38, 5e-324, -1, 0.5):
        changed = a.astype(float)
        changed.flat[rng.integers(a.size)] = entry
        yield changed


def is_missing(value):
    if isinstance(value, np.ndarray | float) and np.asarray(value).dtype.kind == "f":
        return np.ma.is_masked(value) or np.isnan(value).any()
    return False


@pytest.mark.parametrize(("function", "make", "arguments"), CASES)
def test_wrong_values_are_refused_or_give_numbers(rng, function, make, arguments):
    warnings.simplefilter("ignore", sf.AccuracyWarning)
    spoils = function in (sf.kernels.cholesky, sf.kernels.eliminate)
    for name, value in arguments.items():
        for wrong in wrong_values(rng, value):
            target = make and make()
            if isinstance(wrong, Alias):
                wrong = wrong.of(getattr(target, "packed", target))
            before, case = snapshot(target), f"{name}={wrong!r}"
            try:
                result = attempt(function, target, arguments | {name: wrong})
            except (ValueError, TypeError, MemoryError) as error:
                assert spoils or snapshot(target) == before, case
                assert not any(word in str(error) for word in NUMPYS_WORDS), case
                continue
            try:
                shown = numbers(result)
            except ValueError as error:  # a covariance may be out of range where its root is not
                reasons = "too large", "not determine", "unless that observation is missing"
                assert any(words in str(error) for words in reasons), case
                continue
            excused = is_missing(wrong) and name in ("y", "A")
            assert excused or name in ("P0", "window") or not np.isnan(shown).any(), case


# A message with one of these has come from inside, and does not name the argument.
NUMPYS_WORDS = (
    "broadcast together",
    "operand",
    "reshape",
    "ufunc",
    "has no len",
    "truth value",
    "zero-size",
)
