"""The names and signatures of each release may be added to, and not otherwise changed."""

import importlib
import json
import pkgutil

import pytest

import torchdhem as dh
from tests.release.interface import breaks, parameters
from tests.release.releases import V0_1, every_release


@every_release
def test_every_name_is_still_exported(release):
    for path in json.loads(release.interface.read_text())["exported"]:
        module, _, name = path.rpartition(".")
        assert name in importlib.import_module(module).__all__, path


@every_release
def test_every_signature_still_takes_the_same_calls(release):
    broken = {}
    for path, then in json.loads(release.interface.read_text())["signatures"].items():
        thing = pkgutil.resolve_name(path)
        if then is None:
            continue
        now = parameters(thing)
        if (release, path) == (V0_1, "torchdhem.fit"):  # the one default that changes on purpose
            new, old = (f"scheduler KEYWORD_ONLY {name!r}" for name in ("auto", "adaptive"))
            now = [old if parameter == new else parameter for parameter in now]
        if found := breaks(then, now):
            broken[path] = found
    assert not broken


def test_errors_and_models_are_of_the_same_kinds():
    assert issubclass(dh.InfeasibleError, ValueError) and issubclass(dh.FitWarning, UserWarning)
    assert issubclass(dh.ClosedFormModel, dh.LatentModel)


@pytest.mark.parametrize(
    ("now", "allowed"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, d=0, *, e=0, c=2: 0, True),
        (lambda a, b=1: 0, False),
        (lambda x, b=1, *, c=2: 0, False),
        (lambda b=1, a=0, *, c=2: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda a, b=3, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_only_additions_pass_the_comparison(now, allowed):
    assert (not breaks(parameters(lambda a, b=1, *, c=2: 0), parameters(now))) == allowed
