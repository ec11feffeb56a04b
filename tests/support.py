"""Data, models and independent formulas that many tests share."""

import contextlib
import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize
from torch.distributions import Gamma, Normal
from torch.distributions.constraints import positive, simplex

import torchdhem as dh
from torchdhem.constraints import GreaterThan, Inequality, LessThan, MeanSeparation, Ordered
from torchdhem.engine.context import open_source
from torchdhem.engine.estep import expect
from torchdhem.engine.space import Space
from torchdhem.models.base import parts_of

ROOT = Path(__file__).parents[1]
COVARIANCES = ["full", "tied", "diag", "spherical"]
METHODS = ["em", "daem", "barrier", "dhem", "adaptive"]


def run_ranks(module, folder, count):
    """Run `python -m module folder rank` for each rank at once, on the loopback interface."""
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, "-m", module, str(folder)]
    workers = [subprocess.Popen([*command, str(rank)], cwd=ROOT, env=env) for rank in range(count)]
    try:
        assert [worker.wait(600) for worker in workers] == [0] * count
    finally:
        for worker in workers:
            worker.kill()


def leave_the_group():
    """End a rank at once. gloo's threads now and then abort an interpreter that shuts down."""
    torch.distributed.barrier()
    os._exit(0)


def real(name):
    path = ROOT.parent / "shared" / "data" / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"the real data set {name} is not beside this checkout")
    return pd.read_csv(path)


def seed(value):
    return torch.Generator().manual_seed(value)


def blobs(n=300, d=2, k=3, gap=4.0, random_state=0):
    """Rows and their labels; the clusters have different shapes."""
    rng = np.random.default_rng(random_state)
    labels = rng.integers(k, size=n)
    shapes = np.eye(d) + 0.25 * rng.normal(size=(k, d, d))
    noise = np.einsum("nij,nj->ni", shapes[labels], rng.normal(size=(n, d)))
    return noise + gap * labels[:, None] * (-1.0) ** np.arange(d), labels


def started(x, k=3, **options):
    """A Gaussian mixture that starts from the first rows."""
    x = np.asarray(x, dtype=float)
    return dh.GaussianMixture(k, x.shape[1], **options).assign(means=x[:k])


@contextlib.contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dh.FitWarning)
        yield


def fit(model, data, **options):
    """For tests of something other than the warnings."""
    with quiet():
        return dh.fit(model, data, **options)


def assert_same(first, second, tol=1e-8):
    first, second = (m if isinstance(m, dict) else m.estimates() for m in (first, second))
    torch.testing.assert_close(first, second, rtol=tol, atol=tol, check_device=False)


def assert_score_is_the_gradient(model, data):
    """A family's own score, carried to the raw parameters, against autograd."""
    source = open_source(model, data)
    space = Space(model, parts_of(model, source.survey))
    with torch.no_grad():
        theta = space.read()
        score = space.parts.information.score(theta, expect(space, source, theta).value(theta)[1])
    raw, natural = list(model.parameters()), model.natural()
    along = sum((score[name] * value).sum() for name, value in natural.items())
    wanted = torch.autograd.grad(model.log_prob(data).sum(), raw)
    torch.testing.assert_close(torch.autograd.grad(along, raw), wanted, rtol=1e-6, atol=1e-6)


def rows_of(data, index):
    if isinstance(data, dict):
        return {name: field[index] for name, field in data.items()}
    return data[index]


def maximum(log_likelihood, start, slack=None):
    """The maximum by SciPy, optionally where slack(x) ≥ 0."""
    inequalities = [] if slack is None else [{"type": "ineq", "fun": slack}]
    options = {"ftol": 1e-12, "maxiter": 2000}
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            lambda v: -log_likelihood(v),
            start,
            method="SLSQP",
            constraints=inequalities,
            options=options,
        )
    return -found.fun, found.x


class Normals(dh.LatentModel):
    """A custom model with nothing but log_joint."""

    def __init__(self, means=(-1.0, 3.0), constraints=()):
        super().__init__(constraints)
        k = len(means)
        self.register_constrained("weights", [1 / k] * k, simplex)
        self.means = torch.nn.Parameter(torch.tensor(means, dtype=torch.float64))
        self.register_constrained("spreads", [1.0] * k, positive)

    def log_joint(self, batch):
        return self.weights.log() + Normal(self.means, self.spreads).log_prob(batch[:, None])


class Case(NamedTuple):
    """A model at its true parameters, and a constraint that holds there."""

    build: Callable
    constraint: Callable
    draw: Callable = lambda model, n, generator: model.sample(n, generator)

    def data(self, n=200, random_state=0):
        return self.draw(self.build(()), n, seed(random_state))


def _gaussian(covariance, missing=False):
    def build(constraints):
        model = dh.GaussianMixture(2, 2, covariance, missing=missing, constraints=constraints)
        return model.assign(weights=[0.4, 0.6], means=[[0.0, 1.0], [3.0, -1.0]])

    return build


def _with_gaps(model, n, generator):
    x = model.sample(n, generator)
    return x.masked_fill(torch.rand(x.shape, generator=generator) < 0.15, torch.nan)


def _overdispersed(constraints):
    model = dh.NegativeBinomialMixture(2, constraints)
    return model.assign(weights=[0.4, 0.6], means=[3.0, 70.0], dispersions=[0.5, 0.1])


def _weibull(constraints):
    model = dh.WeibullMixture(2, constraints=constraints)
    return model.assign(weights=[0.4, 0.6], shapes=[1.2, 6.0], scales=[1.0, 6.0])


def _right_censored(model, n, generator):
    time = model.sample(n, generator)
    return {"time": time.clamp_max(6.5), "event": (time < 6.5).double()}


def _inspected(model, n, generator):
    time = model.sample(n, generator)
    start, exact = (time * 2).floor() / 2, torch.arange(n) % 4 == 0
    upper = (start + 0.5).masked_fill(start > 6.9, torch.inf)
    return {"time": time.where(exact, start.clamp_max(7)), "upper": time.where(exact, upper)}


def _claims(model, n, generator):
    x = torch.randn(n, 2, generator=generator, dtype=torch.float64)
    offset = torch.rand(n, generator=generator, dtype=torch.float64) - 0.5
    count, zero = model.count_coef.detach(), model.zero_coef.detach()
    present = torch.bernoulli((-x @ zero[1:] - zero[0]).sigmoid(), generator=generator)
    y = torch.poisson(present * (x @ count[1:] + count[0] + offset).exp(), generator)
    return {"y": y, "x": x, "offset": offset}


def _classes(constraints):
    low, high = [[0.8, 0.2, 0]] * 3 + [[0.6, 0.3, 0.1]], [[0.2, 0.8, 0]] * 3 + [[0.1, 0.3, 0.6]]
    model = dh.LatentClass(2, [2, 2, 2, 3], constraints=constraints)
    return model.assign(weights=[0.4, 0.6], probs=[low, high])


def _two_normals(model, n, generator):
    first = torch.rand(n, generator=generator) < 0.5
    return torch.randn(n, generator=generator, dtype=torch.float64) + torch.where(first, -1, 3)


def _student(constraints):
    model = dh.StudentMixture(2, 2, constraints=constraints)
    return model.assign(weights=[0.4, 0.6], means=[[0.0, 1.0], [6.0, -3.0]], dof=[2.5, 3.0])


def _factors(constraints):
    loadings = torch.tensor([[1.5, 1.5, 1.5, 1.5], [1.5, -1.5, 1.5, -1.5]]).unsqueeze(-1)
    model = dh.FactorMixture(2, 4, 1, constraints=constraints)
    return model.assign(
        weights=[0.4, 0.6], means=[[-2.0, 2, 2, -2], [2, -2, -2, 2]], loadings=loadings
    )


def _directions(constraints):
    model = dh.VonMisesFisherMixture(2, 3, constraints=constraints)
    directions = [[0.6, 0.48, 0.64], [-0.8, 0.36, -0.48]]
    return model.assign(weights=[0.4, 0.6], directions=directions, concentrations=[5.0, 20.0])


def _experts(constraints):
    model = dh.RegressionMixture(2, 1, n_gate_features=1, constraints=constraints)
    return model.assign(gate_coef=[[0.3, 1.0]], coef=[[-3.0, 1.0], [3.0, -0.5]])


def _responses(model, n, generator):
    x, z = torch.randn(2, n, 1, generator=generator, dtype=torch.float64)
    gate, coef = model.gate_coef.detach()[0], model.coef.detach()
    own = coef[torch.bernoulli((gate[0] + gate[1] * z[:, 0]).sigmoid(), generator=generator).long()]
    noise = torch.randn(n, generator=generator, dtype=torch.float64)
    return {"y": own[:, 0] + own[:, 1] * x[:, 0] + noise, "x": x, "z": z}


def _joint(constraints):
    blocks = {
        "size": (dh.GaussianMixture(2, 1, "diag").assign(means=[[-1.0], [2.0]]), [0]),
        "visits": (dh.PoissonMixture(2).assign(rates=[1.5, 6.0]), [2]),
        "plan": (dh.LatentClass(2, [3]).assign(probs=[[[0.6, 0.3, 0.1]], [[0.1, 0.3, 0.6]]]), [1]),
    }
    return dh.JointMixture(blocks, constraints).assign(weights=[0.4, 0.6])


def _mean_below_nine(model):
    return 9 - model.weights @ model.rates


Q_MATRIX = [[1, 0], [0, 1], [1, 1]] * 3
CASES = {
    **{c: Case(_gaussian(c), lambda: MeanSeparation(2.0)) for c in COVARIANCES},
    "missing": Case(_gaussian("full", True), lambda: MeanSeparation(2.0, "sum"), _with_gaps),
    "zero-inflated": Case(
        lambda constraints: dh.ZeroInflatedPoisson(constraints).assign(zero_prob=0.4, rate=2.5),
        lambda: GreaterThan("zero_prob", 0.2),
    ),
    "poisson": Case(
        lambda constraints: dh.PoissonMixture(2, constraints).assign(rates=[1.5, 8.0]),
        lambda: Inequality(_mean_below_nine),
    ),
    "negative-binomial": Case(_overdispersed, lambda: Ordered("means", 1.0)),
    "weibull": Case(_weibull, lambda: Ordered("shapes")),
    "right-censored": Case(_weibull, lambda: LessThan("shapes", 20), _right_censored),
    "inspected": Case(_weibull, lambda: Ordered("scales", gap=1.0), _inspected),
    "regression": Case(
        lambda constraints: dh.ZeroInflatedPoissonRegression(2, constraints=constraints).assign(
            count_coef=[1.2, 0.4, -0.3], zero_coef=[-0.5, 0.8, 0.0]
        ),
        lambda: GreaterThan("count_coef", 0, index=1),
        _claims,
    ),
    "latent-class": Case(
        _classes, lambda: Ordered("probs", index=(slice(None), slice(3), 1)), _with_gaps
    ),
    "dina": Case(
        lambda constraints: dh.DINA(Q_MATRIX, constraints),
        lambda: LessThan("slip", 0.6),
        _with_gaps,
    ),
    "gamma": Case(
        lambda constraints: dh.Mixture(
            Gamma, constraints, concentration=[3.0, 30.0], rate=[3.0, 5.0]
        ),
        lambda: Ordered("concentration"),
    ),
    "student": Case(_student, lambda: MeanSeparation(2.0)),
    "factors": Case(_factors, lambda: GreaterThan("noise", 0.05)),
    "directions": Case(_directions, lambda: Ordered("concentrations")),
    "experts": Case(_experts, lambda: GreaterThan("coef", 0, index=(1, 0)), _responses),
    "joint": Case(_joint, lambda: Ordered("visits.rates", 1.0)),
    "custom": Case(
        lambda constraints: Normals(constraints=constraints),
        lambda: Ordered("means", 1.0),
        _two_normals,
    ),
}
CONDITIONAL = {"regression", "experts"}  # which need covariates, and so cannot sample
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
