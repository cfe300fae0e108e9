"""Threads that share an object, with or without the GIL: each call counts once, or it raises."""

import copy
import pickle
import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from test_package import python

import sqrtfilt as sf


def together(*calls, times=300):
    """Each call runs that often in a thread of its own. Returns how often it was not refused."""
    start, interval = threading.Barrier(len(calls)), sys.getswitchinterval()

    def repeat(call):
        start.wait()
        done = 0
        for _ in range(times):
            try:
                call()
                done += 1
            except RuntimeError as error:
                assert "another thread" in str(error)
        return done

    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(len(calls)) as pool:
            return list(pool.map(repeat, calls))
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="it has a GIL anyway")
def test_the_import_leaves_the_gil_off():
    code = "import sys, sqrtfilt; sqrtfilt.Multigroup; print(sys._is_gil_enabled())"
    assert python(code, PYTHON_GIL="").stdout.split() == ["False"]


@pytest.mark.parametrize(("n", "times"), [(5, 1000), (300, 20)])
def test_a_factor(rng, n, times):
    rows = rng.normal(size=(n, n))
    A = rows.T @ rows + np.eye(n)
    c, rows = sf.Cholesky(A), np.r_[rows, np.eye(n)]

    def read():
        R = c.R[:n, :n]
        product = R.T @ R
        assert_allclose(product / product[0, 0] * A[0, 0], A, atol=1e-8)

    def update():
        c.update(rows)

    done = together(update, update, update, read, times=times)
    assert_allclose(c.R.T @ c.R / (1 + sum(done[:3])), A, atol=1e-8)


def test_a_factor_that_grows():
    c = sf.Cholesky(np.eye(2))

    def insert():
        try:
            c.insert(-1, np.eye(c.n + 1)[-2])
        except ValueError:  # it has grown meanwhile
            raise RuntimeError("another thread") from None

    assert sum(together(insert, insert, insert, times=40)) + 2 == c.n


@pytest.mark.parametrize("variance", [1.0, 1e-40], ids=["plain", "stiff"])
@pytest.mark.parametrize("followed", [False, True])
def test_a_filter(form, variance, followed):
    f = form(np.zeros(3), 1.0, names=["a", "b", "c"])
    f.update([0, 0, 1], 0.0, variance)
    smoother, names = sf.Smoother(f), iter(range(10**6))
    if followed:
        smoother.mark()

    def update():
        f.update([1.0], 2.0, columns=["a"])

    def read():
        for g in (f.copy(), f.to_ud(), pickle.loads(pickle.dumps(f))):
            assert_allclose(g.x[0], 2 - 2 * g.std[0] ** 2, atol=1e-9)
        assert [g.n for _, g in smoother.backward()] == [3] * followed

    def insert():
        f.insert(3, 0.0, 1.0, names=str(next(names)))

    done = together(update, update, insert, read, lambda: f.predict(1.0), times=40)
    assert (f.n, f.nobs) == (3 + done[2], 1 + done[0] + done[1])
    for g in (f, *(g for _, g in smoother.backward())):
        assert_allclose(g.std[0] ** -2, 1 + done[0] + done[1], 1e-9)


class Meddler:
    """An array whose reading lets something else happen first, as another thread could."""

    def __init__(self, value, meddle):
        self.value, self.meddle = value, meddle

    def __array__(self, dtype=None, copy=None):
        meddle, self.meddle = self.meddle, lambda: None
        meddle()
        return np.array(self.value, dtype)


@pytest.mark.parametrize(
    "call",
    [
        lambda f, late: f.update([1.0], late(5.0), columns=["a"]),
        lambda f, late: f.downdate([1.0], late(5.0), 9.0, columns=["a"]),
        lambda f, late: f.update(pd.Series({"a": 1.0}), late(5.0)),
        lambda f, late: f.predict(1.0, late(5.0), which="a"),
        lambda f, late: f.predict(pd.Series({"a": 2.0, "b": 1.0}), late(5.0)),
    ],
)
def test_a_name_never_reaches_another_parameter(form, call):
    f = form([1, 2], [1, 4], names=["a", "b"])
    with pytest.raises(RuntimeError, match="another thread"):
        call(f, lambda value: Meddler(value, lambda: f.permute([1, 0])))
    assert_allclose([f.x, f.std], [[2, 1], [2, 1]])


def test_readings_by_name(form):
    f = form([1, 2], [1, 4], names=["a", "b"])

    def read():
        assert_allclose(f.covariance("a"), 1)
        assert_allclose(f.innovation([1.0], 3.0, columns=["a"]).residual, 2)
        assert_allclose(f.postfit([1.0], 3.0, 100.0, columns=["a"]).residual, 2)

    together(read, lambda: f.permute([1, 0]))


def test_marks(form):
    f = form([0, 10], 1.0, names=["a", "b"])
    smoother = sf.Smoother(f)
    calls = smoother.mark, smoother.mark, lambda: f.permute([1, 0]), lambda: f.predict(1.0, 0.1)
    count = sum(together(*calls)[:2])
    frame = smoother.to_frame()
    assert list(frame.index) == list(range(count))
    assert_allclose(frame[["a", "b"]], np.tile([0, 10], (count, 1)), atol=1e-9)


@pytest.mark.parametrize("store", [copy.copy, copy.deepcopy, pickle.dumps, "save"])
def test_a_smoother_is_not_stored_with_a_later_filter(store, monkeypatch, tmp_path):
    f, fields = sf.UDFilter([0.0], 1.0), sf.UDFilter._fields
    smoother = sf.Smoother(f)
    smoother.mark()
    monkeypatch.setattr(sf.UDFilter, "_fields", lambda self: f.predict(2.0, 1.0) or fields(self))
    with pytest.raises(RuntimeError, match="another thread"):
        sf.save(tmp_path / "s.npz", smoother) if store == "save" else store(smoother)


def test_small_steps_of_a_filter(form):
    f, H = form(np.zeros(6), 1.0), np.eye(6)
    calls = [lambda: f.update(H, np.ones(6))] * 3 + [lambda: f.predict(H), lambda: f.std]
    assert_allclose(1 + sum(together(*calls, times=2000)[:3]), f.std**-2, 1e-9)


def test_a_bank():
    bank = sf.FilterBank(np.zeros((9, 2)), 1.0)
    done = together(*[lambda: bank.update(np.eye(2), np.ones((9, 2)))] * 3, lambda: bank.std)
    assert_allclose(bank.std**-2, 1 + sum(done[:3]), 1e-9)


def test_a_multigroup_problem_and_its_fit(elimination):
    problem, labels = sf.Multigroup(1, global_variance=1, method=elimination), iter(range(10**6))

    def add():
        problem.add([0, 2], A_global=[-1, 1], A_local=[1, 1], group=next(labels))

    def solve():
        fit = problem.solve()
        assert_allclose(fit.std[0] ** -2, 1 + 2 * len(fit.groups))

    assert together(add, add, solve, times=50) == [50] * 3
    fit, expected = problem.solve(), problem.solve().covariance(slice(None))
    together(*[lambda: assert_allclose(fit.covariance(slice(None)), expected)] * 4, times=3)
    assert len(fit.groups) == 100
