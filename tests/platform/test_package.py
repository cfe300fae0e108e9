"""Importing, choosing a kernel set, limits, threads, and the examples in the documentation."""

import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sqrtfilt as sf
from sqrtfilt._core import native
from sqrtfilt._inputs import limits

ROOT = Path(__file__).parents[2]


def python(code, cwd=None, **environment):
    command = [sys.executable, "-c", code]
    env = {**os.environ, **environment}
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=env)


def test_build_info():
    info = sf.build_info()
    assert set(info) == {"version", "isa", "compiler", "threads"}
    assert info["isa"] == (os.environ.get("SQRTFILT_ISA") or native.available[-1])


@pytest.mark.parametrize("isa", ["baseline", "avx2", "avx512", "sse9"])
def test_forcing_a_kernel_set(isa):
    result = python("import sqrtfilt; print(sqrtfilt.build_info()['isa'])", SQRTFILT_ISA=isa)
    if isa in native.available:
        assert result.stdout.split() == [isa]
    else:
        assert f"ImportError: SQRTFILT_ISA asks for '{isa}'" in result.stderr


def test_an_unbuilt_checkout_says_how_to_build(tmp_path):
    ignore = shutil.ignore_patterns("*.so", "*.pyd")
    shutil.copytree(Path(sf.__file__).parent, tmp_path / "sqrtfilt", ignore=ignore)
    assert "pip install -e ." in python("import sqrtfilt", cwd=tmp_path).stderr


def test_numpy_is_the_only_dependency():
    code = "import sys, sqrtfilt; print({'scipy', 'pandas'} & set(sys.modules))"
    assert python(code).stdout.strip() == "set()"


def test_too_many_parameters_are_refused():
    huge = np.broadcast_to(np.int8(1), (100_001, 100_001))
    for call in (
        lambda: sf.Cholesky.zeros(100_001),
        lambda: sf.SRIFilter.empty(100_001),
        lambda: sf.SRIFilter(huge[0], 1),
        lambda: sf.Cholesky(huge),
        lambda: sf.pack(huge),
        lambda: sf.cholupdate(huge, huge[0]),
    ):
        with pytest.raises(ValueError, match="100,001 parameters"):
            call()


def test_what_cannot_fit_in_memory_is_refused(monkeypatch):
    assert 1e8 < limits.memory_limit() < 1e15
    monkeypatch.setattr(limits, "memory_limit", lambda: 1e9)
    with pytest.raises(MemoryError, match=r"order 100,000 needs 40\.00 GB"):
        sf.Cholesky.zeros(100_000)
    with pytest.raises(MemoryError, match="100,000 global parameters"):
        sf.Multigroup(100_000)


def test_signatures_are_short_enough_to_read():
    public = [getattr(module, name) for module in (sf, sf.kernels) for name in module.__all__]
    members = [getattr(c, name) for c in public if inspect.isclass(c) for name in dir(c)]
    for function in filter(inspect.isfunction, public + members):
        if not function.__name__.startswith("_") or function.__name__ == "__init__":
            assert len(str(inspect.signature(function))) < 800, function
    signature = inspect.signature(sf.Cholesky.zeros(1).update)
    assert str(signature).startswith("(rows: ArrayLike, weights: ArrayLike | None = None, ")
    assert signature.parameters["rows"].annotation is np.typing.ArrayLike
    assert sf.Cholesky.solve.__annotations__["b"] is np.typing.ArrayLike
    assert str(inspect.signature(sf.SRIFilter.empty)).endswith("-> Self")


def test_docstring_examples():
    runner = doctest.DocTestRunner()
    for path in Path(sf.__file__).parent.rglob("*.py"):
        for text in re.findall(r'"""(.*?)"""', path.read_text("utf-8"), re.DOTALL):
            names = {"sf": sf, "np": np}
            runner.run(doctest.DocTestParser().get_doctest(text, names, path.name, None, 0))
    assert runner.tries > 20 and runner.failures == 0


def test_manual_examples():
    runner = doctest.DocTestRunner()
    for page in sorted(
        {ROOT / "README.md", *ROOT.glob("docs/**/*.md")} - {ROOT / "docs/guides/dask.md"}
    ):
        text = "\n".join(re.findall(r"```pycon\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
        runner.run(
            doctest.DocTestParser().get_doctest(text, {"sf": sf, "np": np}, page.name, None, 0)
        )
    assert runner.tries > 5 and runner.failures == 0
