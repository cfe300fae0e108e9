"""Station positions from a day of VLBI delays, by sequential least squares.

    python examples/network.py               # a simulated day, with known truth
    python examples/network.py delays.csv    # real delays; docs/network.md has the columns

Two radio telescopes record the same quasar, and the difference in arrival time is measured. Less
a model, and in metres, that delay is

    -k . (shift2 - shift1) + (clock2 - clock1) + wet2 zenith2 - wet1 zenith1 + noise

where k points to the quasar. The delays stream into a filter an hour at a time; then those that
fit badly are taken back out, with no need to process the others again. The same factor then
gives the solution of another model, in which the zenith delays are not estimated.
"""

import argparse
import sys
import time

import numpy as np
from vlbi import WANDER, Delays, read_delays, simulate

import sqrtfilt as sf

OUTLIER_SIGMAS = 4
# How far a zenith delay may be from zero at the start, before it wanders.
ZENITH_SIGMA = 0.2


class Model:
    """The parameters of a network, and how the delays depend on them.

    Each station has a zenith delay. All but the reference also have a shift and a clock. Zenith
    delays and clocks are linear between hourly knots, and a clock has a drift and a curvature too.
    """

    def __init__(self, delays: Delays, reference: str) -> None:
        self.stations = delays.stations
        self.free = [station for station in self.stations if station != reference]
        self.knots = np.arange(np.floor(delays.hour.min()), np.floor(delays.hour.max()) + 2)
        self.splines = [f"{station} clock" for station in self.free]
        self.splines += [f"{station} zenith" for station in self.stations]
        terms = ("x", "y", "z", "drift", "curvature")
        # A row costs little before its first non-zero entry, so the knots come first, in order.
        self.names = [f"{spline} {knot:g}" for knot in self.knots for spline in self.splines]
        self.names += [f"{station} {term}" for station in self.free for term in terms]
        self.column = {name: i for i, name in enumerate(self.names)}

    def design(self, delays: Delays) -> np.ndarray:
        """H, with one row for each delay."""
        H = np.zeros((len(delays), len(self.names)))
        elapsed = delays.hour - self.knots[0]
        interval, fraction = elapsed.astype(int), elapsed % 1
        tau = 2 * elapsed / (len(self.knots) - 1) - 1

        def add_spline(spline: str, rows: np.ndarray, partial: np.ndarray | int) -> None:
            left = self.splines.index(spline) + interval[rows] * len(self.splines)
            H[rows, left] = partial * (1 - fraction[rows])
            H[rows, left + len(self.splines)] = partial * fraction[rows]

        for end, sign in enumerate((-1, 1)):
            for station in self.stations:
                rows = np.flatnonzero(delays.ends[:, end] == station)
                add_spline(f"{station} zenith", rows, sign * delays.wet[rows, end])
                if station in self.free:
                    add_spline(f"{station} clock", rows, sign)
                    first = self.column[f"{station} x"]
                    partials = np.column_stack([-delays.k[rows], tau[rows], tau[rows] ** 2])
                    H[rows, first : first + 5] = sign * partials
        return H

    def steps(self) -> np.ndarray:
        """Rows for the differences between neighbouring knots, which are observed to be zero."""
        shape = (len(self.knots) - 1) * len(self.splines), len(self.names)
        return np.eye(*shape, k=len(self.splines)) - np.eye(*shape)

    def shift(self, station: str) -> list[int]:
        return [self.column[f"{station} {axis}"] for axis in "xyz"]

    def zenith(self, station: str) -> list[int]:
        return [self.column[f"{station} zenith {knot:g}"] for knot in self.knots]


class Solution:
    """The fit to all the delays, and then to all but the outliers."""

    def __init__(self, model: Model, delays: Delays) -> None:
        H, y, variance = model.design(delays), delays.residual, delays.sigma**2
        steps = model.steps()
        start = time.perf_counter()

        self.filter = f = sf.SRIFilter.empty(len(model.names), names=model.names)
        f.update(steps, np.zeros(len(steps)), WANDER**2)
        for knot in model.knots:
            now = np.floor(delays.hour) == knot
            f.update(H[now], y[now], variance[now])
        self.first_chi2 = f.chi2

        self.outliers = np.abs(y - H @ f.x) > OUTLIER_SIGMAS * delays.sigma
        f.downdate(H[self.outliers], y[self.outliers], variance[self.outliers])
        self.x, self.std = f.x, f.std
        self.seconds = time.perf_counter() - start

        kept = ~self.outliers & ~np.isnan(y)
        self.rms = np.sqrt(np.average((y - H @ self.x)[kept] ** 2, weights=1 / variance[kept]))


class ReducedSolution:
    """The fit with every zenith delay held at zero, and what their true values may do to it.

    Each array has a row for each parameter of the model, which is zero for a zenith delay.
    """

    def __init__(self, model: Model, f: sf.SRIFilter) -> None:
        zenith = [index for station in model.stations for index in model.zenith(station)]
        hours = np.arange(len(model.knots))
        walk = ZENITH_SIGMA**2 + WANDER**2 * np.minimum.outer(hours, hours)
        start = time.perf_counter()

        c = f.consider(zenith, P=np.kron(np.eye(len(model.stations)), walk), values=0.0)
        # A delay that is off by the same amount all day moves every knot of its station.
        by_station = c.sensitivity.reshape(len(c.x), len(model.stations), -1).sum(axis=2)
        columns = [c.x, np.sqrt(c.P.diagonal()), np.sqrt(c.P_consider.diagonal()), by_station]
        self.seconds = time.perf_counter() - start

        table = np.zeros((f.n, 3 + len(model.stations)))
        table[np.delete(np.arange(f.n), zenith)] = np.column_stack(columns)
        self.x, self.std, self.consider_std = table[:, :3].T
        self.sensitivity = dict(zip(model.stations, table[:, 3:].T, strict=True))


def millimetres(values: np.ndarray, width: int) -> str:
    return "".join(f"{1000 * value:{width}.2f}" for value in values)


def report(model: Model, delays: Delays, fit: Solution, truth: dict[str, np.ndarray]) -> None:
    f = fit.filter
    missing = np.isnan(delays.residual).sum()
    print(f"{len(delays) - missing} delays, {len(model.stations)} stations, {f.n} parameters")
    if missing:
        print(f"{missing} more have no residual_m, and are skipped")
    print(f"chi2 {fit.first_chi2:.5f} with all the delays")
    print(f"chi2 {f.chi2:.5f} without the {fit.outliers.sum()} beyond {OUTLIER_SIGMAS} sigma")
    print(f"{f.nobs - f.n} degrees of freedom, weighted RMS {1000 * fit.rms:.2f} mm")
    print(f"log det P {f.logdet:.5f}\n")
    print(f"{'station':10}{'shift x, y, z (mm)':>27}{'std (mm)':>21}", end="")
    print(f"{'true shift (mm)':>27}" if truth else "")
    for station in model.free:
        which = model.shift(station)
        line = f"{station:10}{millimetres(fit.x[which], 9)}{millimetres(fit.std[which], 7)}"
        print(line + (millimetres(truth[station], 9) if truth else ""))
    print(f"\nsolved in {1000 * fit.seconds:.0f} ms with the {sf.build_info()['isa']} kernels")


def report_reduced(model: Model, fit: ReducedSolution) -> None:
    print("\nWith the zenith delays held at zero, and not estimated")
    print(
        f"{'':10}{'shift x, y, z (mm)':>27}{'formal std (mm)':>21}{'consider std (mm)':>27}", end=""
    )
    print(f"{'sensitivity':>21}")
    for station in model.free:
        which = model.shift(station)
        print(
            f"  {station:8}{millimetres(fit.x[which], 9)}{millimetres(fit.std[which], 7)}"
            + millimetres(fit.consider_std[which], 9)
            + "".join(f"{value:7.2f}" for value in fit.sensitivity[station][which])
        )
    size, step = 1000 * ZENITH_SIGMA, 1000 * WANDER
    print(f"\nconsider std: for zenith delays of {size:g} mm that wander by {step:g} mm an hour")
    print("sensitivity: mm of shift for each mm assumed for that station's zenith delay")
    print(f"found from the same factor in {1000 * fit.seconds:.0f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="a CSV file of delays; by default, simulate")
    parser.add_argument("--reference", help="the station held fixed; by default WETTZELL, if there")
    arguments = parser.parse_args()
    try:
        delays, truth = simulate() if arguments.file is None else (read_delays(arguments.file), {})
        stations = delays.stations
        reference = arguments.reference or ("WETTZELL" if "WETTZELL" in stations else stations[0])
        if reference not in stations:
            raise ValueError(f"there is no station {reference}, only {', '.join(stations)}")
        model = Model(delays, reference)
        fit = Solution(model, delays)
        reduced = ReducedSolution(model, fit.filter)
    except (OSError, ValueError, MemoryError, np.linalg.LinAlgError) as error:
        sys.exit(f"error: {error}")
    print(f"{arguments.file or 'A simulated day'}, with {reference} held fixed")
    report(model, delays, fit, {name: shift - truth[reference] for name, shift in truth.items()})
    report_reduced(model, reduced)


if __name__ == "__main__":
    main()
