"""Programs that were written against release 0.2.0, each held to an answer of its own."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Categorical, MixtureSameFamily, Normal
from torch.distributions.constraints import positive, simplex

import torchdhem as dh
from tests.release import cases
from tests.release.test_programs import (
    COUNTS,
    LIVES,
    Pair,
    X,
    assert_reaches,
    capped_poissons,
    exponentials,
    follow,
    maximum,
    normals,
)
from torchdhem.constraints import Constraint, GreaterThan, LessThan
from torchdhem.data.checks import one_field, refuse, vector
from torchdhem.data.layout import Layout
from torchdhem.models.closed_form import ClosedFormModel


class ExponentialMixture(ClosedFormModel):
    """The manual's example of a new family, with the imports that it had."""

    component_parameters = ("weights", "rates")

    def __init__(self, n_components, constraints=()):
        super().__init__(constraints)
        self.n_components = k = n_components
        self.register_constrained("weights", [1 / k] * k, simplex)
        self.register_constrained("rates", range(1, k + 1), positive)
        self.finish_construction()

    def layout(self):
        return Layout(self.n_components, scalar_rows=True, rows={"x": ()})

    def read_batch(self, batch):
        return vector(one_field(batch), "times")

    def check_rows(self, batch, first_row):
        refuse(~(batch.isfinite() & (batch >= 0)), batch, first_row, "times must be 0 or more")

    def log_joint(self, batch):
        return (self.weights * self.rates).log() - batch[:, None] * self.rates

    def statistics(self, batch, z):
        return {"rows": z.sum(0), "time": batch @ z}

    def expected(self, s):
        return s["rows"] @ (self.weights * self.rates).log() - s["time"] @ self.rates

    def maximize(self, s):
        return {"weights": s["rows"] / s["rows"].sum(), "rates": s["rows"] / s["time"]}


def test_a_new_family_is_searched_under_its_constraint_and_saved(tmp_path):
    model, new = (ExponentialMixture(2, [LessThan("rates", 3.0)]) for _ in range(2))
    assert_reaches(dh.fit(model, LIVES), maximum(exponentials, [0.2, 2], [(0.01, 3)] * 2))
    dh.save(model, tmp_path / "model")
    assert torch.equal(dh.load(tmp_path / "model", new).rates, model.rates)


def test_a_new_family_takes_labels_and_leading_dimensions_and_refuses_rows():
    model, labels = ExponentialMixture(2), (LIVES > 1).astype(int)
    dh.fit(model, LIVES, labels=labels)
    assert model.rates.tolist() == pytest.approx([1 / LIVES[labels == k].mean() for k in (0, 1)])
    assert model.log_prob(LIVES.reshape(3, 50)).shape == (3, 50)
    with pytest.raises(ValueError, match="times must be 0 or more"):
        dh.fit(model, -LIVES)


def test_a_prior_gives_the_posterior_mode():
    class Shrunk(Pair):
        def log_parameter_prior(self):
            return -self.means.square().sum()

    result = dh.fit(Shrunk(), X)
    wanted = maximum(lambda v: normals(v) - v @ v / len(X), [0, 3])
    penalty = result.model.means.square().sum().item()
    assert result.converged and result.log_likelihood - penalty == pytest.approx(wanted, abs=1e-4)


def test_a_model_with_its_own_distribution():
    class Lawful(Pair):
        def distribution(self):
            return MixtureSameFamily(Categorical(self.weights), Normal(self.means, 1.0))

    result = dh.fit(Lawful(), X)
    assert_reaches(result, maximum(normals, [0, 3]))
    total = result.model.distribution().log_prob(torch.tensor(X)).sum().item()
    assert total == pytest.approx(result.log_likelihood)


def test_a_built_in_model_keeps_its_constraint_inside_a_user_s():
    class Wrapper(dh.LatentModel):
        def __init__(self):
            super().__init__()
            self.inner = cases.bounded()

        def log_joint(self, batch):
            return self.inner.log_joint(batch)

    assert_reaches(dh.fit(Wrapper(), COUNTS), capped_poissons())


class LeastVariance(Constraint):
    def __init__(self, bound):
        self.bound = bound

    def slack(self, model):
        return (model.covariances - self.bound).flatten()

    def pull_back(self, model, rows):
        return {"covariances": rows.reshape(-1, *model.covariances.shape)}

    def project(self, model):
        return {"covariances": model.covariances.clamp_min(self.bound + 1e-9)}


@pytest.mark.parametrize("beside", [[], [GreaterThan("weights", 0.05)]], ids=["alone", "beside"])
def test_a_constraint_with_both_of_its_hooks(beside):
    def densities(v):
        return stats.norm.logpdf(X[:, None], v[:2], np.sqrt(v[2:]))

    result = dh.fit(dh.GaussianMixture(2, 1, "diag", constraints=[LeastVariance(1), *beside]), X)
    assert_reaches(result, maximum(densities, [0, 3, 1, 2], [(None, None)] * 2 + [(1, None)] * 2))
    assert result.active_constraints == ["LeastVariance(1)"]


def test_a_scheduler_with_its_own_calibrate_and_relax():
    class Tenths(dh.AdaptiveHomotopy):
        def calibrate(self, ratio):
            self.load_state_dict(self.state_dict() | {"xi": 50.0, "calibrated": True})

        def relax(self, change):
            self.load_state_dict(self.state_dict() | {"xi": self.xi / 10})

    history = follow(Tenths(r_init=1.0))
    assert (history[0].xi, history[0].reason, history[1].xi) == (50.0, "rule 2", 5.0)


def test_a_scheduler_s_own_state_goes_through_an_engine_s():
    class Counting(dh.FixedHomotopy):
        advances = 0

        def advance(self, levels=1):
            self.advances += 1
            super().advance(levels)

        def state_dict(self):
            return super().state_dict() | {"advances": self.advances}

        def load_state_dict(self, state):
            super().load_state_dict(state)
            self.advances = state["advances"]

    em, again = (
        dh.DHEM(cases.bounded(), COUNTS, Counting(0.7, levels=8, steps_per_level=2))
        for _ in range(2)
    )
    for _ in range(5):
        em.step()
    again.load_state_dict(em.state_dict())
    assert again.scheduler.advances == em.scheduler.advances > 0
    assert again.scheduler.r == em.scheduler.r > 0.7
