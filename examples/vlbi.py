"""Delays for network.py: read from a file, or simulated. All lengths are in metres."""

import itertools
from dataclasses import dataclass

import numpy as np
from csv_table import Layout, read_table

# The standard deviation of the change in a clock or a zenith delay over an hour.
WANDER = 0.015
LONGEST_HOURS = 24 * 7

NUMBERS = ("hour", "residual_m", "sigma_m", "kx", "ky", "kz", "wet1", "wet2")
STATIONS = ("station1", "station2")
LAYOUT = Layout(
    NUMBERS,
    STATIONS,
    optional=("residual_m",),
    positive=("sigma_m",),
    small=NUMBERS[2:],
    dimensioned=NUMBERS[:3],
)


@dataclass
class Delays:
    hour: np.ndarray  # (m,)
    residual: np.ndarray  # (m,); NaN if missing
    sigma: np.ndarray  # (m,)
    k: np.ndarray  # (m, 3), towards the source
    wet: np.ndarray  # (m, 2), the path through the atmosphere over that at the zenith
    ends: np.ndarray  # (m, 2), the names of the stations

    @classmethod
    def from_rows(cls, rows: list[tuple[list[float], list[str]]]) -> "Delays":
        """From the NUMBERS and the STATIONS of each delay."""
        numbers, ends = (np.array(part) for part in zip(*rows, strict=True))
        return cls(*numbers[:, :3].T, numbers[:, 3:6], numbers[:, 6:], ends)

    @property
    def stations(self) -> list[str]:
        return np.unique(self.ends).tolist()

    def __len__(self) -> int:
        return len(self.hour)


def _delay(numbers: list[float], names: list[str]) -> tuple[list[float], list[str]]:
    ends = [name.upper() for name in names]
    if not all(ends) or ends[0] == ends[1]:
        raise ValueError(f"a delay needs two different stations, not {ends}")
    return numbers, ends


def read_delays(path: str) -> Delays:
    if not (rows := read_table(path, LAYOUT, _delay)):
        raise ValueError(f"{path} has no delays")
    delays = Delays.from_rows(rows)
    if (span := np.ptp(delays.hour)) > LONGEST_HOURS:
        raise ValueError(f"{path} spans {span:g} hours, but the limit is {LONGEST_HOURS}")
    return delays


def _direction(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    flat = np.cos(latitude)
    return np.stack([flat * np.cos(longitude), flat * np.sin(longitude), np.sin(latitude)], -1)


def simulate(seed: int = 1) -> tuple[Delays, dict[str, np.ndarray]]:
    """A day on nine stations, with 1% gross errors, and the true shift of each station."""
    rng = np.random.default_rng(seed)
    names = [f"STATION{i}" for i in range(1, 10)]
    latitudes = np.radians([49, 79, 31, 43, 22, -26, -14, -29, -4])
    up = _direction(latitudes, np.radians([13, 12, 121, -71, -160, 28, 132, 115, -38]))
    shift = rng.normal(0, 0.05, (9, 3))
    clock_terms = rng.normal(0, [1, 30, 1000], (9, 3))
    clock_walk, zenith_walk = rng.normal(0, WANDER, (2, 9, 25)).cumsum(axis=2)

    rows = []
    for hour in np.arange(0, 24, 0.03):
        k = _direction(np.arcsin(rng.uniform(-1, 1)), rng.uniform(0, 2 * np.pi))
        sine_of_elevation = up @ k
        wet = 1 / np.maximum(sine_of_elevation, 0.1)
        clock, zenith = (
            np.array([np.interp(hour, np.arange(25), knots) for knots in walk])
            for walk in (clock_walk, zenith_walk)
        )
        clock += clock_terms @ (hour / 12 - 1) ** np.arange(2, -1, -1)
        arrival = -shift @ k + clock + wet * (0.2 + zenith)
        for i, j in itertools.combinations(np.flatnonzero(sine_of_elevation > 0.1), 2):
            sigma = rng.uniform(0.006, 0.025)
            error = rng.normal(0, sigma) + (rng.random() < 0.01) * rng.choice([-10, 10]) * sigma
            numbers = [hour, arrival[j] - arrival[i] + error, sigma, *k, wet[i], wet[j]]
            rows.append((numbers, [names[i], names[j]]))
    return Delays.from_rows(rows), dict(zip(names, shift, strict=True))
