"""The time and peak memory of sqrtfilt's public calls, for asv.

Each module defines the workloads of one job, which the races use too, and then its benchmarks.
"""

import os

# Everything runs on one thread unless it asks for more. Libraries read these when they load.
# Only OMP_THREAD_LIMIT holds back a library that asks OpenMP for a number of threads itself.
for library in "OMP", "OPENBLAS", "NUMBA", "RAYON", "SQRTFILT":
    os.environ[f"{library}_NUM_THREADS"] = "1"
os.environ.update(OMP_THREAD_LIMIT="1", POLARS_MAX_THREADS="1")
