"""Race sqrtfilt against its peers, check both answers, and print Markdown tables.

python asv_bench/race.py jobs                  # a group of races
python asv_bench/race.py updates --scale 1.07  # one race, at neighbouring sizes
python asv_bench/race.py --list
"""

import argparse
import importlib
import pkgutil
import platform
import re
import sys
import time
from pathlib import Path

import benchmarks  # noqa: F401 (it sets the threads, which must come before NumPy loads)
import races
from races.timing import RACES, Row, figure, settings

import sqrtfilt as sf

GROUPS = ["jobs", "kernels", "costs"]


def machine() -> str:
    cpuinfo, build = Path("/proc/cpuinfo"), sf.build_info()
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    cpu = model[1] if model else platform.machine()
    return f"{cpu}; sqrtfilt {build['version']} with {build['isa']} kernels, {build['compiler']}."


def print_row(row: Row, first: bool) -> None:
    """Text stands to the left, and numbers and times to the right."""
    if first:
        print("|", " | ".join(row), "|")
        right = [isinstance(cell, float) or "time" in head for head, cell in row.items()]
        print("|" + "".join("--:|" if number else "---|" for number in right))
    cells = (figure(cell) if isinstance(cell, float) else cell for cell in row.values())
    print("|", " | ".join(cells), "|", flush=True)


def main() -> None:
    for module in pkgutil.iter_modules(races.__path__):
        importlib.import_module(f"races.{module.name}")
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("names", nargs="*", help=f"races, or the groups {', '.join(GROUPS)}; by default, all")
    add("--list", action="store_true", help="describe the races, and run none")
    add("--scale", type=float, default=settings.scale, help="multiply the sizes by this")
    add("--seconds", type=float, default=settings.seconds, help="the least time spent on a row")
    add("--quick", action="store_true", help="only check the answers, on smaller problems")
    options = parser.parse_args()
    if unknown := set(options.names) - {*RACES, *GROUPS}:
        parser.error(f"no race is named {', '.join(sorted(unknown))}; --list names them")
    if not options.scale > 0:
        parser.error("--scale must be positive")
    vars(settings).update(scale=options.scale, seconds=options.seconds, quick=options.quick)
    wanted = options.names or GROUPS
    chosen = {name: RACES[name] for w in wanted for name in RACES if w in (name, RACES[name][0])}

    if options.list:
        for name, (group, race) in chosen.items():
            print(f"{group:9}{name:18}{race.__doc__.splitlines()[0]}")
        return
    print(machine(), *["This is a quick run, so its times mean little."] * options.quick)
    start = time.perf_counter()
    for name, (_, race) in chosen.items():
        print(f"\n{name}:\n", flush=True)
        try:
            for place, row in enumerate(race()):
                print_row(row, first=place == 0)
        except NotImplementedError as reason:
            print(f"Skipped, because {reason}.")
    print(f"\nThat took {time.perf_counter() - start:.0f} s.", file=sys.stderr)


if __name__ == "__main__":
    main()
