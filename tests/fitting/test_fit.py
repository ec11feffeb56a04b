import dataclasses
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import torchdhem as dh
from tests.support import METHODS, Normals, assert_same, blobs, fit, started
from torchdhem.constraints import Fixed, MeanSeparation

X = blobs(gap=2.5)[0]


def test_the_seed_decides_and_the_global_state_is_left_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    loader = DataLoader(X, batch_size=100, shuffle=True)
    fits = [
        fit(dh.GaussianMixture(6, 2), loader, init="quick", seed=s, max_steps=3) for s in (1, 1, 2)
    ]
    assert torch.get_rng_state().equal(before[0]) and (np.random.get_state()[1] == before[1]).all()
    assert fits[0].history == fits[1].history != fits[2].history


def test_auto_searches_only_a_model_that_nobody_has_touched():
    def searched(model, data=X):
        return fit(model, data, max_steps=1).history[0].r == 1

    assert searched(dh.GaussianMixture(3, 2)) and searched(dh.GaussianMixture(3, 2).float())
    assert searched(
        dh.GaussianMixture(2, 2, constraints=[Fixed("weights")]).assign(weights=[0.3, 0.7])
    )
    assert not searched(started(X)) and not searched(Normals(), X[:, 0])


def test_callbacks_see_every_step_with_the_parameters_that_it_left():
    seen = []

    def watch(model, step):
        seen.append(step)
        assert model.log_prob(X).sum().item() == pytest.approx(step.log_likelihood)

    result = dh.fit(started(X), X, callbacks=[watch])
    assert seen == result.history and not all(step.accepted for step in seen)
    with pytest.raises(dataclasses.FrozenInstanceError):
        seen[0].r = 1


@pytest.mark.parametrize("scheduler", METHODS)
def test_tol_0_runs_every_step(scheduler):
    result = dh.fit(
        dh.PoissonMixture(1), [1, 2, 6], scheduler=scheduler, tol=0, max_steps=250, init="current"
    )
    assert len(result.history) == 250 and result.status == "max_steps"


def test_running_out_of_steps_warns():
    with pytest.warns(dh.FitWarning, match="did not converge.*max_steps"):
        result = dh.fit(started(X), X, scheduler="em", max_steps=3)
    assert (result.converged, len(result.history), result.passes) == (False, 3, 5)


def test_a_scheduler_object_can_be_used_again():
    scheduler = dh.FixedHomotopy(r_init=0.5, levels=3, steps_per_level=2)
    for _ in range(2):
        rs = [step.r for step in fit(started(X), X, scheduler=scheduler).history]
        assert rs == pytest.approx([0.5, 0.5, 0.5**0.5, 0.5**0.5, 1, 1])


def test_a_fit_ends_at_the_end_of_the_path_and_acceleration_shortens_it():
    slow, quick = (
        dh.fit(started(X, constraints=[MeanSeparation(1.0)]), X, accelerate=a)
        for a in (False, True)
    )
    assert (slow.history[-1].r, slow.history[-1].xi) == (1, 1e-8)
    assert quick.passes < slow.passes / 2 and not any(step.accelerated for step in slow.history)
    assert quick.log_likelihood == pytest.approx(slow.log_likelihood, abs=1e-6)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("call", [20, 33, 47])
def test_after_an_interrupt_the_model_holds_its_last_accepted_parameters(error, call):
    class Interrupted(Normals):
        calls = 0

        def log_joint(self, batch):
            self.calls += 1
            if self.calls == call:
                raise error
            return super().log_joint(batch)

    model = Interrupted()
    held = [model.estimates()]
    with pytest.raises(error):
        dh.fit(model, X[:, 0], scheduler="em", callbacks=[lambda m, _: held.append(m.estimates())])
    assert_same(model, held[-1], 0)


def test_the_progress_bar_shows_when_asked(capsys):
    fit(started(X), X, max_steps=3)
    assert capsys.readouterr().err == ""
    fit(started(X), X, max_steps=3, progress=True)
    assert "3 steps" in capsys.readouterr().err


def test_the_summary_is_that_of_its_own_fit():
    model = dh.PoissonMixture(1)
    result = dh.fit(model, [1, 2, 6])
    model.assign(rates=[77.0])
    summary = result.summary()
    assert "converged" in summary and f"{result.log_likelihood:.3f}" in summary and "[3]" in summary


def test_importing_changes_no_setting_and_needs_no_extra():
    code = """
import sys, torch
state = lambda: (torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist())
before = state()
import torchdhem
assert state() == before
assert not {"sklearn", "matplotlib", "scipy", "pandas"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
