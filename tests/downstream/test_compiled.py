"""Callers in Cython, C, C++ and Numba. They build the examples in docs/reference/compiled.md."""

import os
import re
import shlex
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sqrtfilt as sf
from sqrtfilt import _api, kernels

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "reference" / "compiled.md").read_text("utf-8")
HEADER = (Path(sf.get_include()) / "sqrtfilt.h").read_text()
CC = shlex.split(os.environ.get("CC", "cc"))


def example(language, number=0):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[number]


def run(*command, cwd=None, **environment):
    env = {**os.environ, **environment}
    result = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=env)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_a_cython_extension(tmp_path):
    """Besides the example, it makes Cython and the compiler compare every declaration."""
    names = [*_api._SIGNATURES]
    pxd = (Path(sf.__file__).parent / "c_api.pxd").read_text()
    pointers = re.findall(r"^ {8}(\w+ \(\*\w+\)\(.*?nogil)", pxd, re.DOTALL | re.MULTILINE)
    assert len(pointers) == 2 * len(names)
    source = example("cython") + "from libc.stdint cimport int64_t\n"
    source += "from sqrtfilt.c_api cimport sqrtfilt_import_f32\n"
    source += "def isa():\n    return sqrtfilt_import_f32().isa.decode()\n"
    for k, (name, pointer) in enumerate(zip(2 * names, pointers, strict=True)):
        declaration = " ".join(pointer.replace(f"(*{name})", f"(*p{k})").split())
        source += (
            f"cdef {declaration}\np{k} = sqrtfilt_import_f{64 if k < len(names) else 32}().{name}\n"
        )
    (tmp_path / "absorb.pyx").write_text(source)
    (tmp_path / "setup.py").write_text(example("python"))
    path = str(Path(sf.__file__).parents[1])
    flags = "-O0 -Werror=incompatible-pointer-types"
    run(sys.executable, "setup.py", "build_ext", "-i", cwd=tmp_path, PYTHONPATH=path, CFLAGS=flags)
    code = """if True:
        import absorb, numpy as np, pytest, sqrtfilt as sf
        rows, r, expected = np.random.default_rng(0).normal(size=(9, 4)), np.zeros(10), np.zeros(10)
        absorb.absorb(r, rows)
        for row in rows:
            sf.kernels.update(expected, row)
        assert np.array_equal(r, expected) and absorb.isa() == sf.build_info()["isa"]
        pytest.raises(ValueError, absorb.absorb, r, rows * np.nan)
        print(absorb.isa())
    """
    assert run(sys.executable, "-c", code, cwd=tmp_path).strip() == sf.build_info()["isa"]
    assert run(sys.executable, "-c", code, cwd=tmp_path, SQRTFILT_ISA="baseline") == "baseline\n"


def test_the_header_is_cpp_too(tmp_path):
    (tmp_path / "use.cpp").write_text('#include <Python.h>\n#include "sqrtfilt.h"\n')
    python = sysconfig.get_paths()["include"]
    flags = ["-fsyntax-only", "-Wall", "-Wextra", "-Werror", f"-I{sf.get_include()}", f"-I{python}"]
    assert run(*CC, *flags, str(tmp_path / "use.cpp")) == ""


def test_version_1_of_the_table_stays():
    def declarations(header):
        table = header[header.index("int version;") : header.index("typedef struct {")]
        return [" ".join(text.split()) for text in table.replace("\\", "").split(";")[:-1]]

    old = (ROOT / "tests" / "stored" / "sqrtfilt-1.h").read_text()
    assert declarations(HEADER)[:19] == declarations(old)
    assert set(re.findall(r"SQRTFILT_\w+ = \d+", old)) <= set(re.findall(r"\w+ = \d+", HEADER))
    letters = {"real *": "R", "int64_t *": "N", "double *": "D", "int64_t": "n", "int": "o"}
    found = {}
    for text in declarations(HEADER)[2:]:
        name, arguments = re.search(r"\(\*(\w+)\)\((.*)\)", text.replace("const ", "")).groups()
        kinds = [re.sub(r" ?\w+$", "", argument) for argument in arguments.split(", ")]
        found[name] = "".join((letters | {"double": "d"})[kind] for kind in kinds)
    assert list(found.items()) == list(_api._SIGNATURES.items())


def test_the_numba_example():
    names = {"np": np, "sf": sf}
    exec(example("python", 1), names)
    rows, expected = np.random.default_rng(0).normal(size=(9, 4)), np.zeros(10)
    for row in rows:
        kernels.update(expected, row)
    assert_array_equal(names["factor_of"](rows), expected)
    with pytest.raises(ValueError, match="refused"):
        names["factor_of"](rows * np.nan)
    with pytest.raises(numba.TypingError):
        names["factor_of"](rows.astype(np.float32))


def test_a_single_precision_filter_in_numba():
    ud_update = sf.get_c_function("ud_update", np.float32)

    @numba.njit(nogil=True)
    def observe(ud, h, gain, total, work):
        return ud_update(
            ud.ctypes, len(h), 0, h.ctypes, 4, gain.ctypes, total.ctypes, work.ctypes, len(work)
        )

    ud, h, gain, total = np.float32([2, 1, 2]), np.float32([1, 0]), np.float32([0, 0]), np.zeros(1)
    expected = kernels.ud_update(twin := ud.copy(), h, 4)
    assert observe(ud, h, gain, total, np.zeros(kernels.work_size(2), np.float32)) == 0
    assert_array_equal([*ud, *gain, *total], [*twin, *expected[0], expected[1]])


def test_plain_programs(tmp_path):
    """The sources need no optimisation, which keeps this short."""
    csrc, flags = ROOT / "csrc", ["-std=c11", "-ffp-contract=off", f"-I{ROOT / 'csrc'}"]
    sources = [*csrc.glob("sets/*.c"), csrc / "dispatch.c", csrc / "threads.c"]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda source: run(*CC, *flags, "-c", str(source), cwd=tmp_path), sources))

    def build(source, *more):
        objects = [str(path) for path in tmp_path.glob("*.o")]
        strict = ["-O2", "-Wall", "-Wextra", "-pedantic", "-Werror"]
        run(*CC, *flags, *strict, *more, str(source), *objects, "-lm", "-pthread", cwd=tmp_path)
        return str(tmp_path / "a.out")

    (tmp_path / "example.c").write_text(example("c"))
    assert run(build(tmp_path / "example.c")) == "5 0 1\n"
    for precision in ("-DDOUBLE", "-DSINGLE"):
        program = build(Path(__file__).with_name("check.c"), precision)
        assert re.fullmatch(r"\w+: \d{4} passed, 0 failed\n", run(program))
        assert run(program, "baseline").startswith("baseline:")
