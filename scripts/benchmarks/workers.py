"""Running a function in a process of its own, under a memory cap, with the peers if need be."""

import argparse
import importlib
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .timing import HUNG, OVER_CAP, watch_over

SCRIPTS = Path(__file__).resolve().parents[1]
PEERS = [
    "pomegranate==1.1.2",
    "torchgmm==0.1.4",
    "gmmx==0.7",
    "stepmix==3.0.0",
    "k-means-constrained==0.9.1",
]
_SHARED = ["torch", "numpy", "scikit-learn"]  # the peers get the versions that we run on


class WorkerError(Exception):
    """Why a process gave no result."""


def peers_python() -> str:
    """The interpreter of .venv-peers, which is made on first use."""
    from importlib.metadata import version

    folder = SCRIPTS.parent / ".venv-peers"
    python, stamp = folder / "bin" / "python", folder / "stamp"
    wanted = [*PEERS, *(f"{name}=={version(name).partition('+')[0]}" for name in _SHARED)]
    if not stamp.exists() or stamp.read_text() != " ".join(wanted):
        print(f"Installing the peers in {folder}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *wanted], check=True)
        stamp.write_text(" ".join(wanted))
    return str(python)


def apart(
    options: argparse.Namespace, function: Callable[..., Any], *args: Any, peers: bool = False
) -> Any:
    """function(*args) in a new process. The arguments and the result travel as JSON."""
    job = json.dumps([function.__module__, function.__name__, args, options.memory_cap * 1e3])
    threads = dict.fromkeys(
        ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], str(options.threads)
    )
    done = subprocess.run(
        [peers_python() if peers else sys.executable, "-m", __name__, job],
        cwd=SCRIPTS,
        env=os.environ | threads,
        capture_output=True,
        text=True,
    )
    if done.returncode == HUNG:
        raise WorkerError("hung")
    if done.returncode == OVER_CAP:
        raise WorkerError(f"over {options.memory_cap:g} GB")
    if done.returncode:
        print(done.stderr[-2000:], file=sys.stderr)
        raise WorkerError("failed")
    return json.loads(done.stdout.splitlines()[-1])


if __name__ == "__main__":
    module, name, arguments, cap = json.loads(sys.argv[1])
    warnings.simplefilter("ignore")
    watch_over(cap)
    print(json.dumps(getattr(importlib.import_module(module), name)(*arguments)))
