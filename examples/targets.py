"""A few hundred targets in clutter, tracked by one bank of filters.

    python examples/targets.py [targets.png]

Targets move over a square of 10 km, and come and go. Each second a sensor detects most of them, and
adds false alarms. Every track is gated against every detection, and takes the nearest that is
nearest to it too. A detection that no track takes starts one; a track that misses too often ends.
With matplotlib and a file name, the tracks are drawn.
"""

import argparse
import sys
from collections import defaultdict
from typing import Any

import numpy as np

import sqrtfilt as sf

SIDE, SPEED, ACCELERATION, SIGMA = 10_000.0, 15.0, 1.0, 5.0  # in metres and seconds
TARGETS, LIFETIME, FALSE_ALARMS, DETECTED = 300, 200, 20, 0.9
GATE = 13.8  # of the nis; a true detection passes 999 times in 1,000
CONFIRMED, MOST_MISSES = 4, 3

# The state is x, y and their rates.
F = np.eye(4) + np.eye(4, k=2)
G = np.vstack([np.eye(2) / 2, np.eye(2)])
H = np.eye(2, 4)


def simulate(frames: int = 60, seed: int = 1) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each frame, the true positions and the detections."""
    rng, run = np.random.default_rng(seed), []

    def born(count: int) -> np.ndarray:
        return np.hstack([rng.uniform(0, SIDE, (count, 2)), rng.normal(0, SPEED, (count, 2))])

    states = born(TARGETS)
    for _ in range(frames):
        states = np.vstack(
            [states[rng.random(len(states)) > 1 / LIFETIME], born(rng.poisson(TARGETS / LIFETIME))]
        )
        states = states @ F.T + rng.normal(0, ACCELERATION, (len(states), 2)) @ G.T
        seen = states[rng.random(len(states)) < DETECTED, :2]
        alarms = rng.uniform(0, SIDE, (rng.poisson(FALSE_ALARMS), 2))
        run.append(
            (
                states[:, :2],
                rng.permutation(np.vstack([seen + rng.normal(0, SIGMA, seen.shape), alarms])),
            )
        )
    return run


def associate(nis: np.ndarray, confirmed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tracks and the detections that choose each other. A confirmed track chooses first."""
    if nis.size == 0:
        return np.zeros(0, int), np.zeros(0, int)
    cost = np.where(nis < GATE, nis + GATE * ~confirmed[:, None], np.inf)
    tracks, nearest = np.arange(len(cost)), cost.argmin(axis=1)
    mutual = (cost.argmin(axis=0)[nearest] == tracks) & (cost[tracks, nearest] < np.inf)
    return tracks[mutual], nearest[mutual]


class Tracker:
    """`notes` has the number, the hits and the misses in a row of each member of the bank."""

    def __init__(self) -> None:
        self.bank, self.notes = sf.FilterBank(np.zeros((0, 4)), 1.0), np.zeros((0, 3), int)
        self.started, self.paths = 0, defaultdict(list)

    @property
    def confirmed(self) -> np.ndarray:
        return self.notes[:, 1] >= CONFIRMED

    def step(self, detections: np.ndarray) -> None:
        bank = self.bank
        bank.predict(F, ACCELERATION**2, G=G)
        tracks, taken = associate(bank.nis(H, detections, SIGMA**2), self.confirmed)
        y = np.full((len(bank), 2), np.nan)
        y[tracks] = detections[taken]
        bank.update(H, y, SIGMA**2)

        self.notes[:, 2] += 1
        self.notes[tracks, 1] += 1
        self.notes[tracks, 2] = 0
        alive = self.notes[:, 2] <= np.where(self.confirmed, MOST_MISSES, 0)
        fresh = np.delete(detections, taken, axis=0)
        self.bank = bank[alive]
        self.bank.append(np.pad(fresh, [(0, 0), (0, 2)]), np.repeat([SIGMA, SPEED], 2) ** 2)
        notes = np.tile([0, 1, 0], (len(fresh), 1))
        notes[:, 0] = self.started + np.arange(len(fresh))
        self.notes, self.started = np.vstack([self.notes[alive], notes]), self.started + len(fresh)
        for number, x in zip(
            self.notes[self.confirmed, 0], self.bank.x[self.confirmed], strict=True
        ):
            self.paths[number].append(x[:2])


def draw(figure: Any, run: list[tuple[np.ndarray, np.ndarray]], tracker: Tracker) -> None:
    """A part of the square."""
    axes = figure.subplots()
    axes.plot(*np.vstack([seen for _, seen in run]).T / 1000, ".", color="0.7", markersize=2)
    for path in tracker.paths.values():
        (line,) = axes.plot(*np.transpose(path) / 1000, linewidth=1)
        axes.plot(*path[-1] / 1000, "o", color=line.get_color(), markersize=3)
    axes.set(xlabel="x, km", ylabel="y, km", xlim=(2, 8), ylim=(4, 6.2), aspect="equal")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plot", nargs="?", help="the picture to write")
    path, run, tracker = parser.parse_args().plot, simulate(), Tracker()
    for _, detections in run:
        tracker.step(detections)
    truth, tracks = run[-1][0], tracker.bank[tracker.confirmed]
    distances = np.linalg.norm(tracks.x[:, None, :2] - truth, axis=2)
    held, errors = distances.min(axis=0) < 6 * SIGMA, distances.min(axis=1)
    right = errors < 6 * SIGMA
    print(f"{len(run)} frames; {tracker.started} tracks started, {len(tracker.paths)} confirmed")
    print(f"in the last frame, {held.sum()} of {len(truth)} targets are held", end=", ")
    print(f"and {(~right).sum()} tracks have no target")
    actual, expected = np.mean(errors[right] ** 2), np.mean(2 * tracks.std[right, :2] ** 2)
    print(f"position error {actual**0.5:.2f} m RMS, expected {expected**0.5:.2f}")
    if path is None:
        return
    try:
        from matplotlib.figure import Figure

        draw(figure := Figure(figsize=(10, 4.2), layout="constrained"), run, tracker)
        figure.savefig(path, dpi=110)
    except ImportError as error:
        sys.exit(f"error: {error}; run pip install matplotlib")
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    print(f"wrote {path}")


if __name__ == "__main__":
    main()
