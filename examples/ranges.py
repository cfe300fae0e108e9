"""GPS ranges for gnss.py: read from a file, or simulated. All lengths are in metres."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from csv_table import Layout, read_table

DELAY_NOISE = 1e-8  # the variance that the zenith delay gains in a second

SMALL = ("ex", "ey", "ez", "wet_mapping", "code_sigma", "phase_sigma")
LAYOUT = Layout(
    numbers=("seconds", *SMALL, "code", "phase"),
    words=("satellite", "arc"),
    optional=("code", "phase"),
    positive=("wet_mapping", "code_sigma", "phase_sigma"),
    small=SMALL,
    dimensioned=("seconds", "code", "phase"),
)


@dataclass
class Epoch:
    """What was measured to k satellites at one time."""

    seconds: float
    arcs: list[str]  # for each, a name that lasts until it sets or its phase slips
    direction: np.ndarray  # (k, 3), towards the satellite
    wet: np.ndarray  # (k,), the path through the atmosphere over that at the zenith
    sigma: np.ndarray  # (k, 2), for the code and the phase
    ranges: np.ndarray  # (k, 2), less their model; NaN if missing


Row = tuple[list[float], str]  # the numbers of LAYOUT, and the arc


def epochs_of(rows: list[Row]) -> list[Epoch]:
    by_time: dict[float, list[Row]] = {}
    for row in rows:
        by_time.setdefault(row[0][0], []).append(row)
    epochs = []
    for seconds, seen in sorted(by_time.items()):
        a, arcs = np.array([row[0] for row in seen]), [row[1] for row in seen]
        if repeated := [arc for arc, count in Counter(arcs).items() if count > 1]:
            raise ValueError(f"{repeated[0]} has more than one row at {seconds:g} s")
        epochs.append(Epoch(seconds, arcs, a[:, 1:4], a[:, 4], a[:, 5:7], a[:, 7:]))
    return epochs


def _row(numbers: list[float], words: list[str]) -> Row:
    if not all(words):
        raise ValueError("a row needs a satellite and an arc")
    if abs(np.linalg.norm(numbers[1:4]) - 1) > 0.01:
        raise ValueError(f"ex, ey and ez must be a unit vector, not {numbers[1:4]}")
    return numbers, "{} arc {}".format(words[0].upper(), words[1].removesuffix(".0"))


def read_epochs(path: str) -> list[Epoch]:
    if not (rows := read_table(path, LAYOUT, _row)):
        raise ValueError(f"{path} has no ranges")
    return epochs_of(rows)


def simulate(seed: int = 1) -> tuple[list[Epoch], np.ndarray, np.ndarray]:
    """A day under 30 satellites, with one blunder; and the true shift and zenith delays."""
    rng, times = np.random.default_rng(seed), np.arange(0, 86400, 300.0)
    shift = rng.normal(0, 0.5, 3)
    delays = 0.15 + rng.normal(0, (300 * DELAY_NOISE) ** 0.5, len(times)).cumsum()
    up, tilt = np.array([0.6, 0, 0.8]), np.radians(55)
    node, start = np.arange(30) % 6 * np.pi / 3, np.arange(30) * 2 * np.pi / 30 * 1.2
    biases, arcs, rows = {}, np.zeros(30, int), []
    for seconds, delay in zip(times, delays, strict=True):
        # Circular orbits of half a sidereal day, seen from the turning Earth, in Earth radii.
        angle, turn = start + 4 * np.pi * seconds / 86164, node - 2 * np.pi * seconds / 86164
        flat = (np.cos(angle) + 1j * np.sin(angle) * np.cos(tilt)) * np.exp(1j * turn)
        sight = 4.17 * np.column_stack([flat.real, flat.imag, np.sin(angle) * np.sin(tilt)]) - up
        sight /= np.linalg.norm(sight, axis=1, keepdims=True)
        clock, visible = rng.normal(1e5, 100), sight @ up > 0.17
        arcs += ~visible
        for i in np.flatnonzero(visible):
            arc, wet = f"G{i + 1:02} arc {arcs[i]}", 1 / (sight[i] @ up)
            sigma, bias = wet * np.array([0.6, 0.01]), biases.setdefault(arc, rng.normal(0, 20))
            ranges = clock - sight[i] @ shift + wet * delay + [0, bias] + rng.normal(0, sigma)
            ranges[1] += 13 * sigma[1] * (len(rows) == 1200)
            rows.append(([seconds, *sight[i], wet, *sigma, *ranges], arc))
    return epochs_of(rows), shift, delays
