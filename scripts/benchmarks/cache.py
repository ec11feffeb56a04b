"""Arrays that are built once and kept outside the repository."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np


class DataError(Exception):
    """Why some data cannot be had, and what to do about it."""


def folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchdhem").absolute()


def cached(name: str, build: Callable[[], np.ndarray]) -> np.ndarray:
    """The float32 array `name`, built on first use. An interrupted build leaves no file."""
    path = folder() / f"{name}.npy"
    if not path.exists():
        print(f"Building {path}", file=sys.stderr)
        array = np.ascontiguousarray(build(), dtype=np.float32)
        write(path, lambda file: np.save(file, array))
    try:
        return np.load(path)
    except (OSError, ValueError, EOFError) as error:
        raise DataError(f"cannot read {path}; delete it to build it again: {error}") from None


def write(path: Path, fill: Callable[[BinaryIO], object]) -> None:
    """The file is whole, or as it was."""
    draft = path.with_suffix(f".{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                fill(file)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"cannot write {path}; XDG_CACHE_HOME moves the cache: {error}") from None
