"""Tests on a stand-in for a GPU, which counts launches and waits, and can refuse float64.

Installing that device cannot be undone, so each such test runs in a fork of the test process:

    @on_stand_in
    def test_something(gpu, case):
        with stand_in().without_float64(), stand_in().counting() as counts: ...
"""

import functools
import importlib.util
import inspect
import multiprocessing
import sys
import traceback
from pathlib import Path

import pytest

_SOURCE = Path(__file__).parents[2] / "shared" / "simulated_gpu.py"
_PATIENCE = 900  # seconds, after which a child has hung


@functools.cache
def stand_in():
    """The device's module, with `install`, `counting` and `without_float64`."""
    if not _SOURCE.exists():
        pytest.skip("the stand-in for a GPU is not beside this checkout")
    spec = importlib.util.spec_from_file_location(_SOURCE.stem, _SOURCE)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def in_a_fork(work):
    """Call `work` in a process of its own, and fail with its traceback if it raises."""
    if "fork" not in multiprocessing.get_all_start_methods():
        pytest.skip("this test needs a forked process")
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def run():
        try:
            work()
        except BaseException:  # pytest's own failures are no Exceptions
            sender.send(traceback.format_exc())
        else:
            sender.send("")

    child = context.Process(target=run)
    child.start()
    sender.close()  # so that a crash ends the wait
    try:
        failure = receiver.recv() if receiver.poll(_PATIENCE) else "the child process hung"
    except EOFError:
        failure = "the child process crashed"
    finally:
        child.kill()
        child.join()
    if failure:
        pytest.fail(failure, pytrace=False)


def on_stand_in(test):
    """Run a test in a fork, with the device as its first argument. The rest are pytest's."""

    @functools.wraps(test)
    def forked(**arguments):
        module = stand_in()
        in_a_fork(lambda: test(module.install(), **arguments))

    forked.__signature__ = inspect.signature(functools.partial(test, None))
    return forked
