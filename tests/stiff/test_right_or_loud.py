"""Every class, driven through random calls beside the oracle. Each result is right, or loud."""

import contextlib
import random

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from problems import PROBLEMS, Draw

import sqrtfilt as sf

LOUD = (sf.AccuracyWarning, np.linalg.LinAlgError)


@pytest.mark.parametrize("kind", PROBLEMS)
def test_a_result_is_right_or_loud(kind, dtype, request):
    @settings(
        max_examples=request.config.getoption("problems"),
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(seed=st.integers(0, 2**32))
    def check(seed):
        with contextlib.suppress(*LOUD):
            PROBLEMS[kind](Draw(random.Random(seed), dtype))

    check()


@pytest.mark.parametrize("kind", PROBLEMS)
def test_few_problems_are_loud(kind, request):
    """A bare Cholesky factor tracks no errors, and normal equations warn of chi2."""
    count, right = request.config.getoption("problems"), 0
    for seed in range(count):
        with contextlib.suppress(*LOUD):
            PROBLEMS[kind](Draw(random.Random(seed), np.float64))
            right += 1
    assert right >= {"cholesky": 0.8, "multigroup": 0.85}.get(kind, 0.95) * count
