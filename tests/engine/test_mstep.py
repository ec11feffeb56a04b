"""Constrained maxima, against SciPy and closed forms."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchdhem as dh
from tests.support import CASES, Normals, blobs, fit, maximum, started
from torchdhem.constraints import (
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

X = CASES["custom"].data(300).numpy()


def _log_likelihood(v):
    return special.logsumexp(
        np.log([v[0], 1 - v[0]]) + stats.norm.logpdf(X[:, None], v[1:3], v[3:]), 1
    ).sum()


# Each constraint, with its slacks in (weight, mean, mean, spread, spread).
CONSTRAINTS = {
    "weights": (GreaterThan("weights", 0.65, index=0), lambda v: v[0] - 0.65),
    "interval": (Interval("means", -0.5, 2.5), lambda v: [v[1] + 0.5, 2.5 - v[2]]),
    "ordered": (Ordered("means", gap=5.0), lambda v: v[2] - v[1] - 5),
    "separation": (MeanSeparation(30.0), lambda v: (v[2] - v[1]) ** 2 / v[3:] ** 2 - 30),
    "floor": (EigenvalueFloor(1.5), lambda v: v[3:] ** 2 - 1.5),
    "ratio": (EigenvalueRatio(1.01), lambda v: 1.01 - (v[3:] / v[:2:-1]) ** 2),
    "curved": (Inequality(lambda m: 6 - m.means.square().sum()), lambda v: 6 - v[1:3] @ v[1:3]),
}
M_STEPS = {"auto": "auto", "lbfgs": "lbfgs", "adam": lambda p: torch.optim.Adam(p, lr=0.02)}


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("m_step", M_STEPS.values(), ids=M_STEPS)
def test_an_active_constraint_ends_at_a_kkt_point(name, m_step):
    constraint, slack = CONSTRAINTS[name]
    wanted, _ = maximum(_log_likelihood, [0.5, -1, 3, 1, 1], lambda v: np.array(slack(v)))
    model = dh.GaussianMixture(2, 1, constraints=[constraint]).assign(means=[[-1.0], [3.0]])
    result = dh.fit(model, X, m_step=m_step)
    assert result.log_likelihood == pytest.approx(wanted, abs=1e-4)
    assert result.active_constraints == [str(constraint)]
    assert result.feasible and result.converged and result.kkt_residual < 1e-4


@pytest.mark.parametrize("scheduler", ["barrier", "dhem", "adaptive"])
def test_a_custom_model_reaches_the_built_in_maximum(scheduler):
    constraint = GreaterThan("weights", 0.65, index=0)
    built_in = dh.fit(
        dh.GaussianMixture(2, 1, constraints=[constraint]).assign(means=[[-1.0], [3.0]]), X
    )
    path = {"barrier": dh.FixedHomotopy(1.0, levels=10), "dhem": dh.FixedHomotopy(0.7, levels=10)}
    custom = dh.fit(Normals(constraints=[constraint]), X, scheduler=path.get(scheduler, scheduler))
    assert custom.log_likelihood == pytest.approx(built_in.log_likelihood, abs=1e-5)


@pytest.mark.parametrize("covariance", ["full", "tied", "diag", "spherical"])
@pytest.mark.parametrize(
    "constraint", [EigenvalueRatio(1.1), EigenvalueFloor(1.6), MeanSeparation(70)], ids=str
)
def test_tied_eigenvalues_and_several_constraints_have_a_small_residual(covariance, constraint):
    x = blobs(d=3, gap=3.0)[0]
    result = dh.fit(dh.GaussianMixture(3, 3, covariance, constraints=[constraint]), x, init="quick")
    assert result.converged and result.feasible and result.kkt_residual < 1e-4
    assert result.active_constraints == [str(constraint)]


def test_a_floor_and_a_ratio_bind_together():
    x = np.random.default_rng(0).normal(size=(200, 3)) * [0.3, 1.2, 5]
    model = dh.GaussianMixture(1, 3, constraints=[EigenvalueFloor(8.0), EigenvalueRatio(1.5)])
    result = dh.fit(model, x)
    found = np.linalg.eigvalsh(model.covariances[0].detach())
    np.testing.assert_allclose(found, [8, 8, 12], rtol=1e-4)
    assert len(result.active_constraints) == 2


def test_the_residual_is_large_away_from_a_maximum():
    x = blobs()[0]
    assert fit(started(x), x, max_steps=1).kkt_residual > 0.05


def test_the_zero_inflated_barrier_step_is_the_root_of_its_quadratic():
    y = CASES["zero-inflated"].data()
    model = dh.ZeroInflatedPoisson([GreaterThan("zero_prob", 0.5)]).assign(zero_prob=0.7)
    a, n, m, xi = model.posterior(y)[:, 0].sum().item(), 200, 0.5, 3.0
    dh.DHEM(model, y, dh.FixedHomotopy(r_init=1.0, xi_init=xi)).step()
    assert model.zero_prob.item() == pytest.approx(
        np.roots([n + xi, -(a + n * m + xi), a * m]).max()
    )


@pytest.mark.parametrize("freeze", ["Fixed", "requires_grad"])
def test_covariances_are_taken_about_frozen_means(freeze):
    x = blobs(k=1)[0]
    model = dh.GaussianMixture(1, 2, constraints=[Fixed("means")] * (freeze == "Fixed"))
    model.assign(means=[[1.0, 2.0]]).raw_means.requires_grad_(freeze == "Fixed")
    result = dh.fit(model, x)
    assert model.means.tolist() == [[1.0, 2.0]] and result.n_parameters == 3
    np.testing.assert_allclose(
        model.covariances[0].detach(), (x - [1, 2]).T @ (x - [1, 2]) / 300, 1e-6
    )


def test_part_of_a_simplex_and_of_a_mean_can_be_fixed():
    x = blobs(gap=30.0)[0]
    labels = blobs(gap=30.0)[1]
    constraints = [Fixed("weights", 0.5, index=0), Fixed("means", 0.7, index=(0, 1))]
    model = dh.GaussianMixture(3, 2, constraints=constraints).assign(
        means=[[0, 0], [30, -30], [60, -60]]
    )
    dh.fit(model, x)
    sizes = np.bincount(labels)[1:]
    np.testing.assert_allclose(model.weights.detach(), [0.5, *(0.5 * sizes / sizes.sum())], 1e-7)
    first, (u, v) = x[labels == 0].mean(0), np.cov(x[labels == 0].T)[1]
    np.testing.assert_allclose(
        model.means[0].detach(), [first[0] + u / v * (0.7 - first[1]), 0.7], 1e-4
    )


@pytest.mark.parametrize("scheduler", ["em", "daem"])
def test_em_and_daem_ignore_inequalities_and_say_so(scheduler):
    model = dh.PoissonMixture(1, [LessThan("rates", 2.0)])
    with pytest.warns(dh.FitWarning, match="ignore inequality"):
        result = dh.fit(model, [3, 4, 5], scheduler=scheduler)
    assert model.rates.item() == pytest.approx(4) and not result.feasible
    assert "VIOLATED" in result.summary()
