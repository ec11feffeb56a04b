"""Tests on a stand-in for a GPU, which counts launches and waits, and can refuse float64.

Installing that device cannot be undone, so each such test runs in a process of its own:

    @on_stand_in
    def test_something(gpu, case):
        with stand_in().without_float64(), stand_in().counting() as counts: ...
"""

import contextlib
import functools
import inspect
import io
import multiprocessing
import os

import pytest
import torch

_PATIENCE = 900  # seconds, after which a child has hung
_INSIDE = "TORCHDHEM_TEST_IS_ALONE"


def stand_in():
    """The device's module, with `install`, `counting` and `without_float64`."""
    from tests import simulated_gpu  # only on use, as an older torch cannot import it

    return simulated_gpu


def _serve(pipe):
    os.environ.update({_INSIDE: "1", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_ADDOPTS": ""})
    stand_in().install()  # at once: after one backward pass, autograd takes no new device
    while True:
        with contextlib.redirect_stdout(io.StringIO()) as report:
            code = pytest.main([pipe.recv(), "-m=", "-q", "--tb=short", "-p", "no:cacheprovider"])
        pipe.send(report.getvalue() if code else "")


@functools.cache
def _server():
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    child = context.Process(target=_serve, args=(theirs,), daemon=True)
    child.start()
    theirs.close()  # so that a crash ends the wait
    return ours, child


def _run_apart(node):
    pipe, child = _server()
    with contextlib.suppress(EOFError, OSError):
        pipe.send(node)
        if pipe.poll(_PATIENCE):
            return pipe.recv()
    child.kill()
    _server.cache_clear()
    return "the process with the stand-in device crashed or hung"


def on_stand_in(test):
    """Run a test in the process that has the stand-in, with that as its first argument."""
    signature = inspect.signature(functools.partial(test, None))

    @functools.wraps(test)
    def alone(request, **arguments):
        if os.environ.get(_INSIDE):
            test(stand_in().install(), **arguments)
        elif failure := _run_apart(f"{request.node.path}::{request.node.name}"):
            pytest.fail(failure, pytrace=False)

    first = inspect.Parameter("request", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    alone.__signature__ = signature.replace(parameters=[first, *signature.parameters.values()])
    return alone


def real_gpu():
    if torch.cuda.is_available():
        return torch.device("cuda", torch.cuda.current_device())
    return torch.device("mps", 0) if torch.backends.mps.is_available() else None


def on_a_gpu(test):
    """For a test that counts nothing: on CUDA or MPS where there is one, else on the stand-in."""
    if real_gpu() is None:
        return pytest.mark.gpu(on_stand_in(test))
    direct = functools.wraps(test)(lambda **arguments: test(real_gpu(), **arguments))
    direct.__signature__ = inspect.signature(functools.partial(test, None))
    return pytest.mark.gpu(direct)


def without_float64():
    """The stand-in then refuses it. A real GPU stays as it is."""
    return contextlib.nullcontext() if real_gpu() else stand_in().without_float64()
