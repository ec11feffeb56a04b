"""Fits on a stand-in for a GPU: what they launch and wait for, and that they end as on the host."""

import contextlib

import numpy as np
import pytest
import torch

import torchdhem as dh
from tests.stand_in import on_a_gpu, on_stand_in, stand_in, without_float64
from tests.support import CASES, COVARIANCES, blobs, fit, rows_of, seed
from torchdhem.constraints import (
    EigenvalueFloor,
    EigenvalueRatio,
    Fixed,
    GreaterThan,
    Inequality,
    Interval,
    MeanSeparation,
)
from torchdhem.data.fields import each_field
from torchdhem.data.hashing import hash_rows
from torchdhem.engine.context import open_source


def clusters(n=100_000, d=8, k=8, gap=3.0):
    means = gap * torch.randn(k, d, generator=seed(0))
    return means[torch.arange(n) % k] + torch.randn(n, d, generator=seed(1)), means


def counted(work):
    with stand_in().counting() as counts:
        work()
    return np.array([counts.launches, counts.syncs, counts.uploads, counts.float64_elements])


def a_step(build, data, **options):
    """Launches, waits, blocking copies and float64 elements, without the set-up."""
    options = {"scheduler": "em", "tol": 0} | options
    few, many = (counted(lambda n=n: fit(build(), data, max_steps=n, **options)) for n in (1, 5))
    return (many - few) / 4


@on_stand_in
def test_the_launches_and_waits_of_a_step_and_of_the_default_fit(gpu):
    x, means = clusters()
    x = x.to(gpu)

    def build(*constraints):
        return dh.GaussianMixture(8, 8, constraints=constraints).assign(means=means + 0.3).to(gpu)

    launches, waits, *_ = a_step(build, x)
    assert launches <= 80 and waits == 1
    for constraint in GreaterThan("weights", 0.1), MeanSeparation(1.0):
        assert (
            a_step(lambda constraint=constraint: build(constraint), x, scheduler="adaptive")[1] <= 3
        )
    assert counted(dh.DHEM(build(), x, "em").step)[1] <= 2
    overlapping = clusters(gap=1.0)[0].to(gpu)
    assert counted(lambda: dh.fit(dh.GaussianMixture(8, 8).to(gpu), overlapping))[1] <= 500


@pytest.mark.parametrize("place", ["device", "host"])
@pytest.mark.parametrize("name", ["diag", "missing", "right-censored", "latent-class"])
@on_stand_in
def test_waits_do_not_grow_with_the_batches(gpu, name, place):
    data, weight = CASES[name].data(600), torch.rand(600, generator=seed(0))
    data = (data if isinstance(data, dict) else {"x": data}) | {"sample_weight": weight}
    data = each_field(lambda field: field.to(gpu if place == "device" else "cpu"), data)

    def waits(size):
        batches = [rows_of(data, slice(first, first + size)) for first in range(0, 600, size)]
        model = CASES[name].build(()).to(gpu)
        return counted(lambda: fit(model, batches, scheduler="em", tol=0, max_steps=2))[1:3]

    assert (waits(30) <= waits(300)).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@on_stand_in
def test_the_first_pass_finds_what_it_finds_on_the_host(gpu, dtype):
    x = torch.randint(-300, 300, (200_000, 2), generator=seed(0)).to(dtype) / 8
    x[::50], x[1, 0], x[2, 1] = 3.5, -0.0, torch.nan
    weight = torch.randint(3, (len(x),), generator=seed(1)).to(dtype)
    assert hash_rows(x.to(gpu)).cpu().equal(hash_rows(x))
    batches = [
        {"x": a, "sample_weight": b} for a, b in zip(x.split(9000), weight.split(9000), strict=True)
    ]
    model = dh.GaussianMixture(2, 2, missing=True)
    here = open_source(model, x, weight).survey
    there = open_source(model.to(gpu), [each_field(lambda f: f.to(gpu), b) for b in batches]).survey
    assert (there.rows, there.weight, there.fingerprint) == (
        here.rows,
        here.weight,
        here.fingerprint,
    )
    torch.testing.assert_close(there.reserve.rows, here.reserve.rows, equal_nan=True)


@pytest.mark.parametrize("float64", [True, False], ids=["with float64", "without"])
@pytest.mark.parametrize("name", CASES)
@on_a_gpu
def test_every_family_ends_where_it_does_on_the_host(gpu, name, float64):
    if float64 and gpu.type == "mps":
        pytest.skip("MPS has no float64")
    case = CASES[name]
    data = each_field(torch.Tensor.float, case.data(120))
    options = {"scheduler": dh.AdaptiveHomotopy(0.8, levels=3), "tol": 1e-5}
    wanted = fit(case.build([case.constraint()]), data, **options).log_likelihood
    with contextlib.nullcontext() if float64 else without_float64():
        model = case.build([case.constraint()])
        model = (model if float64 else model.float()).to(gpu)
        result = fit(model, each_field(lambda field: field.to(gpu), data), **options)
    assert result.model is model and model.device == gpu and result.feasible
    assert result.log_likelihood == pytest.approx(wanted, abs=0.05)
    assert model.cpu().double().log_prob(data).sum().item() == pytest.approx(wanted, abs=0.05)


def _below(cap):
    return Inequality(lambda model: cap - model.means)


CONSTRAINTS = {
    "floor": lambda _: EigenvalueFloor(1.0),
    "ratio": lambda _: EigenvalueRatio(1.5),
    "fixed": lambda device: Fixed("means", torch.ones(2, device=device), index=0),
    "interval": lambda device: Interval(
        "weights", torch.full((2,), 0.1), torch.tensor([0.3, 0.9], device=device)
    ),
    "a closure": lambda device: _below(torch.full((2, 2), 3.0, device=device)),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
@on_a_gpu
def test_binding_constraints_whose_tensors_are_on_the_device(gpu, name):
    x, found = torch.tensor(blobs(150, k=2)[0]).float(), []
    with without_float64():
        for device in ("cpu", gpu):
            model = (
                dh.GaussianMixture(2, 2, constraints=[CONSTRAINTS[name](device)]).float().to(device)
            )
            found.append(fit(model, x, init="quick", scheduler=dh.AdaptiveHomotopy(1.0), tol=1e-6))
    assert found[1].log_likelihood == pytest.approx(found[0].log_likelihood, abs=0.01)
    assert found[1].active_constraints == found[0].active_constraints


@pytest.mark.parametrize("gap", [1.0, 3000.0])
@pytest.mark.parametrize("d", [3, 48])
@pytest.mark.parametrize("covariance", COVARIANCES)
@on_stand_in
def test_float32_rows_are_worked_on_in_float32_and_accurately(gpu, covariance, d, gap):
    x, means = clusters(20_000, d, 2, gap)

    def build(device=gpu):
        return dh.GaussianMixture(2, d, covariance).assign(means=means + 0.1).to(device)

    options = {"scheduler": "em", "tol": 0, "max_steps": 3}
    assert a_step(build, x.to(gpu))[3] < 4 * len(x)
    wanted, result = fit(build("cpu"), x.double(), **options), fit(build(), x.to(gpu), **options)
    exact = result.model.cpu().log_prob(x.double()).sum().item()
    assert exact == pytest.approx(wanted.log_likelihood, abs=0.05)
    assert result.log_likelihood == pytest.approx(exact, abs=1e-4 * len(x))


@pytest.mark.parametrize(
    ("n", "d", "covariance"),
    [(140_000, 2, "full"), (9000, 40, "full"), (9000, 64, "diag"), (9000, 40, "tied")],
)
@on_a_gpu
def test_a_large_default_fit_without_float64_can_be_watched(gpu, n, d, covariance, tmp_path):
    x, _ = clusters(n, d, 4, 8 / d**0.5)
    wanted, seen = dh.fit(dh.GaussianMixture(4, d, covariance), x), []
    watchers = {"log_dir": tmp_path, "checkpoint": tmp_path / "fit", "validation": x[:100]}
    with without_float64():
        model = dh.GaussianMixture(4, d, covariance).float().to(gpu)
        result = dh.fit(model, x.to(gpu), callbacks=[lambda m, _: seen.append(m)], **watchers)
        again = dh.fit(dh.GaussianMixture(4, d, covariance).float().to(gpu), x, **watchers)
        assert "converged" in result.summary() and set(seen) == {model}
    assert result.log_likelihood > wanted.log_likelihood - wanted.n_parameters / 10
    assert again.log_likelihood == pytest.approx(result.log_likelihood, rel=1e-6)


@on_a_gpu
def test_standard_errors_without_float64(gpu):
    counts = torch.tensor([2.0, 3, 7, 4])
    with without_float64():
        model = dh.PoissonMixture(1).assign(rates=[4.0]).float().to(gpu)
        error = dh.standard_errors(model, counts.to(gpu))["rates"]
    assert error.device == gpu and error.item() == pytest.approx(1, rel=1e-4)


@on_stand_in
def test_a_model_may_move_between_two_steps(gpu):
    x, means = clusters(400, 2, 2)
    engines = [dh.DHEM(dh.GaussianMixture(2, 2).assign(means=means / 2), x, "em") for _ in "ab"]
    for device in ("cpu", gpu, gpu, "cpu"):
        engines[0].model.to(device)
        moved, stayed = (engine.step().log_likelihood for engine in engines)
        assert moved == pytest.approx(stayed, rel=1e-6)
