"""Precise point positioning: where a GPS antenna stands, from a day of its ranges.

    python examples/gnss.py                  # a simulated day, with known truth
    python examples/gnss.py ranges.csv       # a real one; see docs/reference/example-files.md

Less a model, and in metres, the two ranges to a satellite in the direction e are

    code  = -e . shift + clock + wet delay + noise
    phase = -e . shift + clock + wet delay + bias + noise

The shift of the antenna is constant. The receiver's clock is new at each epoch, and the zenith
delay is a random walk. A bias lasts for an arc, so it joins the filter when its satellite rises,
and leaves when that sets. Each epoch is screened after its update, and the run is then smoothed.
With matplotlib, the filtered and the smoothed delay are drawn.
"""

import argparse
import sys
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ranges import DELAY_NOISE, Epoch, read_epochs, simulate

import sqrtfilt as sf

FORMS = {"sri": sf.SRIFilter, "src": sf.SRCFilter, "ud": sf.UDFilter}
SHIFT = ["x", "y", "z"]
MOVING = ["clock", "delay"]  # these stand first, where a time update costs least
SHIFT_VARIANCE = BIAS_VARIANCE = 1e4
DELAY, DELAY_VARIANCE = 0.1, 0.25


def observations(epoch: Epoch) -> dict[str, Any]:
    """The arguments of `update`: for each satellite a code and then a phase, as sparse rows."""
    k = len(epoch.arcs)
    shared = np.column_stack([np.ones(k), epoch.wet, -epoch.direction]).repeat(2, axis=0)
    return {
        "H": np.column_stack([shared, np.tile([0, 1], k)]),
        "y": epoch.ranges.ravel(),
        "R": epoch.sigma.ravel() ** 2,
        "columns": np.array([[*MOVING, *SHIFT, arc] for arc in epoch.arcs]).repeat(2, axis=0),
    }


def describe(epoch: Epoch, row: int) -> str:
    return f"the {('code', 'phase')[row % 2]} of {epoch.arcs[row // 2]} at {epoch.seconds:g} s"


def worst(f: Any, seen: dict[str, Any]) -> tuple[int, float]:
    """The row with the largest standardised residual, and that residual."""
    w = np.nan_to_num(f.postfit(**seen).standardized)
    return (row := int(np.abs(w).argmax())), float(w[row])


@dataclass
class Day:
    """A run through the epochs. An observation whose |w| is over `limit` is taken back out."""

    epochs: list[Epoch]
    form: Any = sf.SRIFilter
    limit: float = np.inf
    clock_variance: float = 1e12
    kept: list[dict[str, Any]] = field(default_factory=list)
    rejected: list[tuple[str, float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        variances = [self.clock_variance, DELAY_VARIANCE, *3 * [SHIFT_VARIANCE]]
        self.filter = f = self.form([0, DELAY, 0, 0, 0], variances, names=MOVING + SHIFT)
        self.smoother, self.filtered = sf.Smoother(f), np.empty((len(self.epochs), 2))
        ends = {arc: t for t, epoch in enumerate(self.epochs) for arc in epoch.arcs}
        for t, epoch in enumerate(self.epochs):
            if t > 0:
                before = self.epochs[t - 1]
                f.marginalize([arc for arc in before.arcs if ends[arc] < t])
                wander = DELAY_NOISE * (epoch.seconds - before.seconds)
                f.predict([0, 1], [self.clock_variance, wander], which=MOVING)
            if risen := [arc for arc in epoch.arcs if arc not in f.names]:
                f.insert(f.n, 0.0, BIAS_VARIANCE, names=risen)
            self.observe(epoch)
            self.smoother.mark(t)
            self.filtered[t] = f.x[1], f.std[1]

    def observe(self, epoch: Epoch) -> None:
        f, seen = self.filter, observations(epoch)
        f.update(**seen)
        while abs((found := worst(f, seen))[1]) > self.limit:
            row, w = found
            f.downdate(**{key: value[row] for key, value in seen.items()})
            seen["y"] = np.where(np.arange(len(seen["y"])) == row, np.nan, seen["y"])
            self.rejected.append((describe(epoch, row), w))
        self.kept.append(seen)

    def smooth(self) -> tuple[np.ndarray, tuple[str, float]]:
        """The delays with their deviations, and the worst residual, given the whole day."""
        smoothed, residuals = np.empty_like(self.filtered), []
        for t, g in self.smoother.backward():
            smoothed[t] = g.x[1], g.std[1]
            row, w = worst(g, self.kept[t])
            residuals.append((describe(self.epochs[t], row), w))
        return smoothed, max(residuals, key=lambda residual: abs(residual[1]))


def report(title: str, day: Day) -> np.ndarray:
    """Returns the smoothed delays."""
    f, (smoothed, (culprit, w)) = day.filter, day.smooth()
    print(f"\n{title}")
    for culprit_then, w_then in day.rejected[:10]:
        print(f"  took out {culprit_then}, with w = {w_then:.1f}")
    if len(day.rejected) > 10:
        print(f"  and {len(day.rejected) - 10} more")
    print("  position shift (m)" + "".join(f"{value:12.7f}" for value in f.x[f.index(SHIFT)]))
    print("  std (m)           " + "".join(f"{value:12.7f}" for value in f.std[f.index(SHIFT)]))
    print(f"  chi2 {f.chi2:.4f} from {f.nobs} observations")
    print(f"  largest |w| after smoothing {abs(w):.4f}, for {culprit}")
    then, now = (1000 * np.median(delays[:, 1]) for delays in (day.filtered, smoothed))
    print(f"  median std of the delay {then:.2f} mm filtered, {now:.2f} mm smoothed")
    return smoothed


def draw(figure: Any, day: Day, smoothed: np.ndarray, truth: np.ndarray | None) -> None:
    axes, hours = figure.subplots(), [epoch.seconds / 3600 for epoch in day.epochs]
    for name, delays, colour in ("filtered", day.filtered, "C1"), ("smoothed", smoothed, "C0"):
        delay, band = 1000 * delays[:, 0], 2000 * delays[:, 1]
        axes.plot(hours, delay, color=colour, linewidth=1, label=f"{name} ± 2σ")
        axes.fill_between(hours, delay - band, delay + band, color=colour, alpha=0.2, linewidth=0)
    if truth is not None:
        axes.plot(hours, 1000 * truth, color="black", linewidth=0.6, label="true")
    margin = 5 * band.max()  # the first filtered values are far wider
    axes.set(xlabel="hour", ylabel="wet zenith delay, mm")
    axes.set_ylim(delay.min() - margin / 2, delay.max() + margin / 2)
    axes.legend(frameon=False, ncols=3)


def plot(path: str, *arguments: Any) -> None:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        print("\nfor a plot of the delay, run pip install matplotlib")
        return
    draw(figure := Figure(figsize=(9, 4), layout="constrained"), *arguments)
    figure.savefig(path, dpi=110)
    print(f"\nwrote {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="a CSV file of ranges; by default, simulate")
    parser.add_argument("--form", choices=FORMS, default="sri", help="the filter to use")
    parser.add_argument("--limit", type=float, default=5, help="the largest |w| to keep")
    parser.add_argument("--plot", default="gnss.png", help="the picture to write")
    arguments = parser.parse_args()
    if not arguments.limit > 0:
        parser.error("--limit must be positive")
    sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may not have a name's letters
    try:
        path, form = arguments.file, FORMS[arguments.form]
        epochs, shift, delays = simulate() if path is None else (read_epochs(path), None, None)
        arcs = {arc for epoch in epochs for arc in epoch.arcs}
        print(f"{path or 'A simulated day'}: {len(epochs)} epochs, {len(arcs)} arcs")
        report("With every observation", Day(epochs, form))
        day = Day(epochs, form, arguments.limit)
        smoothed = report(f"Screened at |w| = {arguments.limit:g}", day)
        if shift is not None:
            print("  true shift (m)    " + "".join(f"{value:12.7f}" for value in shift))
        plot(arguments.plot, day, smoothed, delays)
    except (OSError, ValueError, MemoryError, np.linalg.LinAlgError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
