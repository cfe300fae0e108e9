"""Files from `save`. Those in stored/ were written by earlier releases, and never change."""

import copy
import io
import json
import os
import pickle
import sys
import threading
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from test_stored import multigroup_samples, samples

import sqrtfilt as sf
from sqrtfilt._storage.stored import VERSION

KINDS = ["Cholesky", "SRIFilter", "SRCFilter", "UDFilter", "Multigroup", "MultigroupFit"]


def sample(kind):
    c, f, _ = samples()
    return dict(zip(KINDS, [c, f, f.to_src(), f.to_ud(), *multigroup_samples()], strict=True))[kind]


def assert_equal(actual, expected):
    if isinstance(expected, dict):
        assert list(actual) == list(expected)
        assert_equal(list(actual.values()), list(expected.values()))
    elif isinstance(expected, list):
        for pair in zip(actual, expected, strict=True):
            assert_equal(*pair)
    elif isinstance(expected, np.ndarray):
        assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
        assert actual.tobytes() == expected.tobytes()
    else:
        assert actual == expected


def exercise(obj):
    """Uses an object, and returns numbers that depend on all of it."""
    if isinstance(obj, sf.Multigroup):
        obj.add([2, 5], A_global=np.eye(2), A_local=[1, 2], group="later")
        obj = obj.solve("drop")
    if isinstance(obj, sf.MultigroupFit):
        return [obj.dof, obj.chi2, obj.logdet, *obj.x, *obj.std, *obj.covariance(slice(None)).flat]
    obj.permute([1, 0])
    if isinstance(obj, sf.Cholesky):
        obj.downdate([0.5, 1])
        return [obj.logdet, *obj.packed]
    obj.downdate([1, 1], 3, 0.25)
    obj.predict([[1, 1], [0, 1]], 0.1)
    return [obj.update([1, 2], 3), obj.chi2, obj.nobs, *obj.x, *obj.std]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state"


@pytest.mark.parametrize("kind", KINDS)
def test_every_copy_goes_on_bit_for_bit(path, kind):
    original = sample(kind)
    sf.save(path, original)
    assert os.listdir(path.parent) == ["state"]
    twins = [sf.load(str(path)), pickle.loads(pickle.dumps(original)), copy.deepcopy(original)]
    for twin in twins:
        assert type(twin) is type(original)
        assert_equal(twin.__getstate__(), original.__getstate__())
    expected = exercise(original)
    for twin in twins:
        np.testing.assert_array_equal(exercise(twin), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_format_1_opens(kind):
    loaded = sf.load(Path(__file__).parents[1] / "stored" / f"format1-{kind}.npz")
    assert getattr(loaded, "names", None) == getattr(sample(kind), "names", None)
    tolerance = 1e-5 if kind == "Cholesky" else 1e-10
    np.testing.assert_allclose(exercise(loaded), exercise(sample(kind)), tolerance, 1e-13)


def test_numpy_can_read_it(path):
    sf.save(path, f := sample("UDFilter"))
    with np.load(path, allow_pickle=False) as file:
        assert file["sqrtfilt_format"] == VERSION and np.array_equal(file["packed"], f.packed)
        assert json.loads(file["manifest"].tobytes())["state"]["names"] == ["offset", "slope"]


def test_unusual_labels_and_empty_problems(path):
    problem = sf.Multigroup(0)
    for label in (None, 10**30, "", "é\0\ud800", "7", 7):
        sf.save(path, problem)
        problem = sf.load(path)
        problem.add([1], A_local=[2], group=label)
    assert problem.solve().groups == (None, 10**30, "", "é\0\ud800", "7", 7)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError("no space")

    sf.save(path, sample("Cholesky"))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        sf.save(path, sample("SRIFilter"))
    assert os.listdir(path.parent) == ["state"] and type(sf.load(path)) is sf.Cholesky


@pytest.mark.skipif(sys.platform != "win32", reason="an open file can be replaced elsewhere")
def test_a_file_that_is_open_for_a_moment_is_replaced(path):
    sf.save(path, sample("Cholesky"))
    with open(path, "rb") as file:
        with pytest.raises(PermissionError):
            sf.save(path, sample("SRIFilter"))
        assert os.listdir(path.parent) == ["state"] and type(sf.load(path)) is sf.Cholesky
        threading.Timer(0.05, file.close).start()
        sf.save(path, sample("SRIFilter"))
    assert type(sf.load(path)) is sf.SRIFilter


@pytest.mark.skipif(sys.platform == "win32", reason="it has no fcntl")
def test_macos_is_asked_to_flush_the_drive(path, monkeypatch):
    import fcntl

    asked = []
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: asked.append(command))
    sf.save(path, sample("Cholesky"))
    assert asked == [51, 51]  # the file, and then its folder


@pytest.mark.skipif(sys.platform == "win32", reason="it has no modes, and links are a privilege")
def test_links_and_permissions_stay(path):
    path.touch(0o600)
    (link := path.with_name("link")).symlink_to(path)
    sf.save(link, sample("Cholesky"))
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600 and sf.load(path).n == 2


def test_what_cannot_be_saved(path):
    with pytest.raises(TypeError, match="not ndarray"):
        sf.save(path, np.eye(2))
    with pytest.raises(TypeError, match="subclasses"):
        sf.save(path, type("Cholesky", (sf.Cholesky,), {}).zeros(2))
    with pytest.raises(TypeError, match="path must be"):
        sf.save(3, sample("Cholesky"))
    with pytest.raises(ValueError, match="regular file"):
        sf.save(path.parent, sample("Cholesky"))
    with pytest.raises(FileNotFoundError, match="absent"):
        sf.save(path / "absent", sample("Cholesky"))
    assert not os.listdir(path.parent)


def test_truncated_files(path):
    sf.save(path, sample("Multigroup"))
    data = path.read_bytes()
    for size in [*range(60), *range(60, len(data), 37), len(data) - 1]:
        path.write_bytes(data[:size])
        with pytest.raises(ValueError, match="is truncated"):
            sf.load(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda file: np.savez(file, packed=np.ones(3)),
        lambda file: np.save(file, np.ones(3)),
        lambda file: pickle.dump(sample("Cholesky"), file),
        lambda file: file.write(b"x,y\n1,2\n"),
    ],
)
def test_foreign_files(path, write):
    with path.open("wb") as file:
        write(file)
    with pytest.raises(ValueError, match="is foreign"):
        sf.load(path)


def opened(path, kind):
    sf.save(path, sample(kind))
    with np.load(path) as file:
        members = dict(file)
    return members, json.loads(members["manifest"].tobytes())


def rewrite(path, members, manifest):
    with path.open("wb") as file:
        np.savez(file, **members | {"manifest": np.frombuffer(json.dumps(manifest).encode(), "u1")})


def test_newer_files(path):
    members, manifest = opened(path, "Cholesky")
    for change in ({"sqrtfilt_format": np.array(VERSION + 1)}, {}), ({}, {"class": "Unheard"}):
        rewrite(path, members | change[0], manifest | change[1])
        with pytest.raises(ValueError, match="newer.*upgrade"):
            sf.load(path)


@pytest.mark.parametrize(
    ("kind", "arrays", "state"),
    [
        ("SRIFilter", {}, {"names": ["a"]}),
        ("SRIFilter", {}, {"nobs": -1}),
        ("SRIFilter", {}, {"roundings": float("nan")}),
        ("SRIFilter", {"packed": np.ones(3)}, {"packed": {"shape": [3]}}),
        ("SRIFilter", {"packed": np.full(6, np.nan)}, {}),
        ("SRIFilter", {"packed": np.ones(6, object)}, {}),
        ("SRCFilter", {"x": np.ones(1)}, {"x": {"shape": [1]}}),
        ("UDFilter", {"packed": -np.ones(3)}, {}),
        ("Cholesky", {}, {"packed": {"shape": [10**12]}}),
        ("Cholesky", {}, {"attributes": {}}),
        ("Multigroup", {}, {"method": "lu"}),
        ("Multigroup", {"parts.segments": np.full(4, 10**7)}, {}),
        ("Multigroup", {"parts.columns": np.array([0, 2, 0])}, {}),
        ("MultigroupFit", {"parts.spans": np.full(8, 2**62)}, {}),
    ],
)
def test_inconsistent_files(path, kind, arrays, state):
    members, manifest = opened(path, kind)
    rewrite(path, members | arrays, manifest | {"state": manifest["state"] | state})
    with pytest.raises(ValueError, match="is inconsistent"):
        sf.load(path)


def test_a_huge_size_is_not_believed(path):
    sf.save(path, sample("Cholesky"))
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
    np.lib.format.write_array_header_1_0(text := io.BytesIO(), header)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | {"packed.npy": text.getvalue()}).items():
            archive.writestr(name, data)
    tracemalloc.start()
    with pytest.raises(ValueError, match="packed does not have the size"):
        sf.load(path)
    assert tracemalloc.get_traced_memory()[1] < 1e6
    tracemalloc.stop()


@pytest.mark.parametrize("kind", KINDS)
def test_damaged_bytes_are_refused_or_harmless(path, rng, kind):
    sf.save(path, original := sample(kind))
    data = np.frombuffer(path.read_bytes(), np.uint8)
    for _ in range(100):
        damaged = data.copy()
        damaged[rng.integers(len(data))] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            assert_equal(sf.load(path).__getstate__(), original.__getstate__())
        except ValueError as error:
            assert any(
                f"' is {word}" in str(error) for word in ("inconsistent", "trunc", "foreign")
            )


def places(tree):
    for key in list(tree) if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from places(tree[key])


@pytest.mark.filterwarnings("ignore::sqrtfilt.AccuracyWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_edited_files_never_crash(path, rng, kind):
    members, manifest = opened(path, kind)
    values = [None, -1, 0, 1, 3, 2**63, 1e308, float("nan"), "x", [], {}, True]
    refused = 0
    for _ in range(100):
        arrays, edited = copy.deepcopy((members, manifest))
        if rng.random() < 0.6:
            tree, key = (found := [*places(edited["state"])])[rng.integers(len(found))]
            tree[key] = values[rng.integers(len(values))]
        elif (array := arrays[rng.choice(list(arrays)[2:])]).size:
            odd = [0, -1, 2, 2**40] if array.dtype.kind != "f" else [0, -1, 1e38, np.inf, np.nan]
            array.flat[rng.integers(array.size)] = rng.choice(odd)
        rewrite(path, arrays, edited)
        try:
            exercise(sf.load(path))
        except ValueError:
            refused += 1
    assert refused > 30
