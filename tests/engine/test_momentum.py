"""Momentum in the statistics, which the climb on large data has."""

import itertools

import numpy as np
import pytest

import torchdhem as dh
from tests.support import assert_same, fit
from torchdhem.constraints import EigenvalueRatio, GreaterThan, MeanSeparation

X = np.random.default_rng(0).standard_t(5, (14_000, 8)).cumsum(1)
OPTIONS = {"init": "quick", "tol": 1e-6}
CONSTRAINTS = {
    "free": [],
    "exact": [GreaterThan("weights", 0.1), EigenvalueRatio(6.0)],
    "iterated": [MeanSeparation(9.0)],
}


def climbed(kind, **options):
    model = dh.GaussianMixture(8, 8, "diag", constraints=CONSTRAINTS[kind])
    return fit(model, X, scheduler=dh.AdaptiveHomotopy(1.0, xi_init=1e-8), **OPTIONS, **options)


@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_it_is_ahead_of_plain_steps_stays_inside_and_never_falls(kind):
    pushed, plain = (climbed(kind, max_steps=30, accelerate=a).history for a in (True, False))
    assert sum(step.accelerated and step.accepted for step in pushed) > 10
    assert pushed[19].log_likelihood > plain[-1].log_likelihood
    assert all(step.min_slack > 0 for step in pushed)
    assert all(b.log_likelihood >= a.log_likelihood for a, b in itertools.pairwise(pushed))


@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_a_checkpoint_keeps_it(kind, tmp_path):
    whole = climbed(kind, max_steps=16)
    assert climbed(kind, max_steps=9, checkpoint=tmp_path / "fit").history[-1].accelerated
    resumed = climbed(kind, max_steps=16, checkpoint=tmp_path / "fit")
    assert_same(resumed.model, whole.model, 1e-7)
