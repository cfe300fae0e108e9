"""Builds the extension modules. Everything else is in pyproject.toml."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# Only this module holds the kernels. The others call them through its tables.
NATIVE = "sqrtfilt._core.native"
KERNELS = [*sorted(glob("csrc/sets/*.c")), "csrc/dispatch.c", "csrc/threads.c"]

# The kernels choose their own instruction sets, and fuse products only where they say so. These
# come after CFLAGS, so that an environment cannot turn the checks for NaN into dead code.
FLAGS = ["-std=c11", "-g0", "-fno-fast-math", "-fno-math-errno", "-ffp-contract=off"]
FLAGS += ["-fvisibility=hidden"]
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
    "binding": False,
    "autotestdict": False,
    "embedsignature": True,
    "embedsignature.format": "clinic",
}


def extension(source: Path) -> Extension:
    return Extension(
        f"sqrtfilt._core.{source.stem}",
        sources=[source.as_posix()],
        depends=sorted(glob("csrc/**/*.[ch]", recursive=True)),
        include_dirs=["csrc", numpy.get_include()],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
        extra_compile_args=[*FLAGS, "-O2"],  # -O3 would only make these larger
        libraries=["m", "pthread"],
    )


EXTENSIONS = [extension(source) for source in sorted(Path("sqrtfilt/_core").glob("*.pyx"))]


def translate(extensions: list[Extension]) -> None:
    """Turn their Cython into C, in build/."""
    translated = cythonize(extensions, build_dir="build", compiler_directives=DIRECTIVES)
    for old, new in zip(extensions, translated, strict=True):
        old.sources = new.sources


class ParallelBuild(build_ext):
    """Compiles the kernels while Cython runs, and puts the header in the package."""

    def run(self) -> None:
        super().run()
        include = Path(self.get_ext_fullpath(NATIVE)).parents[1] / "include"
        include.mkdir(exist_ok=True)
        shutil.copy("csrc/sqrtfilt.h", include)

    def compile_kernels(self, source: str) -> str:
        return self.compiler.compile([source], self.build_temp, extra_postargs=[*FLAGS, "-O3"])[0]

    def build_extensions(self) -> None:
        (native,) = (module for module in self.extensions if module.name == NATIVE)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = pool.map(self.compile_kernels, KERNELS)
            translate(self.extensions)
            others = pool.map(self.build_extension, [e for e in self.extensions if e is not native])
            native.extra_objects = list(objects)
            self.build_extension(native)
            list(others)  # raises if one has failed


if __name__ == "__main__":
    setup(ext_modules=EXTENSIONS, cmdclass={"build_ext": ParallelBuild})
