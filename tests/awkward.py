"""One array in every form that a user may pass, and checks that a call left things alone."""

import contextlib
import ctypes
import pickle
import signal
import sys

import numpy as np
import pandas as pd
import pytest


def forms(values):
    """Pairs of a description and `values`, which must be small whole numbers."""
    a = np.array(values, float)
    yield "list", a.tolist()
    yield "tuple", tuple(a.tolist())
    yield "integers", a.astype(np.int32)
    yield "long", a.astype("l")
    yield "long long", a.astype("q")
    yield "float32", a.astype(np.float32)
    yield "float16", a.astype(np.float16)
    yield "long double", a.astype(np.longdouble)
    yield "objects", a.astype(object)
    yield "Fortran order", np.asfortranarray(a)
    yield "big-endian", a.astype(">f8")
    yield "masked", np.ma.masked_array(a, mask=False)

    wider = np.full((*a.shape[:-1], a.shape[-1] + 3), np.nan)
    wider[..., 1:-2] = a
    yield "slice of a wider array", wider[..., 1:-2]
    yield "column of a matrix", np.stack([a, np.full_like(a, np.nan)], axis=-1)[..., 0]
    yield "reversed", np.flip(np.flip(a).copy())

    frozen = a.copy()
    frozen.flags.writeable = False
    yield "read-only", frozen
    yield "unaligned", np.frombuffer(b"\0" + a.tobytes(), offset=1).reshape(a.shape)
    record = np.zeros(a.shape, [("value", "f8"), ("flag", "i4")])
    record["value"] = a
    yield "field of a record", record["value"]

    table = pd.Series if a.ndim == 1 else pd.DataFrame
    yield "pandas", table(a)
    yield "nullable pandas", table(a).astype("Int64")


def copied_forms(values):
    """Those that no call can work on in place."""
    usable = ["float32", "Fortran order", "slice of a wider array"]
    usable += ["long double"] * (np.dtype(np.longdouble).itemsize == 8)
    return [form for description, form in forms(values) if description not in usable]


def snapshot(value):
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.to_numpy().tolist()
    return pickle.dumps(value)


@contextlib.contextmanager
def unchanged(*values):
    before = [snapshot(value) for value in values]
    yield
    assert [snapshot(value) for value in values] == before


@contextlib.contextmanager
def refused(value, error, match=None):
    """The block must raise, and leave `value` as it was, bit for bit."""
    with unchanged(value), pytest.raises(error, match=match) as caught:
        yield caught


@contextlib.contextmanager
def alarms(handler):
    """Gives a function that sets when the next signal comes, and then how often; or stops them."""
    number = signal.SIGINT if sys.platform == "win32" else signal.SIGALRM
    timer = ctypes.c_void_p()

    def set_timer(first, every=0.0):
        if sys.platform != "win32":
            signal.setitimer(signal.ITIMER_REAL, first, every)
            return
        if timer:
            ctypes.windll.kernel32.DeleteTimerQueueTimer(None, timer, ctypes.c_void_p(-1))
            timer.value = None
        if first:  # the callback needs no GIL
            times = round(1e3 * first), round(1e3 * every)
            call = ctypes.pythonapi.PyErr_SetInterrupt
            ctypes.windll.kernel32.CreateTimerQueueTimer(
                ctypes.byref(timer), None, call, None, *times, 0
            )

    old = signal.signal(number, lambda _, frame: handler(frame))
    try:
        yield set_timer
    finally:
        set_timer(0)
        signal.signal(number, old)


@contextlib.contextmanager
def interrupted():
    """Ctrl-C comes once the block has stayed in one compiled call for three signals, and it must
    stop there. A call that never looks for signals would see only one."""
    seen = []

    def handler(frame):
        seen.append((frame, frame.f_lasti))
        if seen[-3:] == 3 * seen[-1:]:
            set_timer(0)
            raise KeyboardInterrupt

    with alarms(handler) as set_timer, pytest.raises(KeyboardInterrupt):
        set_timer(1e-3, 1e-3)
        yield
