"""The frozen releases. Beside each one's `cases.py` lie what it stored, and its interface."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import pytest
import torch

from tests.release import cases
from tests.release.v0_2 import cases as cases_0_2


class Release:
    def __init__(self, version, cases):
        self.version, self.cases = version, cases
        self.archive = Path(cases.__file__).with_name("fixtures.zip")
        self.interface = self.archive.with_name("interface.json")

    def __repr__(self):
        return self.version

    def stored(self, name):
        with zipfile.ZipFile(self.archive) as archive:
            return archive.read(name)

    def unpickled(self, name):
        return pickle.loads(self.stored(f"{name}.pickle"))

    def state(self, name):
        return torch.load(io.BytesIO(self.stored(f"{name}.pt")), weights_only=True)

    def expected(self, name):
        return json.loads(self.stored(f"{name}.json"))

    def extract(self, name, folder):
        path = folder / "stored.safetensors"
        path.write_bytes(self.stored(f"{name}.safetensors"))
        return path


V0_1, V0_2 = RELEASES = Release("0.1.0", cases), Release("0.2.0", cases_0_2)
every_release = pytest.mark.parametrize("release", RELEASES, ids=repr)


def every(table):
    """Run a test for each `name` in that table of each `release`'s cases."""
    pairs = [(release, name) for release in RELEASES for name in getattr(release.cases, table)]
    return pytest.mark.parametrize(("release", "name"), pairs, ids=str)
