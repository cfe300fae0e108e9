"""Draw docs/speed.png from the tables of docs/speed.md that have a peer.

python asv_bench/chart.py
"""

from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"


def ratios(page: str) -> dict[str, dict[str, list[float]]]:
    """For each section, the ratios of each kind of work."""
    found: dict[str, dict[str, list[float]]] = {}
    section, heads = "", []
    for line in page.splitlines():
        cells = [cell.strip().replace("`", "") for cell in line.strip("|").split("|")]
        if line.startswith("## "):
            section = line[3:]
        if not line.startswith("|"):
            heads = []
        elif not heads:
            heads = cells
        elif "peer" in heads and not cells[0].startswith("--"):
            row = dict(zip(heads, cells, strict=True))
            works = found.setdefault(section, {})
            works.setdefault(f"{row['work']} ({row['peer']})", []).append(
                float(row["times as fast"])
            )
    return found


def main() -> None:
    found = ratios((DOCS / "speed.md").read_text("utf-8"))
    heights = [len(works) + 1 for works in found.values()]
    figure = Figure(figsize=(9, 1 + 0.23 * sum(heights)), layout="constrained")
    panels = figure.subplots(len(found), sharex=True, squeeze=False, height_ratios=heights)
    for axes, (section, works) in zip(panels.flat, found.items(), strict=True):
        for place, values in enumerate(works.values()):
            colours = ["C0" if value >= 1 else "C3" for value in values]
            axes.scatter(values, [place] * len(values), c=colours, alpha=0.7, zorder=2)
        axes.axvline(1, color="0.3", linewidth=1)
        axes.set(title=section, xscale="log", ylim=(len(works), -1))
        axes.set_yticks(range(len(works)), works)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(labelbottom=True)
        axes.grid(color="0.92")
    axes.set_xlabel("times as fast as the peer, with AVX2; a point for each case")
    figure.savefig(DOCS / "speed.png", dpi=110)


if __name__ == "__main__":
    main()
