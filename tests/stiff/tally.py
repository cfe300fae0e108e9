"""Counts the random problems that are right, loud and wrong: python tally.py COUNT"""

import collections
import itertools
import random
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from problems import PROBLEMS, Draw

import sqrtfilt as sf


def tally(job):
    dtype, kind, count = job
    warnings.simplefilter("error")
    counts, wrong = collections.Counter(), []
    for seed in range(count):
        try:
            PROBLEMS[kind](Draw(random.Random(seed), dtype))
            counts["right"] += 1
        except (sf.AccuracyWarning, np.linalg.LinAlgError):
            counts["loud"] += 1
        except (AssertionError, ValueError):
            wrong.append(seed)
    return f"{dtype.__name__} {kind}: {dict(counts)}, wrong: {len(wrong)}, with the seeds {wrong}"


if __name__ == "__main__":
    jobs = itertools.product([np.float64, np.float32], PROBLEMS, [int(sys.argv[1])])
    jobs = [job for job in jobs if job[0] is np.float64 or "multigroup" not in job[1]]
    with ProcessPoolExecutor() as pool:
        for line in pool.map(tally, jobs):
            print(line, flush=True)
