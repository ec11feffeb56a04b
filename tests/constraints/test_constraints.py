import numpy as np
import pytest
import torch
from scipy.spatial.distance import mahalanobis

import torchdhem as dh
from tests.support import COVARIANCES, assert_same, blobs, seed, started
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
from torchdhem.parameters.theta import Theta

X = blobs()[0]


@pytest.mark.parametrize(
    ("constraint", "slacks"),
    [
        (GreaterThan("rates", 0.5), [0.5, 2.5, 6.5]),
        (LessThan("rates", [2, 8], index=[0, 2]), [1, 1]),
        (Interval("rates", 2, 5, index=1), [1, 2]),
        (Ordered("rates", gap=1), [1, 3]),
        (Inequality(lambda model: 12 - model.rates.sum()), [1]),
    ],
    ids=str,
)
def test_the_barrier_is_the_sum_of_the_log_slacks(constraint, slacks):
    model = dh.PoissonMixture(3, [constraint]).assign(rates=[1, 3, 7])
    assert constraint.slack(model).tolist() == pytest.approx(slacks)
    assert model.barrier().item() == pytest.approx(np.log(slacks).sum())
    assert model.assign(rates=[20, 0.1, 9]).barrier() == -torch.inf


def test_separation_is_a_mahalanobis_distance_in_each_component_s_own_metric():
    model = dh.initialize(dh.GaussianMixture(3, 2), X)
    means, precisions = model.means.detach(), model.covariances.detach().inverse()
    d = np.array([[mahalanobis(means[k], m, precisions[k]) ** 2 for m in means] for k in range(3)])
    np.testing.assert_allclose(
        MeanSeparation(2).slack(model).detach(), d[~np.eye(3, dtype=bool)] - 2
    )
    np.testing.assert_allclose(MeanSeparation(2, "sum").slack(model).detach(), d.sum(1) - 2)


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(
    "constraint",
    [
        MeanSeparation(1),
        MeanSeparation(1, "sum"),
        Interval("means", -9, 9),
        Ordered("means", index=(..., 0)),
    ],
    ids=str,
)
@pytest.mark.parametrize("every", [1, 2], ids=["all slacks", "some"])
def test_written_gradients_are_those_of_autograd(covariance, constraint, every):
    model = dh.initialize(dh.GaussianMixture(3, 2, covariance), X)
    point = Theta((name, value.requires_grad_()) for name, value in model.estimates().items())
    with model.at(point):
        slack = constraint.slack(model)
        row = torch.randn(len(slack), generator=seed(0), dtype=torch.float64)
        row *= torch.arange(len(row)) % every == 0
        for name, found in constraint.pull_back(model, row[None]).items():
            (wanted,) = torch.autograd.grad(row @ slack, point[name], retain_graph=True)
            torch.testing.assert_close(found[0], wanted)


@pytest.mark.parametrize(
    "constraints",
    [
        [MeanSeparation(200)],
        [EigenvalueFloor(5), EigenvalueRatio(1.2), MeanSeparation(9)],
        [Interval("means", 100, 100.001), GreaterThan("weights", 0.333)],
        [Ordered("weights", 0.2), Fixed("weights", 0.1, index=0)],
        [Inequality(lambda model: 0.01 - (model.means - 50).square().sum())],
    ],
    ids=str,
)
def test_an_infeasible_start_moves_inside(constraints):
    model = dh.GaussianMixture(3, 2, constraints=constraints).assign(means=torch.zeros(3, 2))
    assert model.barrier() == -torch.inf
    assert dh.initialize(model, X, init="current").barrier().isfinite()


def lopsided(rng, depth, *shape):
    """Shares along the last axis, of which the least may be exp(−depth) of the largest."""
    shares = np.exp(-rng.uniform(0, depth, shape) * (rng.random(shape) < 0.6))
    return shares / shares.sum(-1, keepdims=True)


@pytest.mark.parametrize("depth", [6, 30, 700])
@pytest.mark.parametrize("trial", range(3))
def test_a_start_at_the_edge_of_its_domain_moves_inside(depth, trial):
    rng, k = np.random.default_rng(trial), 3 + trial
    start = {"weights": lopsided(rng, depth, k), "rates": 1e3 * lopsided(rng, min(depth, 60), k)}
    models = [
        dh.PoissonMixture(k, constraints).assign(**start)
        for constraints in (
            [GreaterThan("weights", 0.6 / k)],
            [Ordered("weights", 0.02)],
            [Fixed("weights", 0.1, index=0), GreaterThan("weights", 0.05)],
            [Ordered("rates", 1.0), LessThan("rates", k + 1)],
        )
    ]
    inflated = dh.ZeroInflatedPoisson([Interval("zero_prob", 0.6, 0.65)])
    for model in [*models, inflated.assign(zero_prob=np.exp(-depth))]:
        assert dh.initialize(model, range(9), init="current").barrier().isfinite()
    model = dh.LatentClass(k, [3, 3], [GreaterThan("probs", 0.1)])
    model.assign(probs=lopsided(rng, depth, k, 2, 3))
    assert dh.initialize(model, rng.integers(3, size=(9, 2)), init="current").barrier().isfinite()


@pytest.mark.parametrize("small", [0.018, 1e-9, 1e-60])
def test_raising_a_small_weight_keeps_the_others_in_proportion(small):
    model = dh.PoissonMixture(3, [GreaterThan("weights", 0.2)])
    model.assign(weights=[0.4 * (1 - small), 0.6 * (1 - small), small])
    first, second, raised = dh.initialize(model, range(9), init="current").weights.tolist()
    assert 0.2 < raised < 0.25
    assert first / second == pytest.approx(0.4 / 0.6, rel=1e-3)


def test_a_feasible_start_is_kept():
    model = started(X, constraints=[GreaterThan("weights", 0.1)])
    assert_same(dh.initialize(model, X, init="current"), started(X), 0)


@pytest.mark.parametrize("init", ["current", "quick", "search"])
@pytest.mark.parametrize(
    "constraints",
    [
        [GreaterThan("weights", 0.4)],
        [GreaterThan("means", 1), LessThan("means", 0)],
        [Fixed("means", 0.0), MeanSeparation(1)],
        [Fixed("weights", 0.7, index=[0, 1])],
        [LessThan("covariances", 1), EigenvalueFloor(2)],
    ],
    ids=str,
)
def test_contradictions_are_named_and_change_nothing(constraints, init):
    model = started(X, constraints=constraints)
    with pytest.raises(dh.InfeasibleError) as error:
        dh.fit(model, X, init=init)
    assert all(str(constraint) in str(error.value) for constraint in constraints)
    assert_same(model, started(X), 0)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (GreaterThan("mean", 0), "'weights', 'means', 'covariances'"),
        (Fixed("mean"), "'weights', 'means', 'covariances'"),
        (GreaterThan("means", 0, index=5), r"shape \(3, 2\)"),
        (GreaterThan("means", [0, 0, 0]), r"shape \(3,\)"),
    ],
    ids=str,
)
def test_a_constraint_that_does_not_fit_the_model_is_refused(constraint, message):
    with pytest.raises(ValueError, match=message):
        dh.fit(dh.GaussianMixture(3, 2, constraints=[constraint]), X)
