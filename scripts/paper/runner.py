"""Running a study's samples on several cores, and keeping each one as it finishes."""

import functools
import hashlib
import json
import multiprocessing
import signal
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from tqdm import tqdm

import torchdhem as dh

from . import methods

Task = tuple[int, ...]
Record = dict[str, Any]


def cache_path(study: ModuleType, seed: int, directory: Path) -> Path:
    """A file name that changes with the seed, the version, and each constant of the study."""
    constants = {
        name: value
        for module in (methods, study)
        for name, value in vars(module).items()
        if name.isupper() and name != "REPS"
    }
    text = json.dumps([dh.__version__, constants], sort_keys=True, default=lambda a: a.tolist())
    digest = hashlib.sha256(text.encode()).hexdigest()[:10]
    return directory / f"{study.__name__.rpartition('.')[2]}-seed{seed}-{digest}.jsonl"


def read_cache(path: Path) -> dict[Task, Record]:
    """The finished samples. A line that an interruption cut short is passed over."""
    finished = {}
    for line in path.read_bytes().splitlines() if path.exists() else []:
        try:
            entry = json.loads(line)
            finished[tuple(entry["task"])] = entry["record"]
        except (ValueError, KeyError, TypeError):
            continue
    return finished


def run_study(study: ModuleType, seed: int, reps: int, directory: Path, jobs: int) -> list[Record]:
    """A record for each of the first `reps` samples, running only those that are not cached.

    A study is a module with `tasks(seed, reps)` and `run_sample(*task)`.
    """
    path = cache_path(study, seed, directory)
    tasks, finished = [tuple(task) for task in study.tasks(seed, reps)], read_cache(path)
    distinct = list(dict.fromkeys(tasks))
    missing = [task for task in distinct if task not in finished]
    if missing:
        name, done = path.name.partition("-")[0], len(distinct) - len(missing)
        with (
            path.open("a", encoding="utf-8") as file,
            tqdm(desc=name, total=len(distinct), initial=done, unit="run", smoothing=0) as bar,
        ):
            for task, record in _results(study.run_sample, missing, jobs):
                # The line break comes first, so that it also ends a half-written line.
                file.write("\n" + json.dumps({"task": task, "record": record}))
                file.flush()
                finished[task] = record
                bar.update()
    return [finished[task] for task in tasks]


def _results(
    run_sample: Callable[..., Record], tasks: list[Task], jobs: int
) -> Iterator[tuple[Task, Record]]:
    run, jobs = functools.partial(_run, run_sample), min(jobs, len(tasks))
    if jobs == 1:
        yield from map(run, tasks)
        return
    # Ctrl-C is for this process alone, which then ends the workers.
    context = multiprocessing.get_context("spawn")
    with context.Pool(jobs, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        yield from pool.imap_unordered(run, tasks)


def _run(run_sample: Callable[..., Record], task: Task) -> tuple[Task, Record]:
    return task, run_sample(*task)
