"""Constrained fits in which hundreds or thousands of slacks bind."""

from unittest import mock

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from sklearn.isotonic import isotonic_regression

import torchdhem as dh
from tests.support import fit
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
from torchdhem.engine.solver.mstep import OwnStep


def apart(k, d, rows=40):
    """(K, rows, D) clusters that the first column tells apart for certain, and a model there."""
    x = np.random.default_rng(k).normal(size=(k, rows, d))
    x[..., 0] += 100 * np.arange(1, k + 1)[:, None]
    return x


def fitted(x, covariance, constraints):
    k, _, d = x.shape
    model = dh.GaussianMixture(k, d, covariance, constraints=constraints).assign(means=x.mean(1))
    result = dh.fit(model, np.concatenate(x), scheduler=dh.AdaptiveHomotopy(1.0))
    assert result.converged and all(step.min_slack > 0 for step in result.history)
    return {name: value.numpy() for name, value in model.estimates().items()}


@pytest.mark.parametrize(
    "floor",
    [
        GreaterThan("covariances", 1.1),
        EigenvalueFloor(1.1),
        Inequality(lambda m: m.covariances - 1.1),
    ],
    ids=["bound", "eigenvalues", "inequality"],
)
def test_one_set_has_one_answer_however_it_is_written(floor):
    x = apart(24, 48)
    found = fitted(x, "diag", [floor])
    np.testing.assert_allclose(found["covariances"], x.var(1).clip(1.1), rtol=1e-3)


def test_variances_are_taken_about_the_clipped_means():
    x = apart(20, 40)
    found = fitted(x, "diag", [GreaterThan("means", 0.1), Interval("covariances", 0.9, 1.2)])
    means = x.mean(1).clip(0.1)
    np.testing.assert_allclose(found["means"], means, atol=1e-6)
    variances = np.square(x - means[:, None]).mean(1)
    np.testing.assert_allclose(found["covariances"], variances.clip(0.9, 1.2), rtol=1e-6)


def test_bounded_means_under_full_covariances_solve_a_least_squares_problem():
    x = apart(10, 12)
    x[..., 1:] += 0.7 * x[..., 1:2]
    found = fitted(x, "full", [GreaterThan("means", 0.2)])
    for rows, mean in zip(x, found["means"], strict=True):
        white = np.linalg.inv(np.linalg.cholesky(np.cov(rows.T, bias=True)))
        best = optimize.lsq_linear(white, white @ rows.mean(0), (0.2, np.inf), method="bvls").x
        np.testing.assert_allclose(mean, best, atol=1e-4)


def test_one_step_takes_bounded_student_means_to_the_maximum_of_q():
    """With the scale profiled out, Q depends on the mean through its distance in the scatter."""
    x = np.random.default_rng(0).standard_t(5, (500, 5)) @ np.triu(np.ones((5, 5))) - 1
    model = dh.StudentMixture(1, 5, constraints=[GreaterThan("means", 0.0)])
    model.assign(means=np.ones((1, 5)), scales=np.eye(5)[None], dof=[5.0])
    w = 10 / (5 + np.square(x - 1).sum(1))
    white = np.linalg.inv(np.linalg.cholesky(np.cov(x.T, aweights=w, bias=True)))
    best = optimize.lsq_linear(white, white @ (w @ x / w.sum()), (0, np.inf), method="bvls").x
    dh.DHEM(model, x, dh.FixedHomotopy(1.0, xi_init=1e-8)).step()
    np.testing.assert_allclose(model.means.detach()[0], best, atol=1e-6)


def test_an_order_is_an_isotonic_regression():
    x = apart(30, 3)
    found = fitted(x, "diag", [Ordered("means", index=(slice(None), 1))])
    weights = 1 / found["covariances"][:, 1]
    best = isotonic_regression(x.mean(1)[:, 1], sample_weight=weights)
    np.testing.assert_allclose(found["means"][:, 1], best, atol=1e-4)


def test_a_least_weight_beside_an_eigenvalue_ratio_converges_with_both_active():
    rng = np.random.default_rng(0)
    labels = rng.choice(12, 9000, p=rng.dirichlet(np.full(12, 2.0)))
    x = 2 * rng.normal(size=(12, 16))[labels] + rng.uniform(0.3, 2, (12, 16))[labels] * rng.normal(
        size=(9000, 16)
    )
    constraints = [GreaterThan("weights", 0.06), EigenvalueRatio(4.0)]
    result = dh.fit(dh.GaussianMixture(12, 16, "diag", constraints=constraints), x.astype("f"))
    assert result.converged and len(result.active_constraints) == 2
    assert len(result.model.predict(x).unique()) == 12


@pytest.mark.parametrize("covariance", ["diag", "full"])
def test_crossed_bounds_are_refused_by_name_and_leave_the_model(covariance):
    model = dh.GaussianMixture(
        8, 16, covariance, constraints=[EigenvalueFloor(2.0), LessThan("covariances", 1.0)]
    )
    before = model.estimates()
    with pytest.raises(dh.InfeasibleError, match=r"EigenvalueFloor.*LessThan"):
        dh.fit(model, np.concatenate(apart(8, 16, 900)))
    torch.testing.assert_close(model.estimates(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    "constraints",
    [
        [GreaterThan("weights", 1 / 8)],
        [LessThan("weights", 0.1)],
        [Ordered("means", 1.0, (slice(None), 0)), Interval("means", -3, 4)],
        [EigenvalueRatio(2), GreaterThan("covariances", 3, 0), LessThan("covariances", 1, 1)],
    ],
    ids=str,
)
def test_limits_that_leave_no_room_are_refused_without_a_search_for_some(constraints):
    model = dh.GaussianMixture(8, 16, "diag", constraints=constraints)
    with (
        mock.patch("torchdhem.engine.solver.entry.restore", side_effect=AssertionError),
        pytest.raises(dh.InfeasibleError, match=type(constraints[0]).__name__),
    ):
        dh.fit(model, np.concatenate(apart(8, 16, 900)))


def test_a_thin_set_between_many_bounds_and_a_curved_one_gives_slsqps_maximum():
    x = apart(16, 40)
    ball = Inequality(lambda m: 10.3 - m.means[:, 1:].square().sum(1))
    found = fitted(x + np.linspace(0, 1, 40), "diag", [GreaterThan("means", 0.5), ball])
    for rows, mean in zip(x[:3, :, 1:] + np.linspace(0, 1, 40)[1:], found["means"], strict=False):

        def misfit(centre, rows=rows):
            return np.log(np.square(rows - centre).mean(0)).sum()

        inside = {"type": "ineq", "fun": lambda centre: 10.3 - centre @ centre}
        best = optimize.minimize(misfit, [0.5] * 39, bounds=[(0.5, None)] * 39, constraints=inside)
        assert best.success and misfit(mean[1:]) == pytest.approx(best.fun, abs=1e-3)


def test_max_seconds_takes_effect_inside_an_m_step(monkeypatch):
    """On a clock that each evaluation of the constraint moves on by a second."""
    clock, ends = [0.0], []

    def slack(model):
        clock[0] += 1
        return 0.3 - model.means[:, 1:].square().cumsum(1)

    monkeypatch.setattr("time.monotonic", lambda: clock[0])
    x = apart(24, 32)
    x[..., 1:] += 1
    means, spent = x.mean(1) * (np.arange(32) == 0), []
    for seconds in (None, 20):
        model = dh.GaussianMixture(24, 32, "diag", constraints=[Inequality(slack)]).assign(
            means=means
        )
        clock[0] = 0.0
        result = fit(
            model,
            np.concatenate(x),
            init="current",
            scheduler="barrier",
            max_steps=1,
            max_seconds=seconds,
            callbacks=[lambda *_: ends.append(clock[0])],
        )
        spent.append(ends.pop() if ends else clock[0])
    assert result.feasible and spent[1] < spent[0] - 5


def test_a_few_pairs_that_bind_among_many_end_where_they_would_alone():
    """Of 30 clusters, two pairs are too close, and the rest so far off that they do not count."""
    x = apart(30, 6)
    x[1, :, 0] -= 88
    x[3, :, 0] -= 87
    among = fitted(x, "diag", [MeanSeparation(260.0)])
    alone = fitted(x[:4], "diag", [MeanSeparation(260.0)])
    gaps = np.square(among["means"][1] - among["means"][0]) / among["covariances"][0]
    assert gaps.sum() == pytest.approx(260, rel=1e-4)
    for name in ("means", "covariances"):
        np.testing.assert_allclose(among[name][:4], alone[name], atol=2e-3)


def test_fixed_means_go_to_the_clusters_that_are_nearest_and_leave_none_empty():
    x = apart(16, 24, 400)
    known = x.mean(1)[[13, 2, 9, 6]] + 0.1
    model = dh.GaussianMixture(16, 24, "diag", constraints=[Fixed("means", known, slice(4))])
    labels = dh.fit(model, np.concatenate(x)).model.predict(x[:, 0])
    assert labels[[13, 2, 9, 6]].tolist() == [0, 1, 2, 3] and len(labels.unique()) == 16


def test_bounded_means_and_noise_of_factor_analysers_reach_scipys_maximum():
    rng, d = np.random.default_rng(0), 8
    x = rng.normal(size=(400, 2)) @ rng.normal(size=(2, d)) + rng.normal(size=(400, d))
    x += np.linspace(-0.6, 0.6, d)

    def loss(v):
        mean, loadings, noise = v[:d], v[d : 3 * d].reshape(d, 2), v[3 * d :]
        law = stats.multivariate_normal(mean, loadings @ loadings.T + np.diag(noise))
        return -law.logpdf(x).mean()

    bounds = [(0, None)] * d + [(None, None)] * (2 * d) + [(1.0, None)] * d
    best = optimize.minimize(
        loss, np.r_[np.ones(d), rng.normal(size=2 * d), np.ones(d)], bounds=bounds
    )
    with mock.patch.object(OwnStep, "_newton", side_effect=AssertionError("it has iterated")):
        path = dh.AdaptiveHomotopy(1.0, xi_init=1e-8)
        model = dh.FactorMixture(
            1, d, 2, constraints=[GreaterThan("means", 0), GreaterThan("noise", 1)]
        )
        result = dh.fit(model, x, scheduler=path)
    assert result.converged and len(result.active_constraints) == 2
    assert result.log_likelihood == pytest.approx(-best.fun * len(x), abs=1e-3)
    np.testing.assert_allclose(result.model.means.detach()[0], best.x[:d], atol=1e-3)
