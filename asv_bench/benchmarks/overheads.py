"""What importing costs, and the scratch of a change to a large triangle."""

import subprocess
import sys
import tracemalloc
from typing import Any, ClassVar

import numpy as np

import sqrtfilt as sf


class ImportTime:
    def track_after_numpy(self) -> float:
        code = "import numpy, time; t = time.time(); import sqrtfilt; print(time.time() - t)"
        runs = [subprocess.check_output([sys.executable, "-c", code]) for _ in range(15)]
        return 1e3 * min(map(float, runs))

    track_after_numpy.unit = "ms"


class ScratchShare:
    """At n = 4000, beside the triangle."""

    param_names: ClassVar[list[str]] = ["work"]
    params: ClassVar[list[list[Any]]] = [["one row", "1000 rows", "shuffle"]]

    def track_peak(self, work: str) -> float:
        rng, c = np.random.default_rng(0), sf.Cholesky.from_factor(99 * np.eye(4000))
        rows, order = rng.normal(size=(1000 if "1000" in work else 1, 4000)), rng.permutation(4000)
        tracemalloc.start()
        c.permute(order) if work == "shuffle" else c.update(rows)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return 100 * peak / c.packed.nbytes

    track_peak.unit = "%"
