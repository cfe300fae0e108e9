"""Station positions from a day of VLBI delays, by sequential least squares.

    python examples/network.py               # a simulated day, with known truth
    python examples/network.py delays.csv    # real delays; see docs/reference/example-files.md

Two radio telescopes record the same quasar, and the difference in arrival time is measured. Less
a model, and in metres, that delay is

    -k . (shift2 - shift1) + (clock2 - clock1) + wet2 zenith2 - wet1 zenith1 + noise

where k points to the quasar. The delays stream into a filter an hour at a time; then those that
fit badly are taken back out, with no need to process the others again. The same factor then
gives the solution of another model, in which the zenith delays are not estimated. As a check, the
first problem is also solved by multigroup elimination, which never forms the whole triangle.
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

    def partials(self, delays: Delays) -> tuple[np.ndarray, np.ndarray]:
        """How each delay changes with the value of each spline, and with each constant."""
        tau = 2 * (delays.hour - self.knots[0]) / (len(self.knots) - 1) - 1
        at = delays.ends[:, :, None] == np.array(self.stations)
        signs = np.array([-1, 1])[:, None] * at
        zenith = (signs * delays.wet[:, :, None]).sum(axis=1)
        clock = signs.sum(axis=1)[:, np.isin(self.stations, self.free)]
        terms = np.column_stack([-delays.k, tau, tau**2])
        constants = (clock[:, :, None] * terms[:, None, :]).reshape(len(delays), -1)
        return np.hstack([clock, zenith]), constants

    def design(self, delays: Delays) -> np.ndarray:
        """H, with one row for each delay."""
        splines, constants = self.partials(delays)
        segment, w0, w1 = sf.linear_spline(delays.hour, self.knots)
        rows, knots = np.arange(len(delays)), np.zeros((len(delays), len(self.knots)))
        knots[rows, segment], knots[rows, segment + 1] = w0, w1
        by_knot = knots[:, :, None] * splines[:, None, :]
        return np.hstack([by_knot.reshape(len(delays), -1), constants])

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


class MultigroupSolution:
    """The same fit as a chain of segments (B3D), with its results in the order of the model."""

    def __init__(self, model: Model, delays: Delays, outliers: np.ndarray, method: str) -> None:
        splines, constants = model.partials(delays)
        start = time.perf_counter()

        segment, w0, w1 = sf.linear_spline(delays.hour, model.knots)
        self.fit = fit = sf.multigroup_lstsq(
            np.where(outliers, np.nan, delays.residual),
            A_global=constants,
            A_segment=w0[:, None] * splines,
            A_next=w1[:, None] * splines,
            segment=segment,
            n_segments=len(model.knots),
            step_variance=WANDER**2,
            weights=delays.sigma**-2,
            method=method,
        )
        order = np.append(fit.segment_index(), fit.global_index)
        self.x, self.std = fit.x[order], fit.std[order]
        self.seconds = time.perf_counter() - start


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


def report_multigroup(fit: Solution, other: MultigroupSolution) -> None:
    apart = np.abs((other.x - fit.x) / fit.std).max()
    print(f"\nBy multigroup elimination, in {1000 * other.seconds:.0f} ms")
    print(f"chi2 {other.fit.chi2:.5f}, log det P {other.fit.logdet:.5f}")
    print(f"the estimates differ by at most {apart:.1e} sigma", end=", ")
    print(f"and their std by a share of {np.abs(other.std / fit.std - 1).max():.1e}")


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
    sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may not have a name's letters
    try:
        delays, truth = simulate() if arguments.file is None else (read_delays(arguments.file), {})
        stations = delays.stations
        reference = arguments.reference or ("WETTZELL" if "WETTZELL" in stations else stations[0])
        if reference not in stations:
            raise ValueError(f"there is no station {reference}, only {', '.join(stations)}")
        model = Model(delays, reference)
        fit = Solution(model, delays)
        # Clocks that are kilometres off would leave normal equations few digits of chi2.
        other = MultigroupSolution(model, delays, fit.outliers, method="qr")
        reduced = ReducedSolution(model, fit.filter)
    except (OSError, ValueError, MemoryError, np.linalg.LinAlgError) as error:
        sys.exit(f"error: {error}")
    print(f"{arguments.file or 'A simulated day'}, with {reference} held fixed")
    report(model, delays, fit, {name: shift - truth[reference] for name, shift in truth.items()})
    report_multigroup(fit, other)
    report_reduced(model, reduced)


if __name__ == "__main__":
    main()
