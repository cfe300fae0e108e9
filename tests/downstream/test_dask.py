"""sqrtfilt.dask, on a cluster of two processes on this machine."""

import doctest
import functools
import os
import pickle
import re
import signal
import sys
from pathlib import Path

import cloudpickle
import dask
import dask.array as da
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import sqrtfilt as sf
import sqrtfilt.dask as sfd

cloudpickle.register_pickle_by_value(sys.modules[__name__])
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")

GLOBALS = 20


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


def load(k, groups=3, segments=4):
    """Groups of B1B3D rows. Part 2 has other sizes, and touches only some global parameters."""
    rng, count = np.random.default_rng(k), groups * segments * 20
    width, size = (5, 1) if k == 2 else (GLOBALS, 4)
    return {
        "y": rng.normal(size=count),
        "A_global": rng.normal(size=(count, width)),
        "columns": np.arange(GLOBALS - width, GLOBALS),
        "A_local": rng.normal(size=(count, size)),
        "A_segment": rng.normal(size=(count, size)),
        "A_next": rng.normal(size=(count, size)),
        "segment": np.arange(count) // groups % segments,
        "group": 1000 * k + np.arange(count) % groups,
    }


def constraint():
    return {"y": [1], "A_global": np.ones((1, GLOBALS))}


PARTS = [*(functools.partial(load, k) for k in range(4)), constraint, functools.partial(load, 5)]


def alone(parts, on_singular="raise", **options):
    problem = sf.Multigroup(GLOBALS, **options)
    for part in parts:
        problem.add(**part())
    return problem.solve(on_singular)


def lose_a_worker(client, holding="eliminate"):
    """Ends a process of this cluster, which then starts another."""
    held = {worker: str(keys).count(holding) for worker, keys in client.has_what().items()}
    victim = max(held, key=held.get)
    assert held[victim] > 0
    os.kill(client.run(os.getpid, workers=[victim])[victim], signal.SIGKILL)


@pytest.mark.parametrize("method", ["cholesky", "qr"])
def test_multigroup_is_that_of_one_process(client, method, tmp_path):
    options = {"method": method, "global_variance": 9}
    fit = sfd.multigroup([dask.delayed(load)(0), *PARTS[1:]], GLOBALS, **options)
    expected = alone(PARTS, **options)
    assert fit.to_frame().equals(expected.to_frame())
    assert (fit.chi2, fit.dof, fit.groups) == (expected.chi2, expected.dof, expected.groups)
    assert fit.logdet == pytest.approx(expected.logdet, rel=1e-14)
    assert_array_equal(fit.residuals(**load(2)), expected.residuals(**load(2)))
    mixed = np.random.default_rng(0).integers(len(fit.x), size=(2, 60, 2))
    for index in [
        (slice(None),),
        (fit.global_index,),
        (fit.segment_index(5001),),
        mixed,
        ([], [3]),
    ]:
        assert_array_equal(fit.covariance(*index), expected.covariance(*index))
    sf.save(tmp_path / "fit", fit)
    for twin in (sf.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_array_equal([twin.x, twin.std], [expected.x, expected.std])


def test_parts_from_data_on_the_cluster(client):
    for y in (da.arange(3.0).persist(), client.scatter(np.arange(3.0))):
        part = dask.delayed(dict)(y=y, A_global=np.ones(3))
        assert_allclose([sfd.multigroup([p], 1).x for p in (part, part.persist())], 1)


def named_day(k, g=200, c=12):
    """Two groups that touch a few of many named parameters."""
    rows = load(k + 10, groups=2) | {"A_global": np.random.default_rng(k).normal(size=(160, c))}
    return rows | {"columns": [f"p{j}" for j in np.random.default_rng(k).choice(g, c, False)]}


@pytest.mark.parametrize("names", [None, [f"p{j}" for j in range(200)]])
@pytest.mark.parametrize("exact", [False, True])
def test_parts_with_their_own_names(client, names, exact):
    parts = [functools.partial(named_day, k) for k in range(12)]
    if exact:
        some = named_day(3)["columns"]
        parts += [lambda: {"y": 1, "A_global": [[1] * 12], "columns": some, "weights": np.inf}]
    problem = sf.Multigroup(names=names, global_variance=4)
    for part in parts:
        problem.add(**part())
    fit, expected = sfd.multigroup(parts, names=names, global_variance=4), problem.solve()
    assert fit.names == expected.names and len(fit.names) > 64
    assert_allclose([fit.x, fit.std], [expected.x, expected.std], atol=1e-13)
    mixed = np.random.default_rng(0).integers(len(fit.x), size=(2, 60, 2))
    for index in [mixed, (fit.local_index(13000), np.arange(5)), (fit.local_index(),)]:
        assert_allclose(fit.covariance(*index), expected.covariance(*index), atol=1e-13)
    assert_allclose(*(f.postfit(**named_day(3)).leverage for f in (fit, expected)))
    assert_allclose(pickle.loads(pickle.dumps(fit)).std, expected.std, atol=1e-13)


def counted(mark, value, failures=0):
    with open(mark, "a") as file:
        file.write(".")
    if os.path.getsize(mark) <= failures:
        raise OSError("not yet")
    return value


def test_parts_are_tasks_like_any_other(client, tmp_path):
    y = dask.delayed(counted)(tmp_path / "shared", np.arange(3.0))
    parts = [dask.delayed(dict)(y=y, A_global=np.ones(3)) for _ in range(3)]
    rows = {"y": [1], "A_global": [1]}
    with dask.annotate(retries=2):
        parts.append(dask.delayed(counted)(tmp_path / "flaky", rows, 1))
    assert_allclose(sfd.multigroup([*parts, client.submit(dict, **rows)], 1).x, 1)
    assert [(tmp_path / name).read_text() for name in ("shared", "flaky")] == [".", ".."]
    assert dask.sizeof.sizeof(sf.SRIFilter.empty(1000)) > 4e6


def test_lstsq_matches_an_index(client):
    pd = pytest.importorskip("pandas")
    y, R = pd.Series([0, 101], ["a", "b"]), pd.Series([100, 1], ["b", "a"])
    assert_allclose(sfd.lstsq(da.ones((2, 1)), y, R).x, 1)


def test_singular_groups(client):
    parts = [*PARTS, lambda: {"y": [1], "A_local": [[1, 1]], "group": "thin"}]
    with pytest.raises(sf.RankDeficientError, match="group 'thin'"):
        sfd.multigroup(parts, GLOBALS)
    assert_array_equal(sfd.multigroup(parts, GLOBALS, on_singular="drop").x, alone(parts, "drop").x)


@pytest.mark.parametrize(
    ("part", "error", "words"),
    [
        (PARTS[0], ValueError, "in part 1: .*already has group 0"),
        (lambda: {"y": [1], "A_local": [np.inf]}, ValueError, "in part 1: A_local"),
        (lambda: [1], TypeError, "part 1 must give a dict"),
        (lambda: 1 / 0, ZeroDivisionError, "division"),
        ({"y": [1]}, TypeError, "part 1 must be a function"),
    ],
)
def test_bad_parts(client, part, error, words):
    with pytest.raises(error, match=words):
        sfd.multigroup([PARTS[0], part], GLOBALS)


def bytes_sent():
    """Everything that crosses the loopback interface, Dask's own messages included."""
    counters = psutil.net_io_counters(pernic=True)
    return (counters.get("lo") or counters["lo0"]).bytes_sent


def test_factors_stay_on_their_workers(client):
    parts = [functools.partial(load, k, 100, 24) for k in range(3, 11)]
    start = bytes_sent()
    fit = sfd.multigroup(parts, GLOBALS)
    solved = bytes_sent()
    factors = sum(part["factor"].nbytes for part in fit.__getstate__()["parts"])
    assert 8 * len(fit.x) < solved - start < factors / 8 and bytes_sent() - solved > factors


def test_multigroup_after_a_worker_is_lost(client):
    fit, expected = sfd.multigroup(PARTS, GLOBALS), alone(PARTS)
    lose_a_worker(client)
    assert_array_equal(fit.std, expected.std)
    client.wait_for_workers(2)


def dying_once(mark, value):
    if not os.path.exists(mark):
        open(mark, "x").close()
        os._exit(1)
    return value() if callable(value) else value


def test_a_worker_lost_midway(client, tmp_path):
    parts = [*PARTS[:-1], functools.partial(dying_once, tmp_path / "part", PARTS[-1])]
    assert_array_equal(sfd.multigroup(parts, GLOBALS).x, alone(PARTS).x)
    A = da.from_array(np.random.default_rng(0).normal(size=(400, 3)), (20, 3))
    last = da.from_delayed(dask.delayed(dying_once)(tmp_path / "row", np.ones(20)), (20,), float)
    f = sfd.lstsq(A, da.concatenate([da.ones(380), last]))
    assert_array_equal(f.packed, sfd.lstsq(A, np.ones(400)).packed)
    assert len(os.listdir(tmp_path)) == 2
    client.wait_for_workers(2)


def test_a_part_that_changes_is_noticed(client):
    part = lambda: load(0) | {"A_local": np.random.default_rng().random(240)}  # noqa: E731
    fit = sfd.multigroup([part], GLOBALS)
    keys = [key for key in client.futures if "eliminate" in key]
    lose_a_worker(client, keys[-1])
    with pytest.raises(RuntimeError, match="part 0 gave other rows"):
        _ = fit.std
    client.wait_for_workers(2)


@pytest.mark.parametrize("chunks", [(1000, 4), (13, 3), ((0, 2, 998), 4)])
def test_lstsq_is_that_of_one_process(client, chunks):
    rng = np.random.default_rng(0)
    A, y, R = rng.normal(size=(1000, 4)), rng.normal(size=1000), 1 + rng.random(1000)
    y[::7] = np.nan
    f = sfd.lstsq(da.from_array(A, chunks), da.from_array(y, 300), R, names=[*"abcd"])
    expected = sf.SRIFilter.empty(4, [*"abcd"])
    expected.update(A, y, R)
    assert_allclose(f.packed, expected.packed, atol=1e-12)
    assert (f.nobs, f.names) == (expected.nobs, expected.names)


def test_lstsq_on_chosen_rows_and_in_single_precision(client):
    A = da.from_array(np.random.default_rng(0).normal(size=(300, 3)).astype("f4"), (50, 3))
    chosen = A[A[:, 0] > 0]
    f = sfd.lstsq(chosen, chosen @ np.array([1, 2, 3], "f4"))
    assert f.dtype == np.float32
    assert_allclose(f.x, [1, 2, 3], rtol=1e-5)


def test_bad_arrays(client):
    A = da.ones((10, 2), chunks=5)
    for arguments, error, words in [
        ((np.ones((10, 2)), np.ones(10)), TypeError, "A must be a Dask array"),
        ((A, np.ones(9)), ValueError, "y has 9 rows, but A has 10"),
        ((A, A), ValueError, "y must be a vector"),
        ((A, np.ones(10), np.arange(10, 0, -1) - 2.0), ValueError, r"chunk from row 5.*R\["),
    ]:
        with pytest.raises(error, match=words):
            sfd.lstsq(*arguments)
    assert sfd.lstsq(A, np.ones(10)).undetermined == [1]


def test_the_manual():
    page = (Path(__file__).parents[2] / "docs" / "guides" / "dask.md").read_text("utf-8")
    text = "\n".join(re.findall(r"```pycon\n(.*?)```", page, re.DOTALL))
    test = doctest.DocTestParser().get_doctest(text, {"np": np, "__name__": "__main__"}, "", "", 0)
    assert tuple(doctest.DocTestRunner().run(test)) == (0, 10)
