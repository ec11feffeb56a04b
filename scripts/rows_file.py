"""Reading a table of numbers that the user names."""

import argparse

import numpy as np
import pandas as pd


def read_rows(path: str) -> np.ndarray:
    """An argparse type: a comma-separated file with a header. An empty cell is NaN."""
    try:
        cells = pd.read_csv(path, header=None, dtype=str, skipinitialspace=True)
        names, rows = cells.iloc[0], cells.iloc[1:].dropna(how="all")
        if names.isna().any() or pd.to_numeric(names, errors="coerce").notna().any():
            raise ValueError("its first line does not name every column")
        if rows.empty or any(mark in names[0] for mark in ";\t"):
            raise ValueError("it has no rows, or another separator")
        return rows.to_numpy(dtype=np.float64)
    except (OSError, ValueError) as error:
        raise argparse.ArgumentTypeError(
            f"{path} must be UTF-8, comma-separated numbers under a header: {error}"
        ) from None
