"""Schedulers of a user's own."""

import pickle

import numpy as np
import pytest

import torchdhem as dh
from tests.board.events import curve, read
from tests.support import blobs, fit, started
from torchdhem.constraints import GreaterThan

X = blobs(200, gap=2.5)[0]


class Linear:
    """It moves on every step, down to a ξ of 0, and refuses its third candidate."""

    def __init__(self):
        self.state = {"steps": 0}

    r = property(lambda self: min(0.5 + 0.05 * self.state["steps"], 1))
    xi = property(lambda self: max(10 - self.state["steps"], 0) / 100)
    at_end = property(lambda self: self.state["steps"] >= 10)

    def judge(self, change):
        return "not now" if self.state["steps"] == 2 else None

    def update(self, change, verdict, settled):
        self.state["steps"] += 1

    def state_dict(self):
        return self.state

    def load_state_dict(self, state):
        self.state = dict(state)


def bounded():
    return dh.GaussianMixture(3, 2, constraints=[GreaterThan("weights", 0.33)])


def test_it_runs_its_whole_path_keeps_the_constraints_and_is_logged(tmp_path):
    own = Linear()
    result = dh.fit(bounded(), X, scheduler=own, log_dir=tmp_path)
    assert [s.r for s in result.history[:11]] == pytest.approx(np.linspace(0.5, 1, 11))
    assert [s.reason for s in result.history[:4]] == [None, None, "not now", None]
    assert result.converged and all(step.min_slack > 0 for step in result.history)
    assert result.log_likelihood == pytest.approx(dh.fit(bounded(), X).log_likelihood, abs=1e-5)
    assert curve(read(tmp_path), "homotopy/r")[0] == 0.5 and own.state == {"steps": 0}


@pytest.mark.parametrize("steps", [4, 12])
def test_a_checkpoint_goes_on_with_its_position_and_its_reasons(steps, tmp_path):
    fit(bounded(), X, scheduler=Linear(), max_steps=steps, checkpoint=tmp_path / "fit")
    resumed = dh.fit(bounded(), X, scheduler=Linear(), checkpoint=tmp_path / "fit")
    whole = dh.fit(bounded(), X, scheduler=Linear())
    assert [(s.r, s.xi, s.reason) for s in resumed.history] == [
        (s.r, s.xi, s.reason) for s in whole.history
    ]
    assert resumed.feasible


def test_an_engine_moves_it_in_place_after_every_step_and_jump():
    own = Linear()
    engine = dh.DHEM(started(X), X, own, accelerate=True)
    steps = [engine.step() for _ in range(20)]
    assert own.state["steps"] == 20 and any(step.accelerated for step in steps)
    assert pickle.loads(pickle.dumps(engine)).step() == engine.step()


def test_one_that_wraps_a_released_scheduler_takes_its_steps():
    class Wrapper:
        def __init__(self):
            self.inner = dh.FixedHomotopy(0.5, xi_init=0, levels=4)

        def __getattr__(self, name):
            return getattr(vars(self).get("inner"), name)

    wrapped, plain = (dh.fit(started(X), X, scheduler=s) for s in (Wrapper(), Wrapper().inner))
    assert wrapped.history == plain.history


def test_a_subclass_is_moved_by_advance_and_may_end_a_rounding_short_of_1():
    class Own(dh.AdaptiveHomotopy):
        r = property(lambda self: (0.4 + 0.2 * self.level) * (1 - 1e-15))

        def update(self):
            raise AssertionError("this is the user's own name")

    result = dh.fit(started(X), X, scheduler=Own(0.4, levels=4), max_steps=500)
    assert result.converged and result.history[-1].r == 1


def test_a_faulty_one_is_refused_by_what_is_wrong():
    class Hot(Linear):
        r = 1.5

    with pytest.raises(ValueError, match=r"Hot.r must be in \(0, 1\]"):
        dh.fit(started(X), X, scheduler=Hot())
    with pytest.raises(TypeError, match="without r, xi, at_end, judge, state_dict"):
        dh.fit(started(X), X, scheduler={})
    with pytest.raises(TypeError, match="a class"):
        dh.fit(started(X), X, scheduler=Linear)
    with pytest.raises(TypeError, match="needs a FixedHomotopy"):
        dh.OnlineDHEM(started(X), 200, Linear())
