"""Counts the random problems that are right, loud and wrong: python tally.py [FIRST] END"""

import collections
import itertools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from problems import PROBLEMS, verdict


def tally(job):
    dtype, kind, seeds = job
    warnings.simplefilter("error")
    counts, wrong = collections.Counter(), []
    for seed in seeds:
        try:
            counts[verdict(kind, seed, dtype)] += 1
        except (AssertionError, ValueError):
            wrong.append(seed)
    return f"{dtype.__name__} {kind}: {dict(counts)}, wrong: {len(wrong)}, with the seeds {wrong}"


if __name__ == "__main__":
    jobs = itertools.product([np.float64, np.float32], PROBLEMS, [range(*map(int, sys.argv[1:]))])
    jobs = [job for job in jobs if job[0] is np.float64 or "multigroup" not in job[1]]
    with ProcessPoolExecutor() as pool:
        for line in pool.map(tally, jobs):
            print(line, flush=True)
