"""Programs that were written against release 0.1.0, each held to an answer of its own."""

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats
from torch import nn
from torch.distributions import Normal, constraints

import torchdhem as dh
from tests.release import cases
from torchdhem.constraints import Constraint, Inequality, LessThan

X, COUNTS, LIVES = cases.numbers(), cases.counts(), cases.lives()
QUICKLY = {"scheduler": dh.AdaptiveHomotopy(r_init=1.0)}


def maximum(log_densities, start, bounds=None):
    """SciPy's maximum of a mixture of two, whose (N, 2) log-densities depend on a vector."""

    def loss(v):
        logs = special.log_expit(np.array([v[0], -v[0]])) + log_densities(v[1:])
        return -special.logsumexp(logs, axis=1).sum()

    bounds = bounds and [(None, None), *bounds]
    options = {"ftol": 1e-14, "gtol": 1e-8}
    return -optimize.minimize(
        loss, [0, *start], method="L-BFGS-B", bounds=bounds, options=options
    ).fun


def normals(means, spreads=1.0):
    return stats.norm.logpdf(X[:, None], means, spreads)


def poissons(rates):
    return stats.poisson.logpmf(COUNTS[:, None], rates)


def capped_poissons():
    return maximum(poissons, [2, 5], [(0.1, 6)] * 2)


def assert_reaches(result, wanted):
    assert result.converged and result.feasible
    assert result.log_likelihood == pytest.approx(wanted, abs=1e-4)


class Pair(dh.LatentModel):
    def __init__(self, held=()):
        super().__init__(held)
        self.register_constrained("weights", [0.5, 0.5], constraints.simplex)
        self.means = nn.Parameter(torch.tensor([-1.0, 2.0], dtype=torch.float64))

    def log_joint(self, batch):
        return self.weights.log() + Normal(self.means, 1.0).log_prob(batch[:, None])


class Hooked(Pair):
    embedded = []

    def check_rows(self, batch, first_row):
        for row in (batch > 100).nonzero().flatten().tolist():
            raise ValueError(f"row {first_row + row} is off the scale")

    def embed(self, batch):
        self.embedded.append(len(batch))
        return batch[:, None].tanh()

    def sample(self, n, generator=None):
        z = torch.multinomial(self.weights.detach(), n, True, generator=generator)
        return self.means.detach()[z] + torch.randn(n, generator=generator, dtype=torch.float64)


def test_check_rows_refuses_data_and_leaves_the_model_alone():
    model, x = Hooked(), np.append(X, 101)
    for call in (lambda: dh.fit(model, x, chunk_size=50), lambda: model.log_prob(x)):
        with pytest.raises(ValueError, match="row 120 is off the scale"):
            call()
    assert model.means.tolist() == [-1, 2]


def test_a_start_uses_embed_and_the_model_fits_its_own_sample():
    Hooked.embedded.clear()
    x = Hooked().assign(means=[-3.0, 3.0]).sample(300, torch.Generator().manual_seed(0))
    result = dh.fit(Hooked(), x, init="quick", **QUICKLY)
    assert Hooked.embedded
    assert_reaches(result, maximum(lambda v: stats.norm.logpdf(x.numpy()[:, None], v), [-3, 3]))


class Lines(dh.LatentModel):
    """Two regressions in submodules, whose slope is one parameter under two names."""

    def __init__(self):
        super().__init__()
        self.register_constrained("weights", [0.5, 0.5], constraints.simplex)
        self.experts = nn.ModuleList(nn.Linear(1, 1, dtype=torch.float64) for _ in range(2))
        self.experts[1].weight = self.experts[0].weight
        self.dropout = nn.Dropout(0.5)
        for expert, intercept in zip(self.experts, (-1.0, 2.0), strict=True):
            nn.init.zeros_(expert.weight)
            nn.init.constant_(expert.bias, intercept)

    def log_joint(self, batch):
        means = torch.cat([expert(self.dropout(batch["x"])) for expert in self.experts], 1)
        return self.weights.log() + Normal(means, 1.0).log_prob(batch["y"][:, None])


def test_submodules_with_tied_weights():
    model, x = Lines(), np.linspace(-1, 1, len(X))[:, None]
    before, y = list(model.parameters()), X + 2 * x[:, 0]
    result = dh.fit(model, {"x": x, "y": y})
    wanted = maximum(lambda v: stats.norm.logpdf(y[:, None], v[:2] + v[2] * x), [0, 3, 2])
    assert_reaches(result, wanted)
    assert result.n_parameters == 4 and model.experts[0].weight is model.experts[1].weight
    assert model.training and all(a is b for a, b in zip(before, model.parameters(), strict=True))


class BoundMethod(Pair):
    def __init__(self):
        super().__init__([Inequality(self.headroom)])
        self.density = self.normal

    def normal(self, batch):
        return Normal(self.means, 1.0).log_prob(batch[:, None])

    def headroom(self, _):
        return 2.5 - self.means

    def log_joint(self, batch):
        return self.weights.log() + self.density(batch)


class Closure(Pair):
    def __init__(self):
        super().__init__([Inequality(lambda _: 2.5 - self.means, name="headroom")])
        self.density = lambda batch: Normal(self.means, 1.0).log_prob(batch[:, None])

    def log_joint(self, batch):
        return self.weights.log() + self.density(batch)


@pytest.mark.parametrize("kind", [BoundMethod, Closure])
def test_functions_that_refer_to_the_model_itself(kind):
    result = dh.fit(kind(), X, **QUICKLY)
    assert_reaches(result, maximum(normals, [0, 2], [(None, 2.5)] * 2))
    assert result.active_constraints == ["Inequality('headroom')"]


def exponentials(rates):
    return stats.expon.logpdf(LIVES[:, None], scale=1 / np.asarray(rates))


def test_a_closed_form_is_used_and_streams():
    class Counted(cases.Waits):
        def maximize(self, statistics):
            calls.append(1)
            return super().maximize(statistics)

    calls, wanted = [], maximum(exponentials, [0.2, 5], [(0.01, None)] * 2)
    assert_reaches(dh.fit(Counted(), LIVES), wanted)
    assert calls
    online = dh.OnlineDHEM(cases.Waits(), len(LIVES), "em", rate=1.0)
    for _ in range(40):
        online.step(LIVES)
    assert online.model.log_prob(LIVES).sum().item() == pytest.approx(wanted, abs=1e-2)


def test_a_closed_form_that_ignores_a_constraint_is_held_to_it():
    result = dh.fit(cases.Waits([LessThan("rates", 3.0)]), LIVES, **QUICKLY)
    assert_reaches(result, maximum(exponentials, [0.2, 2], [(0.01, 3)] * 2))


def started(kind):
    return kind(2, 1, "diag").assign(means=[[-1.0], [2.0]])


def test_a_gaussian_subclass_is_fitted_by_its_own_log_joint():
    class Cauchy(dh.GaussianMixture):
        def log_joint(self, batch):
            law = torch.distributions.Cauchy(self.means[:, 0], self.covariances[:, 0].sqrt())
            return self.weights.log() + law.log_prob(batch)

    wanted = maximum(lambda v: stats.cauchy.logpdf(X[:, None], v[:2], np.exp(v[2:])), [0, 3, 0, 0])
    assert_reaches(dh.fit(started(Cauchy), X, **QUICKLY), wanted)


def test_a_gaussian_subclass_is_fitted_by_its_own_maximize():
    class UnitVariances(dh.GaussianMixture):
        def maximize(self, statistics):
            values = super().maximize(statistics)
            return values | {"covariances": torch.ones_like(values["covariances"])}

    # This is no maximum in the variances, so the status is left open.
    model = started(UnitVariances)
    dh.fit(model, X, scheduler="em", tol=0, max_steps=60)
    assert model.covariances.flatten().tolist() == pytest.approx([1, 1])
    assert model.log_prob(X).sum().item() == pytest.approx(maximum(normals, [0, 3]), abs=1e-4)


class Cap(Constraint):
    def __init__(self, bound):
        self.bound = bound

    def slack(self, model):
        return self.bound - model.rates


class CapWithGradient(Cap):
    def pull_back(self, model, rows):
        return {"rates": -rows}


class CapWithProjection(Cap):
    def project(self, model):
        return {"rates": model.rates.clamp_max(self.bound - 1e-9)}


@pytest.mark.parametrize(
    "cap",
    [Cap(6), CapWithGradient(6), CapWithProjection(6), Inequality(lambda m: 6 - m.rates, "cap")],
    ids=repr,
)
def test_a_constraint_holds_at_every_step_and_binds_at_the_maximum(cap):
    model, highest = dh.PoissonMixture(2, [cap]).assign(rates=[1.0, 4.0]), []
    result = dh.fit(model, COUNTS, callbacks=[lambda m, _: highest.append(m.rates.max().item())])
    assert_reaches(result, capped_poissons())
    assert max(highest) < 6 and result.active_constraints == [repr(cap)]


def test_a_constraint_between_parameters_survives_the_search():
    result = dh.fit(dh.PoissonMixture(2, [cases.RateRatio(2)]), COUNTS)
    assert_reaches(result, maximum(lambda v: poissons([v[0], 2 * v[0]]), [3], [(0.1, None)]))


def follow(scheduler):
    result = dh.fit(cases.bounded(), COUNTS, scheduler=scheduler)
    assert_reaches(result, capped_poissons())
    return result.history


def distinct(values):
    return list(dict.fromkeys(values))


def test_a_scheduler_with_its_own_r_and_xi():
    class Listed(dh.FixedHomotopy):
        @property
        def r(self):
            return [0.7, 0.75, 0.95, 1.0][self.level]

        @property
        def xi(self):
            return [0.3, 0.2, 1e-3, 1e-8][self.level]

    history = follow(Listed(xi_init=0.3, levels=4))
    path = distinct((step.r, step.xi) for step in history)
    assert path == [(0.7, 0.3), (0.75, 0.2), (0.95, 1e-3), (1.0, 1e-8)]


def test_an_adaptive_scheduler_with_its_own_r_and_xi():
    class Warm(dh.AdaptiveHomotopy):
        @property
        def r(self):
            return max(super().r, 0.8)

        @property
        def xi(self):
            return min(super().xi, 1e-3)

    history = follow(Warm(xi_init=1.0, levels=10))
    assert (history[0].r, history[0].xi) == (0.8, 1e-3)
    assert np.diff([step.log_likelihood for step in history]).min() > -1e-9


@pytest.mark.parametrize("base", [dh.FixedHomotopy, dh.AdaptiveHomotopy])
def test_a_scheduler_with_its_own_judge(base):
    class Wary(base):
        def judge(self, change):
            gains.append(change.delta_l)
            return "rule 1" if self.r < 0.9 else super().judge(change)

    gains, start = [], cases.bounded().log_prob(COUNTS).sum().item()
    history = follow(Wary(r_init=0.7, levels=5))
    early = [step for step in history if step.r < 0.9]
    assert early and all(not step.accepted and step.reason == "rule 1" for step in early)
    assert [step.log_likelihood for step in early] == pytest.approx([start] * len(early))
    assert gains[0] > 0  # so it is this judge that rejected the first candidate


def test_an_adaptive_judge_that_only_watches_changes_nothing():
    class Watcher(dh.AdaptiveHomotopy):
        def judge(self, change):
            verdicts.append(super().judge(change))
            return verdicts[-1]

    verdicts, settings = [], {"r_init": 0.5, "xi_init": 50.0, "levels": 10}
    assert follow(Watcher(**settings)) == follow(dh.AdaptiveHomotopy(**settings))
    assert {None, "rule 2"} <= set(verdicts)


@pytest.mark.parametrize("base", [dh.FixedHomotopy, dh.AdaptiveHomotopy])
def test_a_scheduler_with_its_own_advance(base):
    class Hasty(base):
        def advance(self, levels=1):
            super().advance(2)

    path = distinct(step.r for step in follow(Hasty(r_init=0.64, levels=5)))
    assert path == pytest.approx([0.64, 0.8, 1.0])


def test_a_scheduler_with_its_own_step_in_a_training_loop():
    class Hasty(dh.FixedHomotopy):
        def step(self):
            super().step()
            super().step()

    model, schedule, path = cases.bounded(), Hasty(0.64, xi_init=1.0, xi_end=0.01, levels=5), []
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    dh.keep_feasible(optimizer, model)
    before = model.log_prob(COUNTS).sum()
    for _ in range(3):
        path += [schedule.r, schedule.xi]
        for _ in range(10):
            optimizer.zero_grad()
            model.loss(COUNTS, r=schedule.r, xi=schedule.xi).backward()
            optimizer.step()
            assert model.rates.max() < 6
        schedule.step()
    assert path == pytest.approx([0.64, 1.0, 0.8, 0.1, 1.0, 0.01])
    assert model.log_prob(COUNTS).sum() > before
