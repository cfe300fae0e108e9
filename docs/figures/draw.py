"""Draw the pictures of the guides: python docs/figures/draw.py

It needs matplotlib and statsmodels. The data come from running the guides' own examples, so that a
picture shows what its page computes. examples/sarima.py draws sarima.png.
"""

import doctest
import importlib
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

HERE = Path(__file__).parent
BLOCKS = {"segment": "C0", "local": "C1", "global": "C2", "coupling": "0.75"}


def run_guide(page: str) -> dict[str, Any]:
    """The variables that the examples of a guide leave behind."""
    text = (HERE.parent / "guides" / page).read_text("utf-8")
    names: dict[str, Any] = {}
    for block in re.findall(r"```pycon\n(.*?)```", text, re.DOTALL):
        for example in doctest.DocTestParser().get_examples(block):
            exec(example.source, names)
    return names


def example_named(name: str) -> Any:
    sys.path.insert(0, str(HERE.parents[1] / "examples"))
    return importlib.import_module(name)


def tracking(figure: Figure) -> None:
    guide = run_guide("filtering.md")
    truth, track, spread = (np.array(guide[name])[:, :2] for name in ("truth", "track", "spread"))
    distance, bearing = guide["echoes"].T
    echoes = distance * np.array([np.sin(bearing), np.cos(bearing)])
    plan, errors = figure.subplots(1, 2, width_ratios=[3, 2])
    plan.plot(*echoes, ".", color="0.6", markersize=3, label="echoes")
    plan.plot(*echoes[:, guide["rejected"]], "x", color="C3", label="rejected")
    plan.plot(*truth.T, "--", color="black", linewidth=0.8, label="true track")
    plan.plot(*track.T, color="C0", linewidth=1.2, label="estimate")
    plan.set(xlabel="east, m", ylabel="north, m")
    plan.legend(frameon=False)
    off = np.flatnonzero(np.isnan(distance))
    errors.axvspan(off[0], off[-1], color="0.92", label="radar off")
    errors.plot(np.hypot(*(track - truth).T), color="C0", linewidth=1, label="actual")
    errors.plot(np.hypot(*spread.T), color="C1", label="expected")
    errors.set(xlabel="time, s", ylabel="position error, m", ylim=0)
    errors.legend(frameon=False, loc="upper left")


def nile(figure: Figure) -> None:
    guide = run_guide("series.md")
    volume, smoothed = guide["volume"], guide["smoothed"]
    axes, year, level, std = figure.subplots(), volume.index, smoothed.x[:, 0], smoothed.std[:, 0]
    axes.plot(year, volume, ".", color="0.5", label="measured")
    axes.plot(year, guide["model"].filter(volume).x, color="C1", linewidth=1, label="filtered")
    axes.plot(year, level, color="C0", label="smoothed ± 2σ")
    axes.fill_between(year, level - 2 * std, level + 2 * std, color="C0", alpha=0.2, linewidth=0)
    axes.set(xlabel="year", ylabel="volume, 10⁸ m³")
    axes.legend(frameon=False, ncols=3)


def gnss(figure: Figure) -> None:
    example = example_named("gnss")
    epochs, _, delays = example.simulate()
    day = example.Day(epochs, limit=5)
    example.draw(figure, day, day.smooth()[0], delays)


def targets(figure: Figure) -> None:
    example = example_named("targets")
    run, tracker = example.simulate(), example.Tracker()
    for _, detections in run:
        tracker.step(detections)
    example.draw(figure, run, tracker)


def global_solution(figure: Figure) -> None:
    example = example_named("global_solution")
    example.draw(figure, *example.solve())


def rolling(figure: Figure) -> None:
    guide, axes = run_guide("recursive.md"), figure.subplots()
    slope, band = guide["rolling"].x[:, 1], 2 * guide["rolling"].stderr[:, 1]
    axes.plot(guide["slope"], "--", color="black", linewidth=0.8, label="true slope")
    axes.plot(slope, color="C0", label="window=60, ± 2 standard errors")
    axes.fill_between(range(len(slope)), slope - band, slope + band, alpha=0.2, linewidth=0)
    axes.plot(guide["fading"].x[:, 1], color="C1", linewidth=1, label="forgetting=0.97")
    axes.plot(guide["growing"].x[:, 1], color="C2", linewidth=1, label="all rows so far")
    axes.set(xlabel="row", ylabel="slope", ylim=(0.6, 2.4))
    axes.legend(frameon=False, loc="upper left")


def normal_matrix(groups: int, segments: int, local: bool, chained: bool) -> np.ndarray:
    """For each block, 0 if it is zero, and otherwise its place in BLOCKS, counted from 1."""
    kinds = groups * ([1] * segments + [2] * local) + [3]
    matrix, size = np.zeros((len(kinds), len(kinds))), segments + local
    for start in range(0, groups * size, size):
        for segment in range(max(segments - chained, 1)):
            touched = [start + segment, start + segment + chained, -1] + [start + segments] * local
            matrix[np.ix_(touched, touched)] = 4
    np.fill_diagonal(matrix, kinds)
    return matrix


def shapes(figure: Figure) -> None:
    matrices = {
        "B1D": normal_matrix(groups=8, segments=0, local=True, chained=False),
        "B1B1D": normal_matrix(groups=2, segments=4, local=True, chained=False),
        "B3D": normal_matrix(groups=1, segments=8, local=False, chained=True),
        "B1B3D": normal_matrix(groups=2, segments=4, local=True, chained=True),
    }
    colours = ListedColormap(["white", *BLOCKS.values()])
    for axes, (name, matrix) in zip(figure.subplots(1, 4), matrices.items(), strict=True):
        axes.pcolormesh(matrix, cmap=colours, vmin=0, vmax=4, edgecolors="white", linewidth=0.5)
        axes.set(title=name, aspect="equal", xticks=[], yticks=[], ylim=(len(matrix), 0))
    legend = [Patch(color=colour, label=name) for name, colour in BLOCKS.items()]
    figure.legend(handles=legend, loc="outside lower center", ncols=4, frameon=False)


def main() -> None:
    for draw, height in [
        (tracking, 3.3),
        (nile, 3.3),
        (gnss, 3.3),
        (targets, 3.3),
        (global_solution, 3.0),
        (rolling, 3.3),
        (shapes, 2.6),
    ]:
        figure, path = Figure((8, height), layout="constrained"), HERE / f"{draw.__name__}.png"
        draw(figure)
        figure.savefig(path, dpi=100)
        # A palette makes the file a third of the size. Pillow comes with matplotlib.
        Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)


if __name__ == "__main__":
    main()
