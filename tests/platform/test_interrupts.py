"""Ctrl-C, signal handlers, forks and other readers, in the middle of a call."""

import contextlib
import os
import pickle
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from awkward import alarms, interrupted, unchanged
from numpy.testing import assert_allclose, assert_array_equal

import sqrtfilt as sf

N = 2000
forks = pytest.mark.skipif(
    not hasattr(os, "fork")
    or "san.so" in os.environ.get("LD_PRELOAD", "")
    or "SQRTFILT_EMULATED" in os.environ,
    reason="there is no fork, or a child can inherit a lock of a sanitizer or an emulator",
)


@pytest.fixture(scope="module")
def A():
    return np.eye(N) + 1 / N


def repeated(count, n):
    return np.broadcast_to(np.linspace(0, 1e-3, n), (count, n))


@contextlib.contextmanager
def handling(handler):
    """Calls handler(frame) every millisecond that the block allows."""

    def again(frame):
        handler(frame)
        if running:
            set_timer(1e-3)

    running = True
    with alarms(again) as set_timer:
        try:
            set_timer(1e-3)
            yield
        finally:
            running = False


def succeeds_in_a_child(check):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    if child == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(60)  # a deadlock ends here
            os._exit(not check())
        finally:
            os._exit(2)
    return os.waitpid(child, 0)[1] == 0


FACTOR_CALLS = {
    "inverse": lambda c: c.inverse(),
    "solve": lambda c: c.solve(np.ones((N, 400))),
    "update": lambda c: c.update(repeated(2000, N)),
    "givens": lambda c: c.update(repeated(2000, N), method="givens"),
    "downdate": lambda c: c.downdate(repeated(2000, N), 1e-3),
    "hyperbolic": lambda c: c.downdate(repeated(2000, N), 1e-3, "hyperbolic"),
    "scan": lambda c: c.update(repeated(10**12, N)),
    "cholupdate": lambda c: sf.cholupdate(c.R, repeated(2000, N)),
    "kernel": lambda c: sf.kernels.solve(c.packed, np.ones((N, 400))),
}


@pytest.mark.parametrize("name", FACTOR_CALLS)
def test_a_factor(A, name):
    c = sf.Cholesky.from_factor(A)
    with unchanged(c), interrupted():
        FACTOR_CALLS[name](c)
    c.update(np.zeros(N))


def test_reordering(rng):
    c = sf.Cholesky.from_factor(np.ones((3000, 3000)))
    for order in (slice(None, None, -1), rng.permutation(3000)):
        with unchanged(c), interrupted():
            c.permute(order)


def test_constructors(A, form):
    with interrupted():
        form(np.zeros(N), A)


def test_factoring(A):
    with interrupted():
        sf.Cholesky(A)


FILTER_CALLS = {
    "update": lambda f, A: f.update(repeated(2000, N), np.zeros(2000)),
    "downdate": lambda f, A: f.downdate(repeated(2000, N), np.zeros(2000), 1e3),
    "correlated": lambda f, A: f.update(A, np.zeros(N), A),
    "P": lambda f, A: f.P,
    "dense": lambda f, A: f.predict(A, 1),
    "diagonal": lambda f, A: f.predict(0.5, 1),
    "sources": lambda f, A: f.predict(1, 1, G=A),
}


@pytest.mark.parametrize("name", FILTER_CALLS)
def test_a_filter(A, form, name):
    f = form(np.zeros(N), 1)
    with unchanged(f), interrupted():
        FILTER_CALLS[name](f, A)
    f.forget(0.5)


def test_deviations_and_conversions():
    f = sf.SRIFilter(np.zeros(N), 1)
    for call in (lambda: f.std, f.to_src):
        with interrupted():
            call()


def test_many_rows_on_few_parameters(form):
    f, rows = form([0, 0], 1), repeated(5_000_000, 2)
    with unchanged(f), interrupted():
        f.update(rows, rows[:, 0])


@pytest.mark.parametrize("batch", [1, 2])
def test_one_long_step_of_a_series(batch):
    model = sf.StateSpace(0.5, np.ones(1200), 1, 1, 0, 1)
    with interrupted():
        model.smooth(np.ones((batch, 2, 1)))


def test_an_endless_series():
    with interrupted():
        sf.StateSpace(1, 1, 1, 1, 0, 1).loglike(np.broadcast_to(1.0, 10**12))


def test_many_series_and_responses():
    with interrupted():
        sf.StateSpace(0.5 * np.eye(20), np.ones(20), 1, 1, np.zeros((9, 20)), 1).loglike(
            np.broadcast_to(np.nan, 10**7)
        )
    with interrupted():
        sf.recursive_lstsq(
            repeated(20_000, 24) + np.eye(24)[np.arange(20_000) % 24],
            repeated(20_000, 40),
            window=48,
        )


def test_a_bank():
    bank = sf.FilterBank(np.zeros((60_000, 24)), 1.0)
    with interrupted():
        bank.predict(0.5 * np.eye(24) + 0.01, 1.0)
    assert (bank.std == 1).all()


def test_a_kernel_finishes_in_place():
    r = sf.pack(np.eye(1500) * 2)
    expected = r / 4

    def stop(frame):
        if frame.f_code is sf.kernels.invert.__code__ and r[-1] != 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), handling(stop):
        sf.kernels.invert(r)
    assert_array_equal(r, expected)


def test_a_long_update_is_what_short_ones_are(form, rng):
    """A handler sees the filter as it was, and cannot change it."""
    H, f, seen = rng.normal(size=(16000, 530)), form(np.zeros(530), 1), []
    H = H if form is sf.SRIFilter else H[:5000]
    plain, before = f.copy(), pickle.dumps(f)

    def look(frame):
        if frame.f_code.co_name == "update" and f.nobs == 0:
            seen.append(pickle.dumps(f) == before)
            with contextlib.suppress(RuntimeError):
                f.predict(1.0)
                seen.pop()

    with handling(look):
        loglike = f.update(H, H[:, 0])
    assert len(seen) > 1 and all(seen) and f.nobs == len(H)
    assert loglike == pytest.approx(sum(plain.update(h, h[:, 0]) for h in np.split(H, 4)))
    assert_allclose([*f.x, *f.std, f.chi2], [*plain.x, *plain.std, plain.chi2], 1e-9, 1e-12)


def test_readers_may_overlap(A, form):
    c, f = sf.Cholesky(A[:400, :400]), form(np.ones(400), A[:400, :400])

    def read(_):
        found = c.solve(A[:400]), c.inverse(), c.logdet, c.copy(), f.x, f.P, f.std, f.chi2, f.copy()
        return pickle.dumps((found, f.logdet, f.innovation(A[0, :400], 1).nis))

    with ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(read, range(6)))) == 1


def test_a_reader_keeps_out_a_writer(A):
    c, refusals = sf.Cholesky.from_factor(A), []

    def write(frame):
        try:
            c.update(np.zeros(N))
        except RuntimeError:
            refusals.append(c.logdet)

    with handling(write):
        c.solve(np.ones((N, 200)))
    assert refusals


def is_whole(problem):
    """Each group has given the global parameters a unit of information."""
    fit = problem.solve()
    return np.allclose(fit.std[:300] ** -2, 1 + len(fit.groups))


def add(problem, group):
    problem.add(np.ones(301), A_global=np.eye(301, 300), A_local=np.eye(301)[-1], group=group)


def test_a_handler_may_save_and_add(elimination, tmp_path):
    problem, added = sf.Multigroup(300, global_variance=1, method=elimination), []

    def save_and_add(frame):
        if frame.f_code.co_name in ("_try_to_take", "copy") and len(added) < 4:
            sf.save(tmp_path / str(len(added)), problem)
            add(problem, f"handler {len(added)}")
            added.append(True)

    groups = 0
    with handling(save_and_add):
        while len(added) < 4:
            add(problem, groups := groups + 1)
    assert is_whole(problem) and len(problem.solve().groups) == groups + 4
    assert all(is_whole(sf.load(tmp_path / str(k))) for k in range(4))


def test_one_large_group(A):
    fit, seen = sf.multigroup_lstsq(A[0, :700], A_local=A[:700, :700]), []
    with interrupted():
        fit.std  # noqa: B018

    def ask_too(frame):
        if frame.f_code.co_name == "<lambda>" and not seen:
            seen.append(fit.covariance(0))

    with handling(ask_too):
        assert [fit.covariance(0)] == seen


@contextlib.contextmanager
def repeating(work):
    stop = threading.Event()

    def repeat():
        while not stop.is_set():
            work()

    (thread := threading.Thread(target=repeat)).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@forks
def test_a_fork_while_another_thread_adds(elimination):
    problem, groups = sf.Multigroup(300, global_variance=1, method=elimination), iter(range(10**9))
    with repeating(lambda: (add(problem, next(groups)), problem.solve().std)):
        for _ in range(8):
            assert succeeds_in_a_child(lambda: add(problem, "child") or is_whole(problem))


@forks
def test_a_fork_while_another_thread_reads(A):
    c = sf.Cholesky(A[:500, :500])
    with repeating(c.inverse):
        for _ in range(3):
            assert succeeds_in_a_child(lambda: c.update(np.ones(500)) or c.logdet > 1)


@forks
def test_a_fork_while_helpers_are_at_work(A, rng):
    R, rows, old = np.triu(A[:700, :700]), rng.normal(size=(60, 700)), sf.get_num_threads()
    sf.set_num_threads(2)
    try:
        expected = sf.cholupdate(R, rows)
        with repeating(lambda: sf.cholupdate(R, rows)):
            for _ in range(5):
                assert succeeds_in_a_child(lambda: (sf.cholupdate(R, rows) == expected).all())
    finally:
        sf.set_num_threads(old)
