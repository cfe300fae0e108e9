"""Each benchmark times sqrtfilt beside a peer, checks both answers, and tracks the ratio."""

import os

# One thread on both sides, unless a benchmark says otherwise. Libraries read these when they load.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", SQRTFILT_NUM_THREADS="1")
