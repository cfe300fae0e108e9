"""Two threads beside one, and the time to import."""

import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
from benchmarks.factors import Changes
from benchmarks.multigroup import sessions, solving, solving_with_std
from benchmarks.platform import many_observations, on_threads
from benchmarks.statespace import batch

from .timing import Table, best_times, duration, race, sized


@race("costs")
def threads() -> Table:
    """Two threads beside one."""
    n, count, wide, series = map(sized, (2000, 500, 3000, 40))
    rows = sessions(count)
    for name, work in (
        (f"`Cholesky.update`, n = {n}, 64 rows", Changes(n, 64).cholesky()),
        (f"{count} sessions", solving(rows)),
        (f"{count} sessions, with every `std`", solving_with_std(rows)),
        (f"`UDFilter.update`, n = {wide}", many_observations(wide)),
        (f"smoothing {series} series", batch(series, 1000)),
    ):
        if not work.check:  # It must give exactly what it gives on one thread.
            work = replace(work, check=partial(np.testing.assert_equal, work.run(work.start())))
        one, two = best_times(on_threads(work, 1), on_threads(work, 2))
        times = {"time on one thread": duration(one), "time on two": duration(two)}
        yield {"work": name, **times, "times as fast": one / two}


@race("costs")
def import_time() -> Table:
    """What importing sqrtfilt adds to importing NumPy."""
    code = "import numpy, time; t = time.time(); import sqrtfilt; print(time.time() - t)"
    runs = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(15)]
    yield {"work": "`import sqrtfilt`, after NumPy", "time": duration(min(runs))}
