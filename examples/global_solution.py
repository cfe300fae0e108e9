"""Station positions from many days of VLBI, each with its own few stations.

    python examples/global_solution.py              # print the result
    python examples/global_solution.py plot.png     # and draw it; needs matplotlib

Each simulated day is a small problem of its own, with a clock and a zenith delay for each of its
stations, and is saved to a file. Any choice of days is then merged over the names of the stations.
Delays say nothing of where the whole network is, so an exact condition holds its mean shift at 0.
On one day a station stood out of place. The residuals show which, and that day is left out.
"""

import argparse
import itertools
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import sqrtfilt as sf

STATIONS = np.array([f"STATION{k:02}" for k in range(1, 17)])
DAYS = np.datetime64("2024-01-01") + np.timedelta64(7, "D") * np.arange(52)
BAD_DAY = DAYS[30]
SIGMA, WANDER = 0.01, 0.015  # m: the noise of a delay, and the change of a spline in three hours
KNOTS = np.arange(0, 25, 3)


def coordinates(stations: Iterable[str]) -> list[str]:
    return [f"{station}.{axis}" for station in stations for axis in "xyz"]


def true_shifts() -> np.ndarray:
    shifts = np.random.default_rng(0).normal(0, 0.02, (len(STATIONS), 3))
    return shifts - shifts.mean(axis=0)


def observe(day: np.datetime64) -> dict[str, Any]:
    """A day on six stations, as the arguments of `add`."""
    rng = np.random.default_rng(day.astype(int))
    seen = rng.choice(len(STATIONS), 6, replace=False)
    shifts = true_shifts()[seen]
    shifts[0] += 0.015 * (day == BAD_DAY)

    # Every pair of stations sees each of 96 quasars, in the directions k.
    pairs = np.array([np.eye(6)[j] - np.eye(6)[i] for i, j in itertools.combinations(range(6), 2)])
    signs, hour = np.tile(pairs, (96, 1)), np.arange(0, 24, 0.25).repeat(len(pairs))
    k = rng.normal(size=(96, 3)).repeat(len(pairs), axis=0)
    k /= np.linalg.norm(k, axis=1, keepdims=True)
    wet = 1 / rng.uniform(0.15, 1, (96, 6)).repeat(len(pairs), axis=0)
    A_global = -(signs[:, :, None] * k[:, None, :]).reshape(len(hour), -1)
    splines = np.hstack([signs[:, 1:], signs * wet])  # the first station's clock is the reference

    segment, w0, w1 = sf.linear_spline(hour, KNOTS)
    walk = rng.normal(0, 1, 11) + rng.normal(0, WANDER, (len(KNOTS), 11)).cumsum(axis=0)
    values = w0[:, None] * walk[segment] + w1[:, None] * walk[segment + 1]
    y = A_global @ shifts.ravel() + (splines * values).sum(axis=1) + rng.normal(0, SIGMA, len(hour))
    return {
        "y": y,
        "A_global": A_global,
        "columns": coordinates(STATIONS[seen]),
        "A_segment": w0[:, None] * splines,
        "A_next": w1[:, None] * splines,
        "segment": segment,
        "step_variance": WANDER**2,
        "weights": SIGMA**-2,
        "group": day,
    }


def combine(files: Iterable[Path]) -> sf.MultigroupFit:
    problem = sf.Multigroup()
    for file in files:
        problem.merge(sf.load(file))
    no_net_translation = np.tile(np.eye(3), len(STATIONS))
    problem.add(
        np.zeros(3), A_global=no_net_translation, columns=coordinates(STATIONS), weights=np.inf
    )
    return problem.solve()


def solve() -> tuple[np.ndarray, sf.MultigroupFit, sf.MultigroupFit]:
    """The RMS of each day's standardised residuals; the fit to all days; and that to the rest."""
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{day}.npz" for day in DAYS]
        for day, file in zip(DAYS, files, strict=True):
            problem = sf.Multigroup()
            problem.add(**observe(day))
            sf.save(file, problem)
        first = combine(files)
        rms = (
            np.array([np.mean(first.postfit(**observe(d)).standardized ** 2) for d in DAYS]) ** 0.5
        )
        del files[rms.argmax()]
        return rms, first, combine(files)


def errors(fit: sf.MultigroupFit) -> np.ndarray:
    """Of the coordinates, in their standard deviations."""
    places = [fit.names.index(name) for name in coordinates(STATIONS)]
    return (fit.x[places] - true_shifts().ravel()) / fit.std[places]


def draw(figure: Any, rms: np.ndarray, first: sf.MultigroupFit, second: sf.MultigroupFit) -> None:
    days, stations = figure.subplots(1, 2)
    days.plot(np.arange(len(DAYS)) + 1, rms, ".")
    days.plot(rms.argmax() + 1, rms.max(), "o", color="C3")
    days.annotate("left out", (rms.argmax() + 3, rms.max()), va="center")
    days.set(xlabel="week", ylabel="RMS of the standardised residuals")
    stations.plot(errors(first), "x", color="C3", label="all days")
    stations.plot(errors(second), ".", color="C0", label="without that day")
    stations.set(xlabel="coordinate", ylabel="error / standard deviation")
    stations.legend(frameon=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plot", nargs="?", help="the picture to write")
    path = parser.parse_args().plot
    rms, first, second = solve()
    print(f"{len(DAYS)} days, {len(first.names)} coordinates, {len(first.x)} parameters in all")
    print(f"{DAYS[rms.argmax()]} fits worst: RMS {rms.max():.2f}, median {np.median(rms):.2f}")
    for label, fit in ("with it", first), ("without it", second):
        worst = abs(errors(fit)).max()
        print(f"{label}: variance factor {fit.variance_factor:.3f}, worst error {worst:.1f} sigma")
    if path is None:
        return
    try:
        from matplotlib.figure import Figure

        draw(figure := Figure(figsize=(10, 3.6), layout="constrained"), rms, first, second)
        figure.savefig(path, dpi=110)
    except ImportError as error:
        sys.exit(f"error: {error}; run pip install matplotlib")
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    print(f"wrote {path}")


if __name__ == "__main__":
    main()
