import os
from pathlib import Path

# On small matrices and a busy machine, the oracle's threads make it many times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest

import sqrtfilt as sf


def pytest_addoption(parser):
    parser.addoption(
        "--problems", type=int, default=150, help="random problems for each class and precision"
    )


def pytest_report_header():
    return f"sqrtfilt: {sf.build_info()}"


@pytest.fixture
def rng():
    return np.random.default_rng(20150804)


@pytest.fixture(params=[np.float64, np.float32], ids=["f64", "f32"])
def dtype(request):
    return request.param


@pytest.fixture(params=["row", "column"])
def layout(request):
    return request.param


@pytest.fixture(params=[sf.SRIFilter, sf.SRCFilter, sf.UDFilter], ids=["sri", "src", "ud"])
def form(request):
    return request.param


@pytest.fixture(params=[sf.SRCFilter, sf.UDFilter], ids=["src", "ud"])
def covariance_form(request):
    return request.param


@pytest.fixture(scope="session")
def data():
    """Finds a file of reference data, or skips the test."""
    root = Path(os.environ.get("SQRTFILT_DATA") or Path(__file__).parents[2] / "shared" / "data")

    def find(name):
        if not (root / name).exists():
            pytest.skip(f"{name} is not in {root}; set SQRTFILT_DATA to the reference data")
        return root / name

    return find


@pytest.fixture(params=["cholesky", "qr"])
def elimination(request):
    """A method of Multigroup."""
    return request.param
