"""Reading a table of numbers that the user names, however a spreadsheet saved it.

Encodings: UTF-8, UTF-16, UTF-32 and Windows code pages.
Separators: a comma, semicolon, tab, bar or space.
Numbers: a decimal point or comma; thousands marked by a comma, point, space or apostrophe.
Left out: a title above the header, comments, empty rows and an unnamed first column of row numbers.

A cell such as 1,250 is read as the other cells show. If none does, it is refused with its line. So
is 1.250 among semicolons or beside whole numbers, and a last row of totals. A lone column of 1, 2,
3, ... is read as lifetimes only if it is headed "time".
"""

import argparse
import codecs
import csv
import math
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np


def _style(decimal: str, groups: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{groups}]\d\d)*(?:[{groups}]\d{{3}})+"  # also in lakhs
    return re.compile(rf"[+-]?((\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?")


_STYLES = {".": _style(".", ", '"), ",": _style(",", ". '")}  # by their decimal mark
_ABSENT = re.compile(r"|#?n/?a|<na>|-?nan|null|none", re.IGNORECASE)
_SPOILT = re.compile(r"#.*|n/?a|nan|null|[+-]?inf(inity)?|.*\d[.,]\d.*", re.IGNORECASE)
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)


def is_number(cell: str) -> bool:
    return any(style.fullmatch(cell) for style in _STYLES.values())


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    """The names of the columns, if there are any, and the rows that hold something."""

    header: list[str]
    rows: list[Row]
    separator: str | None

    def column(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def counts_rows(self, column: int) -> bool:
        cells = [re.sub(r"[.,]0?0?$", "", cell).lstrip("0") for cell in self.column(column)]
        return any(cells == [str(i + first or "") for i in range(len(cells))] for first in (0, 1))

    def numbers(self, column: int) -> list[float]:
        """NaN for a cell that is no number. One such as 1,250 is read as the others show."""
        cells, numbers = self.column(column), []
        marks = _marks(cells) or _marks([cell for row in self.rows for cell in row.cells])
        if not marks and not self._may_group_by_points(cells):
            marks = {"."} if not any("," in cell for cell in cells) else set()
        for row, cell in zip(self.rows, cells, strict=True):
            readings = _readings(cell)
            if len(set(readings.values())) > 1:
                if len(marks) != 1:
                    raise ValueError(
                        f"line {row.line}: the mark in {cell!r} may be for decimals or thousands; "
                        "save the file with commas between columns, decimal points and no grouping"
                    )
                readings = {mark: readings[mark] for mark in marks}
            numbers.append(next(iter(readings.values()), math.nan))
        return numbers

    def _may_group_by_points(self, cells: list[str]) -> bool:
        """Semicolons go with decimal commas, and no format for decimals gives both 95 and 1.250."""
        padded = any("." in cell and cell.endswith("0") for cell in cells)
        return self.separator == ";" or padded and any(map(str.isdigit, cells))


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a number."""
    marks = [mark for mark, style in _STYLES.items() if style.fullmatch(cell)]
    return {m: float(re.sub(rf"[^\deE+{m}-]", "", cell).replace(",", ".")) for m in marks}


def _marks(cells: list[str]) -> set[str]:
    """The decimal marks that some cell leaves no doubt of."""
    return {mark for cell in set(cells) if len(found := _readings(cell)) == 1 for mark in found}


@contextmanager
def opened(path: Path | str, known_name: re.Pattern[str] | None = None) -> Iterator[Sheet]:
    """The file's sheet. Any fault, in the block too, is a ValueError of one line that names it.

    Args:
        known_name: what a column may be called, which tells the header from a title.
    """
    try:
        yield _sheet(_decode(Path(path).read_bytes()), known_name)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def read_rows(path: str) -> np.ndarray:
    """An argparse type: the numbers under a header, less unnamed row numbers. No value is NaN."""
    try:
        with opened(path) as sheet:
            header, columns = sheet.header, []
            for j in range(len(header)):
                if header[j]:
                    columns.append(_with_gaps(sheet, j))
                elif any(sheet.column(j)) and not (j == 0 and sheet.counts_rows(j)):
                    raise ValueError(f"column {j + 1} has no name in the header")
            if not columns:
                raise ValueError("it needs a header that names every column, and not by a number")
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    rows = np.column_stack(columns)
    return rows[~np.isnan(rows).all(1)]


def _with_gaps(sheet: Sheet, column: int) -> list[float]:
    numbers = sheet.numbers(column)
    for row, number in zip(sheet.rows, numbers, strict=True):
        if math.isnan(number) and not _ABSENT.fullmatch(row.cell(column)):
            name, cell = sheet.header[column], row.cell(column)
            raise ValueError(f"line {row.line}: {name} must be a number or empty; got {cell!r}")
    return numbers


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
    text = re.sub(r"(?<=\d)[\xa0\u202f\u2009\u2019](?=\d)", "'", text)  # these only ever group
    text = re.sub("[\u200b\ufeff]", "", text.replace("\u2212", "-"))
    return unicodedata.normalize("NFKC", text).rstrip("\x1a")


def _sheet(text: str, known_name: re.Pattern[str] | None) -> Sheet:
    written = [line.strip(" ") for line in text.splitlines()]
    lines = ["" if line.startswith(("# ", "sep=", '"sep=')) else line for line in written]
    separator = _separator([line for line in lines if line.strip()])
    header, rows = _split_header(_rows(lines, separator), known_name)
    above = rows[0].line - 2
    if not (header or known_name) and above >= 0 and written[above].startswith("# "):  # NumPy's
        names = [name.strip() for name in written[above][2:].split(separator or ";")]
        header = names if len(names) == max(len(row.cells) for row in rows) else []
    for row in rows:
        if header and any(row.cells[len(header) :]):
            raise ValueError(f"line {row.line} has more cells than the header has names")
    if total := next(filter(_TOTAL.fullmatch, rows[-1].cells), None):
        raise ValueError(f"line {rows[-1].line} is a {total!r} and not data; delete it")
    return Sheet(header, rows, separator)


def _rows(lines: list[str], separator: str | None) -> list[Row]:
    reader = csv.reader(lines, delimiter=separator or ";", skipinitialspace=True)
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [row for row in rows if any(row.cells)]


def _separator(lines: list[str]) -> str | None:
    """None for a single column."""
    if not lines:
        return None
    bare = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    data = [line for line in bare if re.search(r"\d|^x", line)]
    for mark in ";\t|":
        if 2 * sum(mark in line for line in data) > len(data):
            return mark
    numeric = [is_number(line.strip()) for line in lines]
    first = numeric.index(True) if any(numeric) else 0
    words = [line.split() for line in lines[max(first, len(lines) > 1) :][-3:]]  # below any header
    if all(len(w) > 1 and all(is_number(c) or _ABSENT.fullmatch(c) for c in w) for w in words):
        if not all(numeric[-len(words) :]):
            return "," if ", " in lines[-1] else " "
        if not first or len(lines[first - 1].split()) == len(lines[first].split()):
            raise ValueError(
                f"the space in {lines[first]!r} may part columns or thousands; "
                "save the file with commas between columns and no grouping"
            )
    if not all(numeric[first:]):
        return ","
    above = bare[first - 1 : first] or bare  # commas in a single column are decimal marks
    return "," if all("," in line for line in above) else None


def _split_header(rows: list[Row], name: re.Pattern[str] | None) -> tuple[list[str], list[Row]]:
    """The column names, if there are any, and the data. A title above the names is dropped."""
    first = next((i for i, row in enumerate(rows) if any(map(is_number, row.cells))), None)
    if first is None:
        raise ValueError("no numbers found; separate the columns by commas, tabs or semicolons")
    named = [i for i in range(first) if name and any(map(name.search, rows[i].cells))]
    start = named[-1] + 1 if named else first
    if start < first and sum(map(bool, rows[start - 1].cells)) < sum(map(bool, rows[start].cells)):
        start = first  # the name was only a word in the title
    if start and not named and all(map(_SPOILT.fullmatch, rows[start - 1].cells)):
        start -= 1  # a bad first value is not a header
    return rows[start - 1].cells if start else [], rows[start:]
