"""The example with 1% of the labels shows a benefit."""

import runpy
import sys

from tests.support import ROOT


def test_the_mixture_with_labels_beats_both_alternatives(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["few_labels.py", "--draws", "1"])
    (run,) = runpy.run_path(str(ROOT / "examples" / "few_labels.py"))["runs"]
    assert run.pop("mixture with labels") > max(run.values()) + 0.05
