"""Builds the extension modules. Everything else is in pyproject.toml."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import PlatformError

# Only this module holds the kernels. The others call them through its tables.
NATIVE = "sqrtfilt._core.native"
KERNELS = [*sorted(glob("csrc/sets/*.c")), "csrc/dispatch.c", "csrc/threads.c"]

# The kernels choose their own instruction sets, and fuse products only where they say so. These
# come after CFLAGS, so that an environment cannot turn the checks for NaN into dead code.
FLAGS = ["-std=c11", "-g0", "-fno-fast-math", "-fno-math-errno", "-ffp-contract=off"]
FLAGS += ["-fvisibility=hidden"]
NO_CLANG = """On Windows, sqrtfilt must be compiled by Clang, since MSVC has no vector types.
Install it with `winget install LLVM.LLVM`, or choose "C++ Clang Compiler for Windows" in the
Visual Studio Installer. If it is then not on the PATH, set CC to the path of clang.exe."""
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "freethreading_compatible": True,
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


def from_environment(name: str) -> list[str]:
    text = os.environ.get(name, "")
    if os.path.isfile(text):
        return [text]
    return [word.strip('"') for word in shlex.split(text, posix=os.name != "nt")]


def clang_for_windows() -> list[str]:
    """A command that takes GCC's options. GCC itself misaligns AVX spills there."""
    roots = filter(None, map(os.environ.get, ("ProgramFiles", "ProgramFiles(x86)")))
    folders = "LLVM/bin", "Microsoft Visual Studio/*/*/VC/Tools/Llvm/x64/bin"
    usual = [str(path) for root in roots for folder in folders for path in Path(root).glob(folder)]
    search = os.pathsep.join([os.environ.get("PATH", ""), *usual])
    for name, *options in filter(None, [from_environment("CC"), ["clang"], ["clang-cl"]]):
        if found := shutil.which(name, path=search):
            command = [found, *["--driver-mode=gcc"] * ("clang-cl" in name.lower()), *options]
            if b"clang" in subprocess.run([*command, "--version"], capture_output=True).stdout:
                return command
    raise PlatformError(NO_CLANG)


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


class WindowsBuild(ParallelBuild):
    """Calls Clang itself, since setuptools knows only MSVC and GCC there."""

    def run(self) -> None:
        self.clang = clang_for_windows()
        super().run()

    def compile(self, source: str, flags: list[str]) -> str:
        target = Path(self.build_temp, source).with_suffix(".o")
        target.parent.mkdir(parents=True, exist_ok=True)
        command = [*self.clang, *from_environment("CFLAGS"), *flags, "-DNDEBUG"]
        subprocess.run([*command, "-c", source, "-o", target], check=True)
        return str(target)

    def compile_kernels(self, source: str) -> str:
        return self.compile(source, [*FLAGS, "-O3"])

    def build_extension(self, module: Extension) -> None:
        free = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))
        flags = [f"-I{folder}" for folder in (*module.include_dirs, *self.include_dirs)]
        flags += [f"-D{name}={value}" for name, value in module.define_macros]
        flags += ["-DMS_WIN64=", *["-DPy_GIL_DISABLED=1"] * free, *module.extra_compile_args]
        own = self.compile(module.sources[0], flags)
        linked, target = Path(own).with_suffix(".pyd"), Path(self.get_ext_fullpath(module.name))
        libraries = [*from_environment("LDFLAGS"), *(f"-L{path}" for path in self.library_dirs)]
        libraries.append("-lpython{}{}{}".format(*sys.version_info[:2], "t" * free))
        command = [*self.clang, "-shared", own, *module.extra_objects, *libraries, "-o", linked]
        subprocess.run(command, check=True)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(linked, target)  # without the files that the linker leaves beside it


if __name__ == "__main__":
    build = WindowsBuild if sysconfig.get_platform().startswith("win") else ParallelBuild
    setup(ext_modules=EXTENSIONS, cmdclass={"build_ext": build})
