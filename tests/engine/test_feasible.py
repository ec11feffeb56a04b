"""A user's own optimizer, kept inside the constraints."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import torchdhem as dh
from tests.stand_in import on_stand_in, stand_in
from tests.support import assert_same, blobs, maximum, seed
from torchdhem.constraints import (
    EigenvalueFloor,
    EigenvalueRatio,
    Fixed,
    GreaterThan,
    Inequality,
    Interval,
    LessThan,
    MeanSeparation,
)

X = torch.tensor(blobs(200)[0])


def train(model, optimizer, loss, steps):
    """With a rate that falls to 0, and a feasible model after every step."""
    dh.keep_feasible(optimizer, model)
    rate = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        rate.step()
        assert model.barrier().isfinite()


class Point(dh.LatentModel):
    def __init__(self, start, constraints):
        super().__init__(constraints)
        self.where = nn.Parameter(torch.tensor(start, dtype=torch.float64))


OPTIMIZERS = {
    "sgd": lambda p: torch.optim.SGD(p, lr=0.3, momentum=0.9, weight_decay=0.05),
    "adamw": lambda p: torch.optim.AdamW(p, lr=0.3, weight_decay=0.1),
    "lbfgs": lambda p: torch.optim.LBFGS(p, max_iter=3),
}


@pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_keep_feasible_holds_the_bounds_and_the_fixed_entries(make):
    constraints = [MeanSeparation(60.0), Fixed("weights", 0.2, index=0), Fixed("means", index=1)]
    model = dh.initialize(dh.GaussianMixture(3, 2, constraints=constraints), X)
    optimizer, start = make(model.parameters()), model.estimates()
    dh.keep_feasible(optimizer, model)

    def closure():
        optimizer.zero_grad()
        loss = model.loss(X, xi=1.0)
        loss.backward()
        return loss

    for _ in range(25):
        optimizer.step(closure)
        assert model.barrier().isfinite() and model.means[1].equal(start["means"][1])
        assert model.weights[0].item() == pytest.approx(0.2, abs=1e-12)
    assert not model.means[0].equal(start["means"][0])


def test_keep_feasible_touches_only_the_model_and_can_be_removed():
    model, other = dh.PoissonMixture(1, [LessThan("rates", 2)]), nn.Parameter(torch.zeros(()))
    optimizer = torch.optim.SGD([*model.parameters(), other], lr=1.0)
    handle = dh.keep_feasible(optimizer, model)
    (model.loss([9]) + other).backward()
    optimizer.step()
    assert 1 < model.rates < 2 and other == -1
    handle.remove()
    optimizer.step()
    assert model.rates > 2
    with pytest.raises(dh.InfeasibleError, match="LessThan"):
        dh.keep_feasible(optimizer, model)


SLIDING = {
    "sgd": lambda p: torch.optim.SGD(p, lr=0.03, momentum=0.5),
    "adam": lambda p: torch.optim.Adam(p, lr=0.1, betas=(0.8, 0.95)),
    "rmsprop": lambda p: torch.optim.RMSprop(p, lr=0.15, alpha=0.9),
}


@pytest.mark.parametrize("make", SLIDING.values(), ids=SLIDING)
@pytest.mark.parametrize(
    "slack", [lambda v: 1 - v.sum(), lambda v: 1 - (v * v).sum()], ids=["plane", "ball"]
)
def test_a_step_slides_along_a_boundary_to_the_constrained_minimum(make, slack):
    def loss(v):
        return (v[0] - 3) ** 2 + 4 * (v[1] - 1) ** 2 + (v[2] - 2) ** 2

    model = Point([0.0, 0.0, 0.0], [Inequality(lambda m: slack(m.where))])
    train(model, make(model.parameters()), lambda: loss(model.where), 120)
    _, wanted = maximum(lambda v: -loss(v), np.zeros(3), slack)
    assert model.where.tolist() == pytest.approx(wanted, abs=0.03)


@pytest.mark.parametrize("size", [4, 600], ids=["few", "many"])
def test_entries_that_no_bound_involves_step_as_if_there_were_none(size):
    target = torch.linspace(1, 2, size + 2)
    bounds = [Interval("where", -0.5, 0.5, index=slice(size))]
    bound, free = (Point([0.0] * len(target), c) for c in (bounds, ()))
    for model in (bound, free):
        optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
        train(model, optimizer, lambda m=model: (m.where - target).square().sum(), 30)
    assert bound.where[size:].equal(free.where[size:]) and bound.where[:size].min() > 0.49


@pytest.mark.parametrize(
    "constraint",
    [
        GreaterThan("weights", 0.33),
        EigenvalueRatio(1.5),
        MeanSeparation(60.0),
    ],
    ids=str,
)
def test_training_without_a_barrier_reaches_the_constrained_maximum(constraint):
    model = dh.GaussianMixture(3, 2, constraints=[constraint])
    model.assign(means=[[-2, 1], [4, -5], [10, -9]], covariances=1.6 * model.covariances)
    dh.initialize(model, X, init="current")
    best = dh.fit(copy.deepcopy(model), X)
    assert best.active_constraints
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1, betas=(0.8, 0.95))
    train(model, optimizer, lambda: model.loss(X), 100)
    assert model.log_prob(X).sum().item() == pytest.approx(best.log_likelihood, abs=0.3)


def test_many_eigenvalues_come_to_rest_on_their_floor_together():
    x = (
        torch.randn(100, 2, generator=seed(0)).double()
        @ torch.randn(2, 24, generator=seed(1)).double()
    )
    model = dh.GaussianMixture(1, 24, constraints=[EigenvalueFloor(0.5)])
    spread = x.T.cov(correction=0)
    model.assign(means=x.mean(0)[None], covariances=spread[None] + torch.eye(24))
    train(model, torch.optim.Adam(model.parameters(), lr=0.04), lambda: model.loss(x), 35)
    found = torch.linalg.eigvalsh(model.covariances[0].detach())
    assert found[:-2].max() < 0.55 and found[-2] > 5  # the rows have a rank of 2


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32], ids=str)
def test_narrow_parameters_slide_and_are_feasible_as_they_are_stored(dtype):
    model = Point([0.0, 0.0, 5.0], [Inequality(lambda m: 1 - m.where.float()[:2].sum())])
    model.constraints += (Fixed("where", index=2),)
    model.to(dtype)
    optimizer, target = torch.optim.SGD(model.parameters(), lr=0.1), torch.tensor([3.0, 1, 0])
    train(model, optimizer, lambda: (model.where - target).square().sum(), 40)
    assert model.where.tolist() == pytest.approx([1.5, -0.5, 5], abs=0.06)


def test_a_step_that_overflows_is_taken_back():
    model = dh.PoissonMixture(2, [LessThan("rates", 5.0)]).assign(rates=[1.0, 2.0])
    optimizer = torch.optim.SGD(model.parameters(), lr=1.0)
    dh.keep_feasible(optimizer, model)
    for gradient in (-1e4, torch.nan):
        model.raw_rates.grad = torch.tensor([0.5, gradient]).double()
        optimizer.step()
    assert model.rates.tolist() == pytest.approx([np.exp(-1), 2])


@pytest.mark.parametrize("fused", [False, True])
def test_a_step_that_grad_scaler_skips_changes_nothing(fused):
    held = [GreaterThan("weights", 0.2), Fixed("weights", 0.3, index=0)]
    model = dh.PoissonMixture(3, held).float()
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.5, fused=fused)
    scaler, counts = torch.amp.GradScaler("cpu"), torch.poisson(torch.full((50,), 9.0), seed(0))
    dh.keep_feasible(optimizer, model)
    for overflow in (False, True, False, True):
        before = model.estimates()
        optimizer.zero_grad()
        scaler.scale(model.loss(counts) * (1e38 if overflow else 1)).backward()
        scaler.step(optimizer)
        scaler.update()
        assert model.rates.equal(before["rates"]) == overflow and model.barrier().isfinite()
        if overflow:
            assert_same(model, before, 0)


def test_parameters_that_are_assigned_between_steps_are_a_new_start():
    model = dh.PoissonMixture(2, [LessThan("rates", 5.0), Fixed("weights")]).assign(rates=[1, 2])
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    dh.keep_feasible(optimizer, model)
    model.assign(weights=[0.2, 0.8]).float().loss([9.0]).backward()
    optimizer.step()
    assert model.weights.tolist() == pytest.approx([0.2, 0.8])
    model.assign(rates=[1, 7])
    with pytest.raises(dh.InfeasibleError, match="LessThan"):
        optimizer.step()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_a_16_bit_head_trains_against_several_bounds(dtype):
    bounds = [GreaterThan("weights", 0.3), EigenvalueFloor(1.5), Fixed("weights", 0.32, index=0)]
    model = dh.GaussianMixture(3, 2, constraints=bounds)
    model.assign(means=[[-2, 1], [4, -5], [10, -9]], covariances=2 * model.covariances).to(dtype)
    before = model.log_prob(X).mean()
    train(model, torch.optim.Adam(model.parameters(), 0.2, eps=1e-3), lambda: model.loss(X), 25)
    assert model.log_prob(X).mean() > before + 0.5
    assert 1.5 < torch.linalg.eigvalsh(model.covariances.double()).min() < 1.55
    assert model.weights[0].item() == pytest.approx(0.32, abs=0.005)


@on_stand_in
def test_a_device_without_float64_takes_the_steps_of_the_host(gpu):
    bounds = [LessThan("rates", [2.0, 5.0, 7.0]), Fixed("weights", 0.3, index=0)]
    models = []
    for device in ("cpu", gpu):
        model = dh.PoissonMixture(3, bounds).assign(rates=[1, 4, 6]).float().to(device)
        counts = torch.arange(15.0).to(device)
        with stand_in().without_float64():
            optimizer = torch.optim.RMSprop(model.parameters(), 0.1, foreach=False)
            train(model, optimizer, lambda m=model, x=counts: m.loss(x), 10)
        models.append(model.cpu())
    assert_same(*models, 1e-4)
    assert models[1].rates[2] > 6.9


def test_accelerate_s_optimizer_is_hooked_through_its_wrapper():
    accelerator = pytest.importorskip("accelerate").Accelerator(cpu=True)
    model = dh.PoissonMixture(1, [LessThan("rates", 2)])
    model, optimizer = accelerator.prepare(model, torch.optim.SGD(model.parameters(), lr=0.1))
    train(model, optimizer, lambda: model.loss([9]), 10)
    assert 1.9 < model.rates < 2
