"""The data, models and calls behind the fixtures of release 0.1.0, which later ones build on.

Checkpoints fingerprint these data, and pickles name this module, so what is here must not change.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch.distributions import Gamma, Normal, constraints

import torchdhem as dh
from torchdhem.constraints import (
    Constraint,
    EigenvalueFloor,
    EigenvalueRatio,
    Fixed,
    GreaterThan,
    Inequality,
    Interval,
    LessThan,
    MeanSeparation,
    Ordered,
)

Q_MATRIX = [[1, 0], [0, 1], [1, 1]] * 2

# Data. They are rounded, so that the last bit of a platform's exp or log does not matter.


def points(n=120):
    rng = np.random.default_rng(1)
    second = rng.random((n, 1)) < 0.6
    return (rng.normal(size=(n, 2)) * np.where(second, 1.2, 0.8) + second * [3, -2]).round(3)


def many_points():
    return points(17_000)


def with_gaps(x):
    x = x.astype(float)
    x[::7, 0], x[3::7, 1] = np.nan, np.nan
    return x


def numbers():
    return points()[:, 0].copy()


def counts(rates=(2.0, 7.0)):
    rng = np.random.default_rng(2)
    return rng.poisson(rng.choice(rates, 150)).astype(float)


def times():
    rng = np.random.default_rng(3)
    return np.where(rng.random(120) < 0.4, rng.weibull(1.2, 120), 6 * rng.weibull(6, 120)).round(4)


def censored():
    return {"time": times().clip(max=6.5), "event": (times() < 6.5).astype(float)}


def lives():
    rng = np.random.default_rng(4)
    parts = [0.3 * rng.weibull(0.6, 50), 3 * rng.weibull(1, 50), 9 * rng.weibull(8, 50)]
    return np.concatenate(parts).round(4) + 0.001


def claims():
    rng = np.random.default_rng(5)
    x, offset = rng.normal(size=(150, 2)).round(3), rng.uniform(-0.5, 0.5, 150).round(3)
    y = rng.poisson(np.exp(1.2 + x @ [0.4, -0.3] + offset)) * (rng.random(150) < 0.65)
    return {"y": y.astype(float), "x": x, "offset": offset}


def answers():
    rng = np.random.default_rng(6)
    chance = np.where(rng.random((150, 1)) < 0.4, 0.2, 0.8)
    return with_gaps(rng.binomial([1, 1, 1, 2], chance))


def marks():
    rng = np.random.default_rng(7)
    able = (rng.random((150, 1, 2)) < 0.6) >= np.array(Q_MATRIX)
    return with_gaps(rng.random((150, 6)) < np.where(able.all(-1), 0.85, 0.15))


# A user's own code.


class Normals(dh.LatentModel):
    def __init__(self, held=()):
        super().__init__(held)
        self.register_constrained("weights", [0.5, 0.5], constraints.simplex)
        self.means = torch.nn.Parameter(torch.tensor([-1.0, 2.0], dtype=torch.float64))
        self.register_constrained("spreads", [1.0, 1.0], constraints.positive)

    def log_joint(self, batch):
        return self.weights.log() + Normal(self.means, self.spreads).log_prob(batch[:, None])


class Waits(dh.ClosedFormModel):
    def __init__(self, held=()):
        super().__init__(held)
        self.register_constrained("weights", [0.5, 0.5], constraints.simplex)
        self.register_constrained("rates", [0.5, 2.0], constraints.positive)

    def log_joint(self, batch):
        return self.weights.log() + self.rates.log() - batch[:, None] * self.rates

    def statistics(self, batch, z):
        return {"rows": z.sum(0), "time": batch @ z}

    def expected(self, statistics):
        logs = self.weights.log() + self.rates.log()
        return statistics["rows"] @ logs - statistics["time"] @ self.rates

    def maximize(self, statistics):
        rows = statistics["rows"]
        return {"weights": rows / rows.sum(), "rates": rows / statistics["time"]}


class RateRatio(Constraint):
    def __init__(self, bound):
        self.bound = bound

    def slack(self, model):
        return (self.bound - model.rates[:, None] / model.rates).flatten()


def mean_below_nine(model):
    return 9 - model.weights @ model.rates


def adam(parameters):
    return torch.optim.Adam(parameters, lr=0.02)


class Case(NamedTuple):
    build: Callable
    data: Callable
    options: dict = {}


def gaussian(covariance, *held, **settings):
    return lambda: dh.GaussianMixture(2, 2, covariance, constraints=held, **settings)


MODELS = {
    "full": Case(gaussian("full", MeanSeparation(2.0), floor=1e-4), points),
    "tied": Case(gaussian("tied", Fixed("weights", [0.4, 0.6])), points),
    "diag": Case(gaussian("diag", EigenvalueFloor(0.8)), points),
    "spherical": Case(gaussian("spherical", EigenvalueRatio(9)), points),
    "missing": Case(gaussian("full", missing=True), lambda: with_gaps(points())),
    "poisson": Case(
        lambda: dh.PoissonMixture(2, [Fixed("rates", 2.0, index=0), Inequality(mean_below_nine)]),
        counts,
    ),
    "zero-inflated": Case(
        lambda: dh.ZeroInflatedPoisson([Interval("zero_prob", 0.1, 0.9)]), lambda: counts((0, 2.5))
    ),
    "regression": Case(
        lambda: dh.ZeroInflatedPoissonRegression(
            2, constraints=[Fixed("zero_coef", 0.0, index=2), GreaterThan("count_coef", 0, index=1)]
        ),
        claims,
    ),
    "weibull": Case(lambda: dh.WeibullMixture(2, max_shape=200.0), censored),
    "bathtub": Case(dh.WeibullMixture.bathtub, lives),
    "latent-class": Case(lambda: dh.LatentClass(2, [2, 2, 2, 3]), answers),
    "dina": Case(lambda: dh.DINA(Q_MATRIX, [LessThan("slip", 0.6)]), marks),
    "gamma": Case(
        lambda: dh.Mixture(
            Gamma, [Ordered("concentration")], concentration=[1.5, 30.0], rate=[1.5, 5.0]
        ),
        times,
    ),
    "custom": Case(lambda: Normals([Ordered("means", 1.0), Fixed("spreads", index=0)]), numbers),
    "closed-form": Case(lambda: Waits([RateRatio(5)]), lives),
}
REFITTED = MODELS  # those that are also stored unfitted, and that the tests fit
# One of each class that `init="auto"` searches.
SEARCHED = ["full", "poisson", "zero-inflated", "regression", "weibull", "latent-class", "dina"]
OWN_CODE = ["poisson", "custom", "closed-form"]
SAVED = OWN_CODE  # tests/storage/version_1 has files of the rest


def bounded():
    """Counts whose upper rate, about 7, is held down, from a start that the user gave."""
    return dh.PoissonMixture(2, [LessThan("rates", 6.0)]).assign(rates=[1.0, 4.0])


def plain():
    return dh.PoissonMixture(2).assign(rates=[1.0, 4.0])


def short_path():
    return dh.FixedHomotopy(r_init=0.7, xi_init=0.5, levels=8)


CHECKPOINTS = {
    **MODELS,
    "large": Case(gaussian("full"), many_points),
    "assigned": Case(bounded, counts),
    "weighted": Case(plain, counts, {"sample_weight": 1.0 + np.arange(150) % 3}),
    "em": Case(gaussian("full"), points, {"scheduler": "em", "init": "quick"}),
    "daem": Case(plain, lambda: counts((2, 60)), {"scheduler": "daem"}),
    "barrier": Case(bounded, counts, {"scheduler": "barrier"}),
    "dhem": Case(bounded, counts, {"scheduler": "dhem", "accelerate": True}),
    "dhem-searched": Case(gaussian("diag"), points, {"scheduler": "dhem"}),
    "adaptive": Case(bounded, counts, {"scheduler": "adaptive"}),
    "scheduler-object": Case(bounded, counts, {"scheduler": short_path()}),
    "lbfgs": Case(plain, counts, {"m_step": "lbfgs"}),
    "adam": Case(Normals, numbers, {"scheduler": "em", "m_step": adam, "tol": 1e-7}),
}
ENGINES = {
    "closed-form": Case(bounded, counts),
    "fixed": Case(MODELS["tied"].build, points, {"scheduler": "em"}),
    "lbfgs": Case(Normals, numbers, {"scheduler": "em", "accelerate": True}),
}
STREAMS = {
    "gaussian": Case(gaussian("full", MeanSeparation(2.0)), lambda: points(600)),
    "poisson": Case(MODELS["poisson"].build, lambda: np.tile(counts(), 4), {"rate": 0.2}),
}


def engine(case):
    build, data, options = case
    return dh.DHEM(dh.initialize(build(), data(), "current"), data(), **options)


def stream(case):
    """A new OnlineDHEM, the batches before its state was stored, and those after."""
    build, data, options = case
    batches = np.split(data(), 12)
    return dh.OnlineDHEM(build(), 600, **options), batches[:6], batches[6:]


def head(data, n=8):
    return {k: v[:n] for k, v in data.items()} if isinstance(data, dict) else data[:n]
