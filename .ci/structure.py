"""Checks that each C file compiles alone, and that a job uses only those before it.

The jobs and their order are read from the table in docs/architecture.md, which must so be complete.
"""

import ast
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CSRC, PACKAGE = ROOT / "csrc", ROOT / "sqrtfilt"
CORE = PACKAGE / "_core"
COMPILE = [os.environ.get("CC", "cc"), "-std=c11", "-fsyntax-only", "-Werror"]


def listed(column: int) -> list[str]:
    lines = (ROOT / "docs" / "architecture.md").read_text("utf-8").splitlines()
    cells = [line.split("|")[column] for line in lines if line.startswith("|")][2:]
    return list(dict.fromkeys(re.findall(r"`(\w+)", " ".join(cells))))


def folders(parent: Path) -> set[str]:
    return {path.parent.name for path in parent.glob("*/*.py")}


def includes(path: Path) -> set[Path]:
    names = re.findall(r'^#include "(.*)"', path.read_text("utf-8"), re.MULTILINE)
    return {(path.parent / name).resolve() for name in names}


def imports(path: Path) -> set[Path]:
    found = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            found |= {base, *(base / alias.name for alias in node.names)}
    return {file for name in found if (file := name.with_suffix(".py")).exists()}


def cimports(path: Path) -> set[Path]:
    names = re.findall(r"^from \.(\w+) cimport", path.read_text("utf-8"), re.MULTILINE)
    return {CORE / f"{name}.pxd" for name in names}


def layering(uses: dict[Path, set[Path]], jobs: dict[Path, str], order: list[str]) -> Iterator[str]:
    """A file that has no job is in no layer, but may not be in a circle either."""
    TopologicalSorter(uses).prepare()
    for name in set(jobs.values()) ^ set(order):
        yield f"docs/architecture.md and the source disagree on {name}"
    rank = {path: order.index(job) for path, job in jobs.items() if job in order}
    for path in rank:
        yield from (f"{path} uses {to}" for to in uses[path] if rank.get(to, 0) > rank[path])


def faults() -> Iterator[str]:
    sources = {path: includes(path) for path in CSRC.rglob("*.[ch]")}
    for path in sources:
        if subprocess.run([*COMPILE, path], check=False).returncode:
            yield f"{path} does not compile alone"
    jobs = {path: path.parent.name for path in sources if path.parent not in (CSRC, CSRC / "sets")}
    yield from layering(sources, jobs, listed(2))

    sources = {path: cimports(path) for path in CORE.glob("*.p[xy][dx]")}
    yield from layering(sources, {path: path.stem for path in sources}, listed(3))

    sources = {path: imports(path) for path in PACKAGE.rglob("*.py")}
    jobs = {path: path.parent.name for path in sources if path.parent not in (PACKAGE, CORE)}
    yield from layering(sources, jobs, listed(4))

    for name in folders(ROOT / "tests") ^ set(listed(5)):
        yield f"docs/architecture.md and tests/ disagree on {name}"


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or None)
