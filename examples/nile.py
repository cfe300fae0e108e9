"""The level of the Nile at Aswan, 1871 to 1970, with its two variances by maximum likelihood.

    pip install statsmodels matplotlib
    python examples/nile.py [nile.png]

The yearly volumes are those of Cobb (1978), as kept in statsmodels, which also brings SciPy for the
search. The level takes a random step of variance Q each year, and is seen through noise of variance
R. Nothing is known of it beforehand.
"""

import argparse
import sys
from typing import Any

import numpy as np

import sqrtfilt as sf


def local_level(R: float, Q: float) -> sf.StateSpace:
    return sf.StateSpace(F=1, H=1, Q=Q, R=R, x0=0, P0=np.inf)


def most_likely(volume: np.ndarray) -> np.ndarray:
    """R and Q. The search is over their logarithms, which keeps them positive."""
    from scipy.optimize import minimize

    found = minimize(
        lambda logs: -local_level(*np.exp(logs)).loglike(volume),
        np.full(2, np.log(np.diff(volume).var() / 3)),
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-12},
    )
    if not found.success:
        raise ValueError(f"the search failed: {found.message}")
    return np.exp(found.x)


def plot(volume: Any, model: sf.StateSpace, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes, year, smoothed = figure.subplots(), volume.index, model.smooth(volume)
    level, std = smoothed.x[:, 0], smoothed.std[:, 0]
    axes.plot(year, volume, ".", color="0.45", label="measured")
    axes.plot(year, model.filter(volume).x, color="C1", linewidth=0.8, label="filtered level")
    axes.plot(year, level, color="C0", label="smoothed level ± 2σ")
    axes.fill_between(year, level - 2 * std, level + 2 * std, color="C0", alpha=0.25, linewidth=0)
    axes.set(title="The Nile at Aswan", xlabel="year", ylabel="volume, 10⁸ m³")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plot", nargs="?", default="nile.png", help="the picture to write")
    path = parser.parse_args().plot
    try:
        from statsmodels.datasets import nile

        volume = nile.load_pandas().data.astype({"year": int}).set_index("year")["volume"]
        R, Q = most_likely(volume.to_numpy())
        plot(volume, model := local_level(R, Q), path)
    except ImportError as error:
        sys.exit(f"error: {error}; run pip install statsmodels matplotlib")
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    print(f"R = {R:.0f}, Q = {Q:.0f}, log-likelihood {model.loglike(volume):.4f}")
    print(f"wrote {path}")


if __name__ == "__main__":
    main()
