"""Finding the failure times in a user's file."""

import re
from pathlib import Path

import numpy as np
from rows_file import Sheet, is_number, opened

_TIME = re.compile(r"(?<![a-z])(life)?times?(?![a-z])|^t$", re.IGNORECASE)
_EVENT = re.compile(r"events?|status|failed", re.IGNORECASE)


def read_times(path: Path) -> np.ndarray:
    """The column headed "time", or else the only column besides row numbers and events.

    Raises:
        ValueError: with one line that names the file and what is wrong with it.
    """
    with opened(path, _TIME) as sheet:
        _require_failures(sheet)
        column = _time_column(sheet)
        times = sheet.numbers(column)
        for row, time in zip(sheet.rows, times, strict=True):
            if not 0 < time < np.inf:
                cell = row.cell(column)
                raise ValueError(f"line {row.line}: a time must be a positive number; got {cell!r}")
        if len(set(times)) < 3:
            raise ValueError("three components need at least three different times")
    return np.array(times)


def _require_failures(sheet: Sheet) -> None:
    for column, name in enumerate(sheet.header):
        for row in sheet.rows if _EVENT.fullmatch(name) else ():
            if not _is_failure(row.cell(column)):
                raise ValueError(
                    f"line {row.line}: {name} is {row.cell(column)!r}, but this study "
                    "needs every unit to have failed (1)"
                )


def _time_column(sheet: Sheet) -> int:
    named = [i for i, name in enumerate(sheet.header) if _TIME.search(name)]
    if len(named) == 1:
        return named[0]
    columns = named or range(max(len(row.cells) for row in sheet.rows))
    found = [i for i in columns if _may_be_times(sheet, i)]
    if not found and any(map(sheet.counts_rows, columns)):
        raise ValueError("it has only row numbers; if they are the times, head them 'time'")
    if len(found) != 1:
        raise ValueError("cannot tell which column holds the times; give it alone the name 'time'")
    return found[0]


def _is_failure(cell: str) -> bool:
    return bool(re.fullmatch(r"\+?1([.,]0*)?(e\+?0+)?|true|yes", cell, re.IGNORECASE))


def _may_be_times(sheet: Sheet, column: int) -> bool:
    """Whether a column is more than text, row numbers or the events of units that all failed."""
    cells = sheet.column(column)
    plain = sheet.counts_rows(column) or all(map(_is_failure, cells))
    return any(map(is_number, cells)) and not plain
