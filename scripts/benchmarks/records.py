"""Measurements that are kept in the cache, so that a table can be gathered from several runs."""

import argparse
import json
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .cache import DataError, folder, write


def _path(options: argparse.Namespace, kind: str, key: tuple[Any, ...]) -> Path:
    return folder() / kind / f"{options.threads} threads" / " ".join(map(str, key))


def recorded(options: argparse.Namespace, key: tuple[Any, ...], measure: Callable[[], Any]) -> Any:
    """What `measure` gives, which is kept as JSON; with --recorded, what it last gave."""
    path = _path(options, "results", (*key, f"at scale {options.scale:g}"))
    if options.recorded:
        try:
            return json.loads(path.read_bytes())
        except (OSError, ValueError) as error:
            raise DataError(f"measure it first, without --recorded: {error}") from None
    found = measure()
    if not options.reuse_peers:  # a figure to report is measured side by side
        write(path, lambda file: file.write(json.dumps(found).encode()))
    return found


def of_peer(options: argparse.Namespace, key: tuple[Any, ...], fit: Callable[[], Any]) -> Any:
    """What `fit` gives; with --reuse-peers, what it last gave, if it has run."""
    path = _path(options, "peers", key)
    if options.reuse_peers and path.exists():
        return pickle.loads(path.read_bytes())
    found = fit()
    write(path, lambda file: pickle.dump(found, file))
    return found
