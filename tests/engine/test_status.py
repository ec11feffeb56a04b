"""A fit that says "converged" is at a constrained maximum, and any other says why it is not."""

import functools

import numpy as np
import pytest
import torch
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score
from torch.distributions import Beta, LogNormal, Normal
from torch.distributions.constraints import positive, real, simplex, unit_interval

import torchdhem as dh
from tests.support import CASES, Normals, assert_same, blobs, fit, maximum, started
from torchdhem.constraints import (
    EigenvalueFloor,
    Fixed,
    GreaterThan,
    Inequality,
    LessThan,
    MeanSeparation,
    Ordered,
)
from torchdhem.data.source import Source

COUNTS = np.random.default_rng(0).poisson(np.repeat([1.0, 7.0, 20.0], [150, 90, 60]))


def assert_at_maximum_or_says_not(result, best, tol=0.01):
    assert result.feasible
    assert result.log_likelihood < best + tol
    assert result.log_likelihood > best - tol or not result.converged


def assert_at_maximum(result, best, tol=1e-3):
    assert result.feasible and result.converged
    assert result.log_likelihood == pytest.approx(best, abs=tol)


def poisson_maximum(slack, weights=(0.4, 0.3, 0.3), rates=(2.0, 7.0, 14.0)):
    """By SciPy, where the smooth slack(weights, rates) ≥ 0."""

    def unpack(v):
        return special.softmax(v[:3]), np.exp(v[3:])

    def per_row(v):
        w, r = unpack(v)
        return np.log(stats.poisson.pmf(COUNTS[:, None], r) @ w).mean()

    start = np.log([*weights, *rates])
    return len(COUNTS) * maximum(per_row, start, lambda v: slack(*unpack(v)))[0]


SIGNS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
# Each with the same set as smooth inequalities. All but the first end on the kink itself.
KINKS = {
    "max, on one side": (lambda m: 15 - m.rates.max(), lambda w, r: 15 - r),
    "min": (lambda m: m.weights.min() - 0.32, lambda w, r: w - 0.32),
    "max": (lambda m: 0.34 - m.weights.max(), lambda w, r: 0.34 - w),
    "abs": (
        lambda m: 2 - (m.rates[1] - 7.1).abs() - (m.rates[2] - 14).abs(),
        lambda w, r: 2 - SIGNS @ (r[1:] - [7.1, 14]),
    ),
    "range": (
        lambda m: 0.05 - (m.weights.max() - m.weights.min()),
        lambda w, r: 0.05 - (w[:, None] - w).ravel(),
    ),
}


@functools.cache
def fit_with_kink(kink, m_step):
    model = dh.PoissonMixture(3, [Inequality(KINKS[kink][0])])
    model.assign(weights=[0.335, 0.334, 0.331], rates=[2.0, 7.5, 14.0])
    return fit(model, COUNTS, scheduler=dh.AdaptiveHomotopy(1.0), m_step=m_step, max_steps=80)


@pytest.mark.parametrize(("kink", "m_step"), [*((k, "auto") for k in KINKS), ("min", "lbfgs")])
def test_a_constraint_with_a_kink(kink, m_step):
    assert_at_maximum_or_says_not(fit_with_kink(kink, m_step), poisson_maximum(KINKS[kink][1]))


@pytest.mark.parametrize("kink", KINKS)
def test_a_fit_does_not_creep_along_a_kink(kink):
    assert fit_with_kink(kink, "auto").status in ("converged", "stalled")


def test_a_kink_in_a_model_with_no_closed_form():
    x = np.random.default_rng(2).normal([[-3], [0], [4]], [[0.4], [0.5], [1.5]], (3, 60)).ravel()

    def per_row(v):
        return np.log(stats.norm.pdf(x[:, None], v[3:6], v[6:]) @ special.softmax(v[:3])).mean()

    best = len(x) * maximum(per_row, [0, 0, 0, -3, 0, 4, 1, 1, 1], lambda v: v[6:] - 0.8)[0]
    model = Normals((-3.0, 0.0, 4.0), [Inequality(lambda m: m.spreads.min() - 0.8)])
    assert_at_maximum_or_says_not(fit(model, x, scheduler=dh.AdaptiveHomotopy(1.0)), best)


class Coins(dh.ClosedFormModel):
    """Heads in 20 tosses of one of two coins. `slip` spoils what `maximize` returns."""

    def __init__(self, constraints=(), slip=lambda right: {}):
        super().__init__(constraints)
        self.slip = slip
        self.register_constrained("weights", [0.5, 0.5], simplex)
        self.register_constrained("chances", [0.35, 0.55], unit_interval)

    @property
    def odds(self):
        return self.chances / (1 - self.chances)

    @property
    def share_of_heads(self):
        return self.weights @ self.chances

    def log_joint(self, batch):
        heads = batch[:, None]
        return self.weights.log() + heads * self.odds.log() + 20 * (1 - self.chances).log()

    def statistics(self, batch, z):
        return {"rows": z.sum(0), "heads": batch @ z}

    def expected(self, statistics):
        logs = self.weights.log() + 20 * (1 - self.chances).log()
        return statistics["rows"] @ logs + statistics["heads"] @ self.odds.log()

    def maximize(self, statistics):
        rows = statistics["rows"]
        right = {"weights": rows / rows.sum(), "chances": statistics["heads"] / (20 * rows)}
        return right | self.slip(right)


HEADS = np.random.default_rng(0).binomial(20, np.repeat([0.2, 0.7], [2100, 900]))


def coins_maximum(slack=lambda weight, chances: 1.0):
    heads, rows = np.unique(HEADS, return_counts=True)

    def per_row(v):
        weight, p = special.expit(v[0]), special.expit(v[1:])
        joint = [weight, 1 - weight] * p ** heads[:, None] * (1 - p) ** (20 - heads[:, None])
        return rows @ np.log(joint.sum(1)) / len(HEADS)

    def inside(v):
        return slack(special.expit(v[0]), special.expit(v[1:]))

    return len(HEADS) * maximum(per_row, [0, -0.6, 0.2], inside)[0]


SLIPS = {
    "far off": lambda right: {"chances": right["chances"] * 0.8},
    "a little off": lambda right: {"chances": right["chances"] * 0.99},
    "weights left as they were": lambda right: {"weights": torch.full((2,), 0.5).double()},
    "weights swapped": lambda right: {"weights": right["weights"].flip(0)},
    "weights smoothed": lambda right: {"weights": 0.98 * right["weights"] + 0.01},
}


@pytest.mark.parametrize("scheduler", ["auto", "em"])
@pytest.mark.parametrize("slip", SLIPS)
def test_a_wrong_maximize(slip, scheduler):
    result = fit(Coins(slip=SLIPS[slip]), HEADS, scheduler=scheduler)
    assert_at_maximum_or_says_not(result, coins_maximum())


@pytest.mark.parametrize("slip", ["a little off", "weights smoothed"])
def test_a_wrong_maximize_beside_an_active_constraint(slip):
    result = fit(Coins([LessThan("chances", 0.6)], SLIPS[slip]), HEADS)
    assert_at_maximum_or_says_not(result, coins_maximum(lambda _, chances: 0.6 - chances))


@pytest.mark.parametrize("slip", ["far off", "a little off"])
def test_a_wrong_maximize_in_float32(slip):
    result = fit(Coins(slip=SLIPS[slip]).float(), HEADS.astype("f"))
    assert_at_maximum_or_says_not(result, coins_maximum(), tol=0.1)


def test_a_wrong_maximize_is_named_in_the_warning_and_by_the_stepper():
    with pytest.warns(dh.FitWarning, match="maximize"):
        dh.fit(Coins(slip=SLIPS["far off"]), HEADS, scheduler="em")
    engine = dh.DHEM(Coins(slip=SLIPS["far off"]), HEADS, "em")
    while not engine.done:
        engine.step()
    assert engine.status == "stalled"


def test_statistics_that_do_not_match_log_joint():
    class Miscounted(Coins):
        def statistics(self, batch, z):
            return super().statistics(batch.clamp_max(14), z)

    assert_at_maximum_or_says_not(fit(Miscounted(), HEADS), coins_maximum())


def test_a_wrong_maximize_is_not_excused_by_the_floor():
    class Shrunk(dh.GaussianMixture):
        def maximize(self, statistics):
            right = super().maximize(statistics)
            return right | {"means": right["means"] * torch.tensor([0.7, 1, 1])}

    x = np.c_[blobs(k=2, gap=6.0)[0], np.zeros(300)]
    best = fit(dh.GaussianMixture(2, 3), x).log_likelihood
    assert_at_maximum_or_says_not(fit(Shrunk(2, 3), x, init="quick", scheduler="em"), best)


DERIVED = {
    "odds": (LessThan("odds", 1.5), lambda _, p: 1.5 - p / (1 - p)),
    "odds apart": (Ordered("odds", gap=3.0), lambda _, p: np.diff(p / (1 - p)) - 3),
    "a scalar": (GreaterThan("share_of_heads", 0.42), lambda w, p: [w, 1 - w] @ p - 0.42),
}


@pytest.mark.parametrize("name", DERIVED)
def test_a_constraint_on_a_derived_property(name):
    constraint, slack = DERIVED[name]
    result = dh.fit(Coins([constraint]), HEADS)
    assert_at_maximum(result, coins_maximum(slack))
    assert result.active_constraints == [str(constraint)]


def test_a_separation_of_means_and_covariances_that_are_derived():
    class ByPrecision(dh.LatentModel):
        def __init__(self):
            super().__init__([MeanSeparation(16.0), EigenvalueFloor(0.7)])
            self.register_constrained("weights", [0.5, 0.5], simplex)
            self.register_constrained("centres", [-3.0, 5.0], real)
            self.register_constrained("precisions", [1.0, 1.0], positive)

        means = property(lambda self: self.centres[:, None])
        covariances = property(lambda self: 1 / self.precisions)

        def log_joint(self, batch):
            law = Normal(self.centres, self.precisions.rsqrt())
            return self.weights.log() + law.log_prob(batch[:, None])

    x = np.random.default_rng(0).normal([[0], [3]], [[0.6], [1.1]], (2, 100)).ravel()

    def per_row(v):
        weights = special.expit([v[0], -v[0]])
        return np.log(stats.norm.pdf(x[:, None], v[1:3], v[3:] ** 0.5) @ weights).mean()

    def slack(v):
        return np.r_[(v[2] - v[1]) ** 2 / v[3:] - 16, v[3:] - 0.7]

    best = len(x) * maximum(per_row, [0, -0.5, 3.5, 0.8, 0.8], slack)[0]
    assert_at_maximum(dh.fit(ByPrecision(), x), best)


class Holder(dh.LatentModel):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def log_joint(self, batch):
        return self.inner.log_joint(batch)


def _miskeyed():
    answers = CASES["dina"].build(()).sample(300, torch.Generator().manual_seed(4)).double()
    answers[:, 4] = 1 - answers[:, 4]
    return answers


X = blobs(150, k=2, gap=3.0)[0]
WITHIN = {
    "dina": (lambda: CASES["dina"].build(()), _miskeyed()),
    "weibull": (
        lambda: CASES["weibull"].build([LessThan("shapes", 4.0), Fixed("shapes", 1.0, index=0)]),
        CASES["right-censored"].data(150),
    ),
    "gaussian": (
        lambda: dh.GaussianMixture(2, 2, constraints=[MeanSeparation(30.0)]).assign(
            means=[[-1.0, 1.0], [4.0, -4.0]]
        ),
        X,
    ),
    "gaussian, floored": (
        lambda: dh.GaussianMixture(2, 2, "diag", constraints=[EigenvalueFloor(1.2)]).assign(
            means=[[-1.0, 1.0], [4.0, -4.0]], covariances=[[2.0, 2.0]] * 2
        ),
        X,
    ),
}


@pytest.mark.parametrize("name", WITHIN)
def test_a_built_in_model_keeps_its_constraints_inside_a_user_s(name):
    build, data = WITHIN[name]
    alone, held = (fit(model, data, init="current") for model in (build(), Holder(build())))
    assert alone.active_constraints and held.active_constraints
    assert held.model.inner.barrier().isfinite()
    assert_at_maximum(held, alone.log_likelihood, 0.01)
    assert_same(held.model.inner, alone.model, 0.01)


def test_constraints_are_found_two_models_deep():
    model = Holder(Holder(dh.PoissonMixture(3, [LessThan("rates", 15.0)])))
    model.inner.inner.assign(rates=[2.0, 7.0, 14.0])
    assert_at_maximum(dh.fit(model, COUNTS), poisson_maximum(lambda w, r: 15 - r))


def test_the_largest_shape_holds_inside_a_user_s_model():
    times = np.r_[np.random.default_rng(0).exponential(size=40), [6.0] * 15]
    inner = dh.WeibullMixture(2, max_shape=50).assign(shapes=[1.0, 5.0], scales=[1.0, 6.0])
    with pytest.warns(dh.FitWarning, match="max_shape"):
        dh.fit(Holder(inner), times)
    assert inner.shapes.max().item() == pytest.approx(50)


def test_a_gaussian_that_collapses_inside_a_user_s_model_says_so():
    x = np.r_[blobs(60, d=1, k=1)[0], [[6.0]] * 8]
    result = fit(Holder(dh.GaussianMixture(2, 1).assign(means=[[0.0], [6.0]])), x)
    assert result.safeguards or not result.converged


class Experts(dh.LatentModel):
    """Two normals, and a logistic gate on a covariate."""

    def __init__(self, gate):
        super().__init__()
        self.register_constrained("gate", gate, real)
        self.register_constrained("means", [-0.5, 2.0], real)

    def log_joint(self, batch):
        logits = (self.gate[0] + self.gate[1] * batch["z"])[:, None] * torch.tensor([-1, 1])
        return torch.nn.functional.logsigmoid(logits) - (batch["y"][:, None] - self.means) ** 2 / 2


@functools.cache
def gated():
    rng = np.random.default_rng(0)
    z = rng.normal(size=300)
    y = rng.normal(3.0 * (rng.random(300) < special.expit(0.3 + 1.5 * z)))

    def per_row(v):
        gate = special.expit((v[0] + v[1] * z)[:, None] * [-1, 1])
        return np.log((gate * np.exp(-((y[:, None] - v[2:]) ** 2) / 2)).sum(1)).mean()

    return y, z, 300 * maximum(per_row, [0, 1, 0, 3])[0]


@pytest.mark.parametrize(
    ("centre", "spread", "gate"),
    [
        (50, 10, [0.0, 0.5]),
        (2000, 8, [0.0, 0.0]),
        (2000, 8, [0.1, -0.02]),
        (1.7e9, 1e6, [0.0, 0.0]),
    ],
    ids=str,
)
def test_a_gate_on_an_uncentred_covariate(centre, spread, gate):
    y, z, best = gated()
    result = fit(Experts(gate), {"y": y, "z": centre + spread * z})
    assert_at_maximum_or_says_not(result, best)
    assert result.converged or gate != [0.0, 0.0]


@pytest.mark.parametrize(
    ("centre", "spread", "start"),
    [(1.7e9, 1e6, None), (2000, 8, [0.0, 0.3]), (2000, 8, [0.0, -0.3])],
    ids=str,
)
def test_zero_inflation_on_an_uncentred_covariate(centre, spread, start):
    rng = np.random.default_rng(0)
    z, x = rng.normal(size=(2, 400))
    y = rng.poisson(np.exp(1 + 0.4 * x)) * (rng.random(400) > special.expit(z - 0.5))

    def per_row(v):
        zero, count = special.expit(v[0] + v[1] * z), stats.poisson.pmf(y, np.exp(v[2] + v[3] * x))
        return np.log(zero * (y == 0) + (1 - zero) * count).mean()

    model = dh.ZeroInflatedPoissonRegression(1)
    data = {"y": y, "x": x[:, None], "z": centre + spread * z[:, None]}
    result = fit(model.assign(zero_coef=start) if start else model, data)
    assert_at_maximum_or_says_not(result, 400 * maximum(per_row, [0, 1, 1, 0])[0])
    assert result.converged or start


def _proportions():
    rng = np.random.default_rng(0)
    return np.r_[rng.beta(2, 12, 200), rng.beta(15, 3, 100)]


def _incomes():
    return np.random.default_rng(0).lognormal(np.repeat([0.0, 2.0, 4.0], [60, 130, 90]), 0.35)


# Each start has the components in an order that the constraint forbids.
WRONG_ORDER = {
    "rates": (lambda w: dh.PoissonMixture(3, w).assign(rates=[20.0, 7.0, 1.0]), "rates", COUNTS),
    "weights": (
        lambda w: dh.PoissonMixture(3, w).assign(rates=[1.0, 7.0, 20.0], weights=[0.5, 0.3, 0.2]),
        "weights",
        COUNTS,
    ),
    "shapes": (
        lambda w: dh.WeibullMixture(2, constraints=w).assign(shapes=[5.0, 1.0], scales=[6.0, 1.0]),
        "shapes",
        CASES["weibull"].data(),
    ),
    "beta": (
        lambda w: dh.Mixture(Beta, w, concentration1=[2.0, 15.0], concentration0=[12.0, 3.0]),
        "weights",
        _proportions(),
    ),
    "log-normal": (
        lambda w: dh.Mixture(LogNormal, w, loc=[4.0, 0.0, 2.0], scale=[0.4] * 3),
        "loc",
        _incomes(),
    ),
}


@pytest.mark.parametrize("name", WRONG_ORDER)
def test_an_order_that_only_names_the_components_costs_nothing(name):
    build, ordered, data = WRONG_ORDER[name]
    result = dh.fit(build([Ordered(ordered)]), data)
    assert_at_maximum(result, dh.fit(build([]), data).log_likelihood)
    assert not result.active_constraints
    assert (result.model.estimates()[ordered].diff() > 0).all()


def test_an_order_from_the_wrong_labels_at_a_size_that_takes_shortcuts():
    x, labels = blobs(60_000, k=2, gap=6.0)
    keep = (labels == 0) | (np.arange(len(x)) % 4 > 0)
    model = dh.GaussianMixture(2, 2, constraints=[Ordered("weights")])
    result = dh.fit(model.assign(means=[[0.0, 0.0], [6.0, -6.0]]), x[keep])
    assert not result.active_constraints
    assert adjusted_rand_score(labels[keep], model.predict(x[keep])) > 0.99


def test_two_engines_take_turns_on_one_model():
    model, halves = dh.PoissonMixture(2).assign(rates=[2.0, 9.0]), [COUNTS[::2], 3 * COUNTS[1::2]]
    engines = [dh.DHEM(model, half, "em") for half in halves]
    weights, rates = np.full(2, 0.5), np.array([2.0, 9.0])
    for turn in (0, 1, 1, 0, 1, 0):
        x, step = halves[turn], engines[turn].step()
        z = special.softmax(np.log(weights) + stats.poisson.logpmf(x[:, None], rates), axis=1)
        weights, rates = z.mean(0), x @ z / z.sum(0)
        expected = np.log(stats.poisson.pmf(x[:, None], rates) @ weights).sum()
        assert step.log_likelihood == pytest.approx(expected, rel=1e-10)
        np.testing.assert_allclose(model.rates.detach(), rates, rtol=1e-10)


@pytest.mark.parametrize("covariance", ["tied", "diag"])
def test_a_whole_fit_in_other_units_leaves_an_engine_s_floor_alone(covariance):
    x = 1e-3 * blobs(d=12, k=2)[0]
    model, twin = (started(x, 2, covariance=covariance) for _ in range(2))
    start, engine, alone = model.estimates(), dh.DHEM(model, x, "em"), dh.DHEM(twin, x, "em")
    fit(model, 1e9 * x + 1e8, init="quick")
    model.assign(**start)
    for _ in range(4):
        assert engine.step().log_likelihood == pytest.approx(alone.step().log_likelihood, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "init"),
    [("full", "search"), ("weibull", "search"), ("gamma", "current"), ("custom", "quick")],
)
def test_the_module_holds_nothing_but_its_start_and_accepted_steps(name, init, monkeypatch):
    model, total = CASES[name].build([CASES[name].constraint()]), Source.total

    def stored():
        return tuple(torch.cat([raw.detach().flatten() for raw in model.parameters()]).tolist())

    def look(*args, **options):
        seen.add(stored())
        return total(*args, **options)

    data, accepted, seen = CASES[name].data(80), {stored()}, set()
    monkeypatch.setattr(Source, "total", look)
    fit(model, data, init=init, max_steps=8, callbacks=[lambda *_: accepted.add(stored())])
    assert seen and seen <= accepted


def test_an_optimizer_s_trial_points_never_reach_the_module():
    class Watched(Normals):
        def log_joint(self, batch):
            seen.add(tuple(stored.tolist()))
            return super().log_joint(batch)

    model, seen = Watched(), set()
    stored = model.means.detach()
    options = {"m_step": lambda p: torch.optim.Adam(p, 0.05), "scheduler": "em", "max_steps": 3}
    fit(model, CASES["custom"].data(80), **options)
    assert {(-1.0, 3.0)} != {tuple(stored.tolist())} >= seen - {(-1.0, 3.0)}
