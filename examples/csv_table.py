"""The CSV reader of the examples. docs/reference/example-files.md says what it takes."""

import codecs
import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

LONGEST_TITLE = 1000  # lines

Row = TypeVar("Row")


@dataclass
class Layout:
    """The columns that a file must have. The last four fields each list some of the numbers."""

    numbers: tuple[str, ...]
    words: tuple[str, ...]
    optional: tuple[str, ...]  # these may be missing, and are then NaN
    positive: tuple[str, ...]
    small: tuple[str, ...]  # these never reach a thousand, so they show the decimal mark
    dimensioned: tuple[str, ...]  # the units of these have no digits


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


def _number(cell: str, column: str, mark: str, layout: Layout) -> float:
    if column in layout.optional and cell.lower() in ("", "nan", "na", "n/a", "#n/a"):
        return math.nan
    plain = _plain(cell, column, mark)
    try:
        value = float(plain)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or (column in layout.positive and value <= 0):
        kind = "positive" if column in layout.positive else "finite"
        raise ValueError(f"{column} must be a {kind} number, not {cell!r}")
    return value


def _numbers(cells: dict[str, str], layout: Layout) -> list[float]:
    small = "".join(cells[column] for column in layout.small)
    mark = "," if small.count(",") > small.count(".") else "."
    return [_number(cells[column], column, mark, layout) for column in layout.numbers]


def _are_units(cells: dict[str, str], layout: Layout) -> bool:
    """Whether the row has no time or length, nor a spreadsheet's error in place of one."""
    return not re.search(r"[\d#]", "".join(cells.get(column, "") for column in layout.dimensioned))


def _column(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip('" \t\n').lower())


def _header(lines: list[str], columns: tuple[str, ...]) -> tuple[int, str]:
    """The first line that names the most columns, and its separator."""

    def named(choice: tuple[int, str]) -> int:
        return len({*map(_column, lines[choice[0]].split(choice[1]))} & {*columns})

    return max(
        itertools.product(range(len(lines))[:LONGEST_TITLE], ",;\t"), key=named, default=(0, ",")
    )


def read_table(
    path: str, layout: Layout, make: Callable[[list[float], list[str]], Row]
) -> list[Row]:
    """What `make` returns for the numbers and the words of each row. It may raise ValueError.

    A title above the header, a row of units under it, other columns, blank lines and # comments are
    ignored."""
    columns = layout.numbers + layout.words
    # A comment needs its space: a line that starts with #N/A or #DIV/0! is a damaged row.
    lines = [
        "\n" if re.match(r"#+\s|sep=", line) else line for line in io.StringIO(_text(path), None)
    ]
    title, delimiter = _header(lines, columns)
    lines[:title] = ["\n"] * title
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    records = ([cell.strip() for cell in row] for row in reader if "".join(row).strip())
    rows = []
    try:
        header = [_column(cell) for cell in next(records, [])]
        if wrong := [column for column in columns if header.count(column) != 1]:
            raise ValueError(f"the header must name each of these once: {', '.join(wrong)}")
        while not header[-1]:
            header.pop()
        for number, record in enumerate(records):
            cells = dict(zip(header, record, strict=False))
            if number == 0 and _are_units(cells, layout):
                continue
            if len(record) < len(header) or any(record[len(header) :]):
                hint = "; are there thousands separators?" * (len(record) > len(header))
                raise ValueError(f"there are {len(record)} cells, but {len(header)} columns{hint}")
            rows.append(make(_numbers(cells, layout), [cells[word] for word in layout.words]))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, line {max(reader.line_num, 1)}: {error}") from None
    return rows
