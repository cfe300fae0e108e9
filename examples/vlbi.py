"""Delays for network.py: read from a file, or simulated. All lengths are in metres."""

import codecs
import csv
import io
import itertools
import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

# The standard deviation of the change in a clock or a zenith delay over an hour.
WANDER = 0.015
LONGEST_HOURS = 24 * 7
LONGEST_TITLE = 1000  # lines

NUMBERS = ("hour", "residual_m", "sigma_m", "kx", "ky", "kz", "wet1", "wet2")
STATIONS = ("station1", "station2")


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


def _text(path: str) -> str:
    raw = Path(path).read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _plain(cell: str, column: str, mark: str) -> str:
    """With a decimal point and no thousands separators. `mark` is the row's decimal mark."""
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    grouped = re.fullmatch(r"([-+]?[1-9]\d{0,2}([,.'’\s])\d{3}(?:\2\d{3})*)((?!\2)[,.]\d*)?", cell)
    if grouped is None or (grouped[2] == mark and cell.count(mark) == 1 and not grouped[3]):
        return cell.replace(",", ".")
    whole, separator, fraction = grouped.groups("")
    if separator in ",." and cell.count(separator) == 1 and not fraction:
        raise ValueError(
            f"{column} is {cell!r}, where {separator!r} may be a decimal mark or a thousands "
            "separator; save the file with one decimal mark, and no thousands separators"
        )
    return whole.replace(separator, "") + fraction.replace(",", ".")


def _number(cell: str, column: str, mark: str) -> float:
    if column == "residual_m" and cell.lower() in ("", "nan", "na", "n/a", "#n/a"):
        return math.nan
    plain = _plain(cell, column, mark)
    try:
        value = float(plain)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or (column == "sigma_m" and value <= 0):
        kind = "positive" if column == "sigma_m" else "finite"
        raise ValueError(f"{column} must be a {kind} number, not {cell!r}")
    return value


def _delay(cells: dict[str, str]) -> tuple[list[float], list[str]]:
    ends = [cells[column].upper() for column in STATIONS]
    if not all(ends) or ends[0] == ends[1]:
        raise ValueError(f"a delay needs two different stations, not {ends}")
    # These never reach a thousand, so they show which mark is the decimal one.
    small = "".join(cells[column] for column in NUMBERS[2:])
    mark = "," if small.count(",") > small.count(".") else "."
    return [_number(cells[column], column, mark) for column in NUMBERS], ends


def _are_units(cells: dict[str, str]) -> bool:
    """Whether the row has no time or length, nor a spreadsheet's error in place of one."""
    return not re.search(r"[\d#]", "".join(cells.get(column, "") for column in NUMBERS[:3]))


def _column(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip('" \t\n').lower())


def _header(lines: list[str]) -> tuple[int, str]:
    """The first line that names the most columns, and its separator."""

    def named(choice: tuple[int, str]) -> int:
        return len({*map(_column, lines[choice[0]].split(choice[1]))} & {*NUMBERS, *STATIONS})

    return max(
        itertools.product(range(len(lines))[:LONGEST_TITLE], ",;\t"), key=named, default=(0, ",")
    )


def read_delays(path: str) -> Delays:
    """Read a CSV file with a header. A title above it, a row of units under it, other columns,
    blank lines and # comments are ignored."""
    # A comment needs its space: a line that starts with #N/A or #DIV/0! is a damaged row.
    lines = [
        "\n" if re.match(r"#+\s|sep=", line) else line for line in io.StringIO(_text(path), None)
    ]
    title, delimiter = _header(lines)
    lines[:title] = ["\n"] * title
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    records = ([cell.strip() for cell in row] for row in reader if "".join(row).strip())
    rows = []
    try:
        header = [_column(cell) for cell in next(records, [])]
        if wrong := [column for column in NUMBERS + STATIONS if header.count(column) != 1]:
            raise ValueError(f"the header must name each of these once: {', '.join(wrong)}")
        while not header[-1]:
            header.pop()
        for number, record in enumerate(records):
            cells = dict(zip(header, record, strict=False))
            if number == 0 and _are_units(cells):
                continue
            if len(record) < len(header) or any(record[len(header) :]):
                hint = "; are there thousands separators?" * (len(record) > len(header))
                raise ValueError(f"there are {len(record)} cells, but {len(header)} columns{hint}")
            rows.append(_delay(cells))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, line {max(reader.line_num, 1)}: {error}") from None
    if not rows:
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
