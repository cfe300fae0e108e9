"""Draw docs/speed.png from the tables of docs/speed.md.

python asv_bench/chart.py
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
WORK = {
    "U1": "update, one row (hyhound)",
    "U2": "the same, n = 4000 (hyhound)",
    "U3": "downdate, one row (hyhound)",
    "U4": "update, many rows (hyhound)",
    "U5": "downdate, many rows (hyhound)",
    "U6": "cholupdate (hyhound)",
    "C1": "one observation (BLAS)",
    "C2": "predict and update (filterpy)",
    "P1": "permute, SRI (LAPACK QR)",
    "P2": "permute, UD (LAPACK QR)",
    "M1": "B1D (NumPy)",
    "M2": "B1B3D (CHOLMOD)",
    "M5": "B1D by columns (CHOLMOD)",
    "R1": "rolling (polars-ols)",
    "R2": "growing (polars-ols)",
    "S1": "filter, smooth (statsmodels)",
    "S2": "likelihood (statsmodels)",
}


def ratios(page: str) -> dict[str, list[float]]:
    found, heads = defaultdict(list), []
    for line in page.splitlines():
        cells = [cell.strip() for cell in line.strip("|").split("|")]
        if cells[0] == "id":
            heads = cells
        elif re.fullmatch(r"[A-Z]\d", cells[0]) and "ratio" in heads:
            found[cells[0]].append(float(cells[heads.index("ratio")]))
    return found


def main() -> None:
    found = ratios((DOCS / "speed.md").read_text("utf-8"))
    figure = Figure(figsize=(8, 5.6), layout="constrained")
    axes = figure.subplots()
    for place, target in enumerate(WORK):
        axes.plot(found[target], np.full(len(found[target]), place), "o", color="C0", alpha=0.7)
    axes.axvline(1, color="0.3", linewidth=1)
    axes.set(xscale="log", xlabel="times as fast as the peer; a point for each case")
    axes.set_xticks(ticks := [0.5, 1, 2, 5, 10, 20, 50, 100, 200], map(str, ticks))
    axes.set_yticks(range(len(WORK)), [f"{work}  {target}" for target, work in WORK.items()])
    axes.invert_yaxis()
    axes.grid(color="0.92")
    figure.savefig(DOCS / "speed.png", dpi=110)


if __name__ == "__main__":
    main()
