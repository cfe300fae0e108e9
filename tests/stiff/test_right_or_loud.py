"""Every class, driven through random calls beside the oracle. Each result is right, or loud."""

import contextlib
import random

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from problems import LOUD, PROBLEMS, Draw
from smoothed_run import smoothed


@pytest.mark.parametrize("kind", PROBLEMS)
def test_a_result_is_right_or_loud(kind, dtype, request):
    count, right, tried = request.config.getoption("problems"), set(), set()

    @settings(
        max_examples=count,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(seed=st.integers(0, count - 1))  # so that every run has the same problems
    def check(seed):
        tried.add(seed)
        with contextlib.suppress(*LOUD):
            PROBLEMS[kind](Draw(random.Random(seed), dtype))
            right.add(seed)

    check()
    # A bare Cholesky factor tracks no errors, and normal equations warn of chi2. A smoother warns
    # where it must find a tiny old state as the difference of huge new ones.
    lower = {"cholesky": 0.85, "multigroup": 0.8, "multigroup_exact": 0.85, "coupled": 0.75}
    share = lower.get(kind, 0.85 if "smoothed" in kind or "thin" in kind else 0.95)
    assert len(right) >= share * len(tried) - 2 * len(tried) ** 0.5 * (1 - share) ** 0.5


@pytest.mark.parametrize("seed", range(40))
def test_a_smoother_is_right_where_variances_are_ordinary_zero_or_infinite(form, dtype, seed):
    draw = Draw(random.Random(seed), dtype)
    draw.levels = [0.3, 4.0]
    smoothed(draw, form, most=9, steps=14)


# Each of these is the only one of its kind among many thousands.
RARE = {
    np.float64: {
        "sri": [25534],
        "src": [56050],
        "coupled": [3125, 9585, 202865, 302318, 315543, 402458, 403209],
        "generic": [7248],
        "statespace": [61859, 74720, 93371, 404255, 404376, 405799],
        "graded": [401126],
        "panel": [812, 4092],
        "bank": [5047, 22007, 26094, 32916, 36581, 40417, 42096, 48183, 50840],
        "smoothed_sri": [2257],
        "smoothed_src": [11263],
        "multigroup": [3728, 26242, 35171, 36181, 42042, 61236, 66086, 68103],
    },
    np.float32: {
        "sri": [11256],
        "src": [1863, 10793],
        "ud": [6617],
        "bank": [721],
        "smoothed_sri": [401823],
        "statespace": [1455, 6476, 12492],
    },
}


@pytest.mark.parametrize(
    "precision, kind, seed",
    [(dtype, kind, seed) for dtype in RARE for kind in RARE[dtype] for seed in RARE[dtype][kind]],
)
def test_a_rare_problem_is_right_or_loud(precision, kind, seed):
    with contextlib.suppress(*LOUD):
        PROBLEMS[kind](Draw(random.Random(seed), precision))
