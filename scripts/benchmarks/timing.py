"""Clocks and memory gauges. Every time is the best of a few runs, taken in turns."""

import os
import resource
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

OVER_CAP, HUNG = 77, 78  # exit codes


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def best_of(repeats: int, *works: Callable[[], Any]) -> list[float]:
    """The least time of each piece of work; they take turns, so that a busy spell hits all."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def per_step(run: Callable[[int], Any], few: int, many: int, repeats: int = 3) -> float:
    """What one more step adds to run(steps). The difference leaves out the set-up."""
    short, long = best_of(repeats, lambda: run(few), lambda: run(many))
    return (long - short) / (many - few)


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def watch_over(megabytes: float) -> None:
    """End this process if it outgrows the cap, or lies idle, as JAX does when it deadlocks.

    A limit on the address space would not do: GPU drivers reserve far more than they use.
    """

    def check_memory() -> None:
        if peak_megabytes() > megabytes:
            os._exit(OVER_CAP)

    def watch() -> None:
        while True:
            used = time.process_time() - time.thread_time()
            for _ in range(100):
                time.sleep(0.1)
                check_memory()
            if time.process_time() - time.thread_time() - used < 0.02:
                os._exit(HUNG)

    check_memory()
    threading.Thread(target=watch, daemon=True).start()
