"""NIST's Statistical Reference Datasets for linear least squares."""

import re

import numpy as np
import pytest

import sqrtfilt as sf

# The correct digits required in the worst coefficient.
DIGITS = {
    "Norris": 11.5,
    "Pontius": 11.5,
    "NoInt1": 14,
    "NoInt2": 14,
    "Filip": 6.5,
    "Longley": 10.3,
    "Wampler1": 8.5,
    "Wampler2": 12,
    "Wampler3": 8.7,
    "Wampler4": 7,
    "Wampler5": 5,
}


def read(path):
    """H, y, and the certified coefficients with their standard errors."""
    certified = np.array(re.findall(r"^ +B(\d+) +(\S+) +(\S+)", path.read_text(), re.M), float)
    y, *predictors = np.loadtxt(path, skiprows=60).T
    if len(predictors) == 1:
        return predictors[0][:, None] ** certified[:, 0], y, *certified[:, 1:].T
    return np.column_stack([np.ones_like(y), *predictors]), y, *certified[:, 1:].T


@pytest.mark.parametrize("name", DIGITS)
@pytest.mark.parametrize("by_row", [True, False], ids=["by row", "by block"])
def test_certified_values(data, name, by_row):
    H, y, x, stderr = read(data(f"nist_strd/{name}.dat"))
    f = sf.SRIFilter.empty(len(x))
    for rows in zip(H, y, strict=True) if by_row else [(H, y)]:
        f.update(*rows)
    assert f.rank == len(x)
    assert np.abs(f.x / x - 1).max() <= 10 ** -DIGITS[name]
    scaled = f.std * np.sqrt(f.chi2 / (f.nobs - f.n))
    np.testing.assert_allclose(scaled, stderr, rtol=1e-6, atol=0 if stderr.any() else 1e-8)
