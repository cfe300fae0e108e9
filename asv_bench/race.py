"""Print every speed target beside its measured ratio, as a Markdown table.

python asv_bench/targets.py          # all of them
python asv_bench/targets.py U1 U4    # some of them
"""

import importlib
import itertools
import pkgutil
import re
import sys

import benchmarks
from benchmarks.duel import best_times

import sqrtfilt as sf


def duels() -> list[tuple[str, type]]:
    """The benchmark classes whose names start with the id of a target."""
    found = []
    for entry in pkgutil.iter_modules(benchmarks.__path__):
        for name, value in vars(importlib.import_module(f"benchmarks.{entry.name}")).items():
            if match := re.match(r"[A-Z]\d+", name):
                found.append((match[0], value))
    return found


def cells(duel: type, case: tuple[object, ...]) -> str:
    benchmark = duel()
    least = benchmark.target(*case)
    try:
        benchmark.setup(*case)
    except NotImplementedError as reason:
        return f"| | | {least} | skipped: {reason}"
    peer, ours = best_times(benchmark.peer, benchmark.ours)
    verdict = "yes" if peer / ours >= least else "NO"
    return f"{peer * 1e6:.2f} | {ours * 1e6:.2f} | {peer / ours:.2f} | {least} | {verdict}"


def main(wanted: list[str]) -> None:
    known = duels()
    if unknown := set(wanted) - {target for target, _ in known}:
        sys.exit(f"no such target: {', '.join(sorted(unknown))}")
    print(sf.build_info(), end="\n\n")
    print("| id | work | case | peer, µs | ours, µs | ratio | target | met |")
    print("|---|---|---|--:|--:|--:|--:|---|")
    for target, duel in known:
        for case in itertools.product(*duel.params) if target in (wanted or [target]) else ():
            label = ", ".join(map(str, case))
            print(f"| {target} | {duel.__doc__} | {label} | {cells(duel, case)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
