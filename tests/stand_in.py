"""Tests on a stand-in for a GPU, which counts launches and waits, and can refuse float64.

Installing that device cannot be undone, so each such test runs in a process of its own:

    @on_stand_in
    def test_something(gpu, case):
        with stand_in().without_float64(), stand_in().counting() as counts: ...
"""

import contextlib
import functools
import importlib.util
import inspect
import io
import multiprocessing
import os
import sys
from pathlib import Path

import pytest

_SOURCE = Path(__file__).parents[2] / "shared" / "simulated_gpu.py"
_PATIENCE = 900  # seconds, after which a child has hung
_INSIDE = "TORCHDHEM_TEST_IS_ALONE"


@functools.cache
def stand_in():
    """The device's module, with `install`, `counting` and `without_float64`."""
    if not _SOURCE.exists():
        pytest.skip("the stand-in for a GPU is not beside this checkout")
    spec = importlib.util.spec_from_file_location(_SOURCE.stem, _SOURCE)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _run_inside(node, sender):
    os.environ.update({_INSIDE: "1", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_ADDOPTS": ""})
    with contextlib.redirect_stdout(io.StringIO()) as report:
        code = pytest.main([node, "-q", "--tb=short", "-p", "no:cacheprovider"])
    sender.send(report.getvalue() if code else "")


def _run_alone(node):
    """A plain fork would not do: after one backward pass, autograd takes no new device."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchdhem", "tests.support"])
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_run_inside, args=(node, sender))
    child.start()
    sender.close()  # so that a crash ends the wait
    try:
        return receiver.recv() if receiver.poll(_PATIENCE) else "the child process hung"
    except EOFError:
        return "the child process crashed"
    finally:
        child.kill()
        child.join()


def on_stand_in(test):
    """Run a test alone, with the device as its first argument. The rest are pytest's."""
    signature = inspect.signature(functools.partial(test, None))

    @functools.wraps(test)
    def alone(request, **arguments):
        module = stand_in()
        if os.environ.get(_INSIDE):
            test(module.install(), **arguments)
        elif "forkserver" not in multiprocessing.get_all_start_methods():
            pytest.skip("this platform cannot fork a process for the stand-in device")
        elif failure := _run_alone(f"{request.node.path}::{request.node.name}"):
            pytest.fail(failure, pytrace=False)

    first = inspect.Parameter("request", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    alone.__signature__ = signature.replace(parameters=[first, *signature.parameters.values()])
    return alone
