"""Builds the one extension module. Everything else is in pyproject.toml."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from pathlib import Path
from typing import Any

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# The kernels choose their own instruction sets, and fuse products only where they say so. These
# come after CFLAGS, so that an environment cannot turn the checks for NaN into dead code.
FLAGS = ["-std=c11", "-O3", "-g0", "-fno-fast-math", "-fno-math-errno", "-ffp-contract=off"]


class ParallelBuild(build_ext):
    """Compiles the sources of one extension side by side, and puts the header in the package."""

    def run(self) -> None:
        super().run()
        include = Path(self.get_ext_fullpath(native.name)).parents[1] / "include"
        include.mkdir(exist_ok=True)
        shutil.copy("csrc/sqrtfilt.h", include)

    def build_extension(self, ext: Extension) -> None:
        compile_in_turn = self.compiler.compile

        def compile_together(sources: list[str], **options: Any) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                parts = pool.map(lambda source: compile_in_turn([source], **options), sources)
                return [name for part in parts for name in part]

        self.compiler.compile = compile_together
        super().build_extension(ext)


native = Extension(
    "sqrtfilt._core.native",
    sources=[
        "sqrtfilt/_core/native.pyx",
        *sorted(glob("csrc/sets/*.c")),
        "csrc/dispatch.c",
        "csrc/threads.c",
    ],
    depends=sorted(glob("csrc/**/*.[ch]", recursive=True)),
    include_dirs=["csrc", numpy.get_include()],
    define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
    extra_compile_args=[*FLAGS, "-fvisibility=hidden"],
    libraries=["m", "pthread"],
)

setup(ext_modules=cythonize([native], build_dir="build"), cmdclass={"build_ext": ParallelBuild})
