"""The trend and the seasonal cycle of carbon dioxide at Mauna Loa, 1958 to 2001.

    pip install statsmodels matplotlib
    python examples/co2.py [co2.png]

The weekly means are by C. D. Keeling and T. P. Whorf (Scripps Institution of Oceanography), as kept
in statsmodels. The trend is a linear spline with a knot every three months, and the cycle is three
harmonics whose sizes change steadily. That is a B3D problem: each knot is a segment, and the cycle
is global.
"""

import argparse
import sys

import numpy as np

import sqrtfilt as sf

HARMONICS = 3
KNOTS_A_YEAR = 4
NOISE = 0.35  # ppm, in one week's mean
STEP = 1.0  # ppm, from one knot to the next: loose, but it bridges the gaps
MIDDLE = 1980


def cycle_design(year: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi * year[:, None] * np.arange(1, HARMONICS + 1)
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    return np.hstack([waves, waves * (year[:, None] - MIDDLE)])


class Curves:
    """The fit, and functions of it with their standard deviations."""

    def __init__(self, year: np.ndarray, ppm: np.ndarray) -> None:
        first, last = np.floor(year[0] * KNOTS_A_YEAR), np.ceil(year[-1] * KNOTS_A_YEAR)
        self.knots = np.arange(first, last + 1) / KNOTS_A_YEAR
        segment, w0, w1 = sf.linear_spline(year, self.knots)
        self.fit = sf.multigroup_lstsq(
            ppm,  # NaN in the weeks with no measurement
            A_global=cycle_design(year),
            A_segment=w0,
            A_next=w1,
            segment=segment,
            n_segments=len(self.knots),
            weights=NOISE**-2,
            step_variance=STEP**2,
            method="qr",
        )

    def combined(self, index: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of weights, their sum over the parameters at `index`, and its std."""
        blocks = self.fit.covariance(index)
        variance = np.einsum("...i,...ij,...j", weights, blocks, weights)
        return (weights * self.fit.x[index]).sum(axis=-1), np.sqrt(variance)

    def trend(self, year: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        segment, w0, w1 = sf.linear_spline(year, self.knots)
        knot = self.fit.segment_index()[:, 0]
        return self.combined(np.c_[knot[segment], knot[segment + 1]], np.c_[w0, w1])

    def growth(self) -> tuple[np.ndarray, np.ndarray]:
        """The rise over the year that starts at each knot."""
        knot = self.fit.segment_index()[:, 0]
        return self.combined(np.c_[knot[:-KNOTS_A_YEAR], knot[KNOTS_A_YEAR:]], np.array([-1, 1]))

    def cycle(self, year: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.combined(self.fit.global_index, cycle_design(year))


def plot(year: np.ndarray, ppm: np.ndarray, curves: Curves, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 7.5), layout="constrained")
    axes = figure.subplot_mosaic([["all", "gap"], ["growth", "cycle"]], width_ratios=[2, 1])

    def band(name: str, x: np.ndarray, curve: tuple[np.ndarray, np.ndarray], label: str) -> None:
        value, std = curve
        (line,) = axes[name].plot(x, value, linewidth=1.2, label=label)
        axes[name].fill_between(
            x, value - 2 * std, value + 2 * std, color=line.get_color(), alpha=0.25, linewidth=0
        )

    for name, shown in (("all", year > 0), ("gap", np.abs(year - 1964.25) < 1.25)):
        axes[name].plot(year[shown], ppm[shown], ".", color="0.55", markersize=2, label="weekly")
        band(name, year[shown], curves.trend(year[shown]), "trend ± 2σ")
    band("growth", curves.knots[:-KNOTS_A_YEAR] + 0.5, curves.growth(), "rise in a year ± 2σ")
    share = np.linspace(0, 1, 100)
    for start in (1960, 2000):
        band("cycle", 12 * share, curves.cycle(start + share), f"{start} ± 2σ")

    axes["all"].set(title="Carbon dioxide at Mauna Loa", xlabel="year", ylabel="ppm")
    axes["gap"].set(title="Across the gap of 1964", xlabel="year", xticks=[1963, 1964, 1965])
    axes["growth"].set(title="Growth of the trend", xlabel="year", ylabel="ppm a year")
    axes["cycle"].set(title="Seasonal cycle", xlabel="months into the year", ylabel="ppm")
    for name in ("all", "growth", "cycle"):
        axes[name].legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plot", nargs="?", default="co2.png", help="the picture to write")
    path = parser.parse_args().plot
    try:
        from statsmodels.datasets import co2

        series = co2.load_pandas().data["co2"]
        day, days = series.index.day_of_year - 0.5, 365 + series.index.is_leap_year
        year, ppm = np.asarray(series.index.year + day / days), series.to_numpy()
        curves = Curves(year, ppm)
        plot(year, ppm, curves, path)
    except ImportError as error:
        sys.exit(f"error: {error}; run pip install statsmodels matplotlib")
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")

    fit = curves.fit
    print(f"{np.isfinite(ppm).sum()} weeks, {len(fit.x)} parameters")
    print(f"chi2 per degree of freedom {fit.variance_factor:.3f}")
    starts = np.array([1960.0, 1980, 2000])
    for start, value, std in zip(starts, *curves.trend(starts), strict=True):
        swing = np.ptp(curves.cycle(start + np.linspace(0, 1, 365))[0])
        print(f"{start:.0f}: trend {value:.2f} +- {std:.2f} ppm, seasonal swing {swing:.2f} ppm")
    print(f"wrote {path}")


if __name__ == "__main__":
    main()
