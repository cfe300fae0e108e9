"""Memory that runs out or leaks, and threads that misuse an object."""

import gc
import os
import sys
import threading
import tracemalloc
import warnings

import numpy as np
import pytest
from public_calls import DESIGN, calls
from test_package import python

import sqrtfilt as sf

SANITIZED = "san" in os.environ.get("LD_PRELOAD", "")

UNDER_A_CAP = """
import pickle, resource, numpy as np, pytest, sqrtfilt as sf

def cap(spare):
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    hard = resource.getrlimit(resource.RLIMIT_AS)[1]
    resource.setrlimit(resource.RLIMIT_AS, (used + spare if spare else hard, hard))
"""


def run_capped(code):
    if SANITIZED or "SQRTFILT_EMULATED" in os.environ or sys.platform != "linux":
        pytest.skip("it needs Linux, and an address space with no sanitizer or emulator in it")
    result = python(UNDER_A_CAP + code, MALLOC_MMAP_THRESHOLD_="65536")
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_limits_need_no_memory():
    code = """
ones = np.broadcast_to(1.0, 100_001)
cap(20 << 20)
for call, words in [
    (lambda: sf.Cholesky.zeros(100_001), "100,001"),
    (lambda: sf.UDFilter(ones, 1), "100,001"),
    (lambda: sf.Multigroup(100_001), "100,001"),
    (lambda: sf.recursive_lstsq(ones[None], [1]), "100,001"),
    (lambda: sf.StateSpace(1, ones, 1, 1, 0, 1), "100,001"),
    (lambda: sf.multigroup_lstsq([1], A_local=ones[None]), "100,001"),
    (lambda: sf.multigroup_lstsq([1], A_segment=[1], segment=10**7), "10,000,000"),
    (lambda: sf.multigroup_lstsq([1], A_segment=[1], segment=0, n_segments=10**9), "10,000,000"),
]:
    with pytest.raises(ValueError, match=words):
        call()
for call in (sf.Cholesky.zeros, sf.SRIFilter.empty, lambda n: sf.SRCFilter(ones[:n], 1)):
    with pytest.raises(MemoryError):
        call(100_000)
print("done")
"""
    assert run_capped(code) == "done\n"


def test_what_is_too_large_is_refused_before_it_is_scanned():
    code = """
huge, many = np.broadcast_to(1.0, 10**12), range(10**12)
model, f = sf.StateSpace(1, 1, 1, 1, 0, 1), sf.UDFilter([0, 0], 1)
fit = sf.multigroup_lstsq([1], A_local=[1])
cap(20 << 20)
for call in [
    lambda: model.filter(huge),
    lambda: model.smooth(huge[:, None, None]),
    lambda: model.loglike(many),
    lambda: model.filter([1]).forecast(10**12),
    lambda: sf.StateSpace(huge[:, None, None], 1, 1, 1, 0, 1),
    lambda: sf.recursive_lstsq(huge, huge, weights=huge),
    lambda: sf.recursive_lstsq([1], [1], window=many),
    lambda: f.update(np.broadcast_to(1.0, (10**12, 2)), huge),
    lambda: f.innovation(np.broadcast_to(1.0, (10**12, 2)), huge),
    lambda: sf.SRIFilter(huge, 1),
    lambda: sf.multigroup_lstsq(huge, A_local=huge),
    lambda: sf.multigroup_lstsq([1], A_local=[1], group=many),
    lambda: sf.linear_spline(huge, [0, 2]),
    lambda: fit.covariance(many),
]:
    with pytest.raises(MemoryError, match="needs [0-9,.]+ GB"):
        call()
for call in (f.marginalize, f.fix, f.permute, f.covariance, sf.Cholesky(np.eye(2)).delete):
    with pytest.raises(ValueError, match="index 2, but there are 2"):
        call(many)
with pytest.raises(ValueError, match="mask of length 1000000000000"):
    f.marginalize(np.broadcast_to(True, 10**12))
with pytest.raises(ValueError, match="limit of 100,000"):
    sf.SRIFilter.empty(2, (str(i) for i in many))
for call in (sf.multigroup_lstsq, sf.Multigroup(0).add):
    with pytest.raises(sf.RankDeficientError, match="1 row cannot determine 10,000,000 segments"):
        call([1], A_segment=[1], segment=9_999_999)
print("done")
"""
    assert run_capped(code) == "done\n"


def test_empty_segments_may_be_asked_for(monkeypatch):
    monkeypatch.setattr("sqrtfilt._multigroup.elimination._MOST_EMPTY", 10)
    rows, problem = {"y": [2], "A_segment": [1], "segment": 99}, sf.Multigroup(0)
    problem.add(**rows, n_segments=100)
    assert problem.solve("drop").x[-1] == sf.multigroup_lstsq(**rows, on_singular="drop").x[-1] == 2
    assert sf.multigroup_lstsq(**rows, step_variance=1).x[0] == pytest.approx(2)


def test_a_modest_update_copies_no_triangle():
    code = """
c, f, rows = sf.Cholesky.zeros(4000), sf.SRIFilter.empty(4000), np.eye(128, 4000)
cap(20 << 20)
c.update(rows), f.update(rows, rows[:, 0])
print("done")
"""
    assert run_capped(code) == "done\n"


def test_a_failed_allocation_changes_nothing():
    """Each call gets ever more room, so that one allocation after another is the one to fail."""
    code = """
n, rng = 400, np.random.default_rng(0)
H, F, refusals = rng.normal(size=(100, n)) / n, np.eye(n) + np.eye(n, k=1), 0
add = lambda p: p.add(H[:, 0], A_global=H)
cases = [(sf.Multigroup(n), add), (sf.Multigroup(n, method="qr"), add)]
new = np.eye(n + 1)[9]
for call in (lambda c: c.downdate(H), lambda c: c.insert(9, new), lambda c: c.delete(3)):
    cases.append((sf.Cholesky(np.eye(n)), call))
for form in (sf.SRIFilter, sf.SRCFilter, sf.UDFilter):
    for call in (
        lambda f: f.downdate(H, 0 * H[:, 0]), lambda f: f.predict(F, 1),
        lambda f: f.insert(0, 1, 1), lambda f: f.fix(5), lambda f: f.marginalize(5),
        lambda f: f.consider(5, 1).P, lambda f: f.P,
    ):
        cases.append((form(np.zeros(n), 1), call))
for obj, call in cases:
    before, twin = pickle.dumps(obj), obj.copy()
    call(twin)
    for spare in range(200_000, 10**8, 400_000):
        cap(spare)
        try:
            call(obj)
            break
        except MemoryError:
            refusals += 1
        finally:
            cap(0)
        assert pickle.dumps(obj) == before
    assert pickle.dumps(obj) == pickle.dumps(twin)
print(refusals - 2 * len(cases))
"""
    assert int(run_capped(code)) > 0


def test_helpers_that_cannot_start_are_done_without():
    code = """
sf.set_num_threads(4)
rows, c = np.random.default_rng(0).normal(size=(40, 1500)), sf.Cholesky(99 * np.eye(1500))
twin = c.copy()
cap(1 << 20)
c.update(rows)
cap(0)
twin.update(rows)
print(np.array_equal(c.packed, twin.packed))
"""
    assert run_capped(code) == "True\n"


def leaked(work, times, watched):
    """The bytes, and the references to `watched`, that `work` leaves behind once it is warm."""
    tracemalloc.start()
    try:
        marks = []
        for count in (times // 10 + 3, times):
            for _ in range(count):
                work()
            gc.collect()
            marks.append([tracemalloc.get_traced_memory()[0], *map(sys.getrefcount, watched)])
    finally:
        tracemalloc.stop()
    return np.diff(marks, axis=0)[0]


def test_a_million_calls_leak_nothing():
    c, f, g = sf.Cholesky(np.eye(3)), sf.SRIFilter([0, 0, 0], 1), sf.UDFilter([0, 0, 0], 1)
    row, ud, order = np.array([1.0, 2, 3]), np.array(g.packed), [2, 0, 1]

    def work():
        c.update(row), c.downdate(row), c.permute(order), c.solve(row)
        f.update(row, 1.0), f.x, g.predict(0.5, 1.0), g.update(row, 1.0), g.std
        sf.kernels.ud_update(ud, row, 1.0)

    memory, *references = leaked(work, 3000 if SANITIZED else 100_000, [row, ud, order, row.dtype])
    assert memory < 20_000 and not any(references)


def test_no_call_leaks_when_it_succeeds_or_fails():
    cases, bad = list(calls(np.float64)), np.full(3, np.nan)

    def work():
        for function, make, arguments in cases:
            for change in ({}, dict.fromkeys(list(arguments)[:1], bad)):
                try:
                    function(*([make()] if make else []), **arguments | change)
                except (ValueError, TypeError):
                    assert change

    memory, *references = leaked(work, 8, [bad, DESIGN["y"]])
    assert memory < 30_000 and not any(references)


def test_two_threads_cannot_crash_an_object(form):
    f, c, strange = form(np.zeros(500), 1.0), sf.Cholesky(np.eye(500)), []
    problem = sf.Multigroup(2, global_variance=1)
    moves = [
        lambda: f.update(np.ones((3, f.n)), [1, 2, 3]),
        lambda: f.permute(np.roll(np.arange(f.n), 9)),
        lambda: f.insert(0, np.zeros(50), 1) if f.n < 520 else f.marginalize(slice(50)),
        lambda: f.covariance(-1),
        lambda: f.predict(1, np.eye(1, f.n)[0]),
        lambda: (f.x, f.copy(), f.packed.sum(), f.innovation(np.ones(f.n), 1).gain),
        lambda: c.insert(0, np.eye(1, c.n + 1)[0]) if c.n < 501 else c.delete(-1),
        lambda: (c.update(np.ones((3, c.n))), c.solve(np.ones(c.n)), c.R),
        lambda: (
            problem.add(**DESIGN | {"group": int.from_bytes(os.urandom(4), "big")}),
            problem.solve().std,
        ),
    ]

    def misuse(seed):
        for k in np.random.default_rng(seed).integers(len(moves), size=60):
            try:
                moves[k]()
            except (RuntimeError, ValueError):
                pass
            except Exception as error:
                strange.append(error)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    threads = [threading.Thread(target=misuse, args=[seed]) for seed in range(2)]
    with warnings.catch_warnings():
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    sys.setswitchinterval(interval)
    assert not strange and np.isfinite([*f.x, *f.std, c.logdet]).all()
