"""Reading a table of numbers that the user names."""

import argparse

import numpy as np
import pandas as pd


def read_rows(path: str) -> np.ndarray:
    """An argparse type: a comma-separated file with a header. An empty cell is NaN."""
    try:
        table = pd.read_csv(path, index_col=False, on_bad_lines="error")
        if pd.to_numeric(table.columns, errors="coerce").notna().any():
            raise ValueError("its first line has numbers")
        if any(name.startswith("Unnamed:") for name in table.columns):
            raise ValueError("a column has no name")
        if table.empty or any(mark in table.columns[0] for mark in ";\t"):
            raise ValueError("it has no rows, or another separator")
        return table.to_numpy(dtype=np.float64)
    except (OSError, ValueError) as error:
        raise argparse.ArgumentTypeError(
            f"{path} must be UTF-8, comma-separated numbers under a header: {error}"
        ) from None
