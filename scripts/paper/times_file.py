"""Reading failure times from a text file, as spreadsheets save one."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_SPOILT = re.compile(r"#.*|n/?a|nan|null|[+-]?inf(inity)?|.*\d[.,]\d.*", re.IGNORECASE)
_TIME = re.compile(r"(?<![a-z])(life)?times?(?![a-z])|^t$", re.IGNORECASE)
_EVENT = re.compile(r"events?|status|failed", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def read_times(path: Path) -> np.ndarray:
    """The times in a comma-, tab- or semicolon-separated file.

    They are the column headed "time", or else the only column besides row numbers and events.

    Raises:
        ValueError: with one line that names the file and what is wrong with it.
    """
    try:
        header, rows = _split_header(_rows(_decode(path.read_bytes())))
        return _times(rows, _time_column(header, rows))
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")  # digits are the same in every code page
    if "\0" in text:
        raise ValueError("not a text file; save the sheet as CSV")
    return unicodedata.normalize("NFKC", text).rstrip("\x1a")


def _rows(text: str) -> list[Row]:
    """The rows that hold something, less comments and Excel's "sep=" line."""
    lines = {
        number: line
        for number, line in enumerate(text.splitlines(), start=1)
        if line.strip() and not line.lstrip().startswith(("# ", "sep="))
    }
    marks = [mark for mark in ";\t" if 2 * sum(mark in x for x in lines.values()) > len(lines)]
    delimiter = marks[0] if marks else "," if _commas_separate(list(lines.values())) else ";"
    rows = []
    for number, line in lines.items():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        rows.append(Row(number, [cell.strip() for cell in cells]))
    return [row for row in rows if any(row.cells)]


def _commas_separate(lines: list[str]) -> bool:
    """Whether commas are between columns, and not decimal marks in a single one."""
    numeric = [bool(_NUMBER.fullmatch(line.strip())) for line in lines]
    first = numeric.index(True) if any(numeric) else 0
    if not all(numeric[first:]):
        return True
    if first > 0:
        return "," in lines[first - 1]
    return all("," in line for line in lines)


def _split_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The column names, if there are any, and the data. A title above the names is dropped."""
    first = next((i for i, row in enumerate(rows) if any(map(_NUMBER.fullmatch, row.cells))), None)
    if first is None:
        raise ValueError("no numbers found; separate the columns by commas, tabs or semicolons")
    named = [i for i in range(first) if any(map(_TIME.search, rows[i].cells))]
    start = named[-1] + 1 if named else first
    if start < first and sum(map(bool, rows[start - 1].cells)) < sum(map(bool, rows[start].cells)):
        start = first  # "time" was only a word in the title
    if start and not named and all(map(_SPOILT.fullmatch, rows[start - 1].cells)):
        start -= 1  # a bad first value is not a header
    header, data = rows[start - 1].cells if start else [], rows[start:]
    for row in data:
        if header and any(row.cells[len(header) :]):
            raise ValueError(f"line {row.line} has more cells than the header has names")
    return header, data


def _time_column(header: list[str], rows: list[Row]) -> int:
    for column in (i for i, name in enumerate(header) if _EVENT.fullmatch(name)):
        for row in rows:
            if not _is_failure(row.cell(column)):
                raise ValueError(
                    f"line {row.line}: {header[column]} is {row.cell(column)!r}, but this study "
                    "needs every unit to have failed (1)"
                )
    columns = [i for i, name in enumerate(header) if _TIME.search(name)]
    if not columns:
        columns = list(range(max(len(row.cells) for row in rows)))
    if len(columns) > 1:
        columns = [i for i in columns if _may_be_times([row.cell(i) for row in rows])]
    if len(columns) != 1:
        raise ValueError("cannot tell which column holds the times; give it alone the name 'time'")
    return columns[0]


def _is_failure(cell: str) -> bool:
    return bool(re.fullmatch(r"\+?1([.,]0*)?(e\+?0+)?|true|yes", cell, re.IGNORECASE))


def _may_be_times(cells: list[str]) -> bool:
    """Whether a column is more than text, row numbers or the events of units that all failed."""
    numbering = any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))
    return any(map(_NUMBER.fullmatch, cells)) and not (numbering or all(map(_is_failure, cells)))


def _times(rows: list[Row], column: int) -> np.ndarray:
    with_comma = [row for row in rows if "," in row.cell(column)]
    times = []
    for row in rows:
        cell = row.cell(column)
        time = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else np.nan
        if not 0 < time < np.inf:
            raise ValueError(f"line {row.line}: a time must be a positive number; got {cell!r}")
        times.append(time)
    if with_comma and all(_MAYBE_THOUSANDS.fullmatch(row.cell(column)) for row in with_comma):
        row = with_comma[0]
        raise ValueError(
            f"line {row.line}: the comma in {row.cell(column)!r} may mark decimals or thousands; "
            "use a decimal point and no grouping"
        )
    if len(set(times)) < 3:
        raise ValueError("three components need at least three different times")
    return np.array(times)
