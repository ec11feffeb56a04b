"""The mixture density head."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchdhem as dh
from tests.stand_in import on_stand_in, stand_in
from tests.support import COVARIANCES, assert_same, seed
from torchdhem.constraints import Fixed

every_covariance = pytest.mark.parametrize("covariance", COVARIANCES)


def head_and_rows(covariance="full", leading=(12,), k=3):
    head, generator = dh.MixtureDensity(4, k, 3, covariance, min_scale=0.1), seed(0)

    def draw(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    head.assign(**{name: 0.4 * draw(*value.shape) for name, value in head.estimates().items()})
    return head, {"x": draw(*leading, 4), "y": draw(*leading, 3)}


def by_scipy(head, x, y):
    """One row's log-density, from the formula in the docstring."""
    linear = {name: c.numpy() @ np.r_[1, x] for name, c in head.estimates().items()}
    terms = special.log_softmax(np.r_[0, linear.get("gate_coef", [])])
    for k, mean in enumerate(linear["mean_coef"]):
        entries, unit = linear["scale_coef"][0 if head.covariance == "tied" else k], np.eye(3)
        if len(entries) > 3:
            unit[np.tril_indices(3, -1)] = entries[3:]
        factor = (0.1 + np.logaddexp(0, entries[:3]))[:, None] * unit
        terms[k] += stats.multivariate_normal(mean, factor @ factor.T).logpdf(y)
    return special.logsumexp(terms)


@every_covariance
@pytest.mark.parametrize("k", [1, 3])
def test_the_density_and_the_distribution_are_scipy_s(covariance, k):
    head, rows = head_and_rows(covariance, k=k)
    wanted = [by_scipy(head, x.numpy(), y.numpy()) for x, y in zip(*rows.values(), strict=True)]
    assert head.log_prob(rows).tolist() == pytest.approx(wanted)
    assert head.distribution(rows["x"]).log_prob(rows["y"]).tolist() == pytest.approx(wanted)


@every_covariance
def test_the_loss_of_padded_sequences_has_the_gradient_of_the_conditional_law(covariance):
    head, rows = head_and_rows(covariance, (2, 5))
    x, mask = rows["x"].requires_grad_(), torch.arange(5) < torch.tensor([[5], [2]])
    law, inputs = head.distribution(x), [x, *head.parameters()]
    assert (law.batch_shape, law.event_shape) == ((2, 5), (3,))
    torch.testing.assert_close(head.log_prob(rows), law.log_prob(rows["y"]))
    loss = head.loss({"x": x, "y": rows["y"].masked_fill(~mask[..., None], math.nan)}, mask=mask)
    wanted = -law.log_prob(rows["y"])[mask].mean()
    torch.testing.assert_close(*(torch.autograd.grad(v, inputs) for v in (loss, wanted)))


def test_no_scale_falls_below_the_least():
    head = dh.MixtureDensity(1, 2, 1, min_scale=0.05)
    head.assign(scale_coef=torch.full((2, 1, 2), -1e4))
    assert head.distribution([1.0]).component_distribution.stddev.unique().tolist() == [0.05]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_it_works_in_float32_under_autocast_and_when_cast(dtype):
    head, rows = head_and_rows()
    rows = {name: field.to(dtype) for name, field in rows.items()}
    for model in (head.float(), head.to(dtype)):
        with torch.autocast("cpu", dtype):
            found = model.loss(rows), model.distribution(rows["x"]).mean
        wanted = model.loss(rows), model.distribution(rows["x"].float()).mean
        assert found[0].dtype == torch.float32 and all(map(torch.equal, found, wanted))
        found[0].backward()
    rows["x"][0, 0] = math.inf
    assert not head.loss(rows).isfinite()


@pytest.mark.parametrize("covariance", ["diag", "tied"])
def test_its_loss_compiles_to_one_graph(covariance):
    head, rows = head_and_rows(covariance, (2, 5))
    torch.compiler.reset()
    losses = [
        f(rows) for f in (torch.compile(head.loss, backend="aot_eager", fullgraph=True), head.loss)
    ]
    torch.testing.assert_close(*[(v, torch.autograd.grad(v, [*head.parameters()])) for v in losses])


@on_stand_in
def test_it_trains_without_float64_and_without_waiting(gpu):
    head, rows = head_and_rows()
    wanted, rows = head.loss(rows).item(), {n: f.float().to(gpu) for n, f in rows.items()}
    head.float().to(gpu)
    with stand_in().without_float64(), stand_in().counting() as counts:
        loss = head.loss(rows)
        loss.backward()
    assert counts.syncs == 0 and loss.item() == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("unit", [1.0, 1000.0])
def test_a_default_fit_finds_two_lines_that_cross(unit):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 300)
    y = 5 + np.where(rng.random(300) < 0.5, 2, -1) * x + 0.1 * rng.normal(size=300)
    result = dh.fit(dh.MixtureDensity(1, 2, 1), {"x": x, "y": unit * y})
    lines = sorted((result.model.mean_coef[:, 0] / unit).tolist(), key=lambda line: line[1])
    assert result.converged and result.n_parameters == 10
    np.testing.assert_allclose(lines, [[5, -1], [5, 2]], atol=0.04)


def test_one_component_of_constant_scale_is_least_squares():
    _, rows = head_and_rows(leading=(60,))
    constant = Fixed("scale_coef", 0.0, index=(..., slice(1, None)))
    head = dh.fit(dh.MixtureDensity(4, 1, 3, constraints=[constant]), rows).model
    wanted = np.linalg.lstsq(np.c_[np.ones(60), rows["x"]], rows["y"], rcond=None)[0]
    np.testing.assert_allclose(head.estimates()["mean_coef"][0].T, wanted, atol=1e-5)


def test_it_is_saved_and_loaded_and_leaves_the_random_state_alone(tmp_path):
    head, _ = head_and_rows("tied")
    dh.save(head.float(), tmp_path / "head")
    state, loaded = torch.get_rng_state(), dh.load(tmp_path / "head")
    assert loaded.settings() == head.settings() and torch.get_rng_state().equal(state)
    assert_same(loaded, head, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda head: head.log_prob(torch.zeros(5, 4)), "'x', 'y'"),
        (lambda head: head.loss({"x": torch.zeros(2, 5, 4), "y": torch.zeros(2, 5)}), r"\(2, 5\)"),
        (lambda head: head.distribution(torch.zeros(5, 3)), r"\(5, 3\)"),
        (lambda head: dh.MixtureDensity(4, 2, 3, "round"), "covariance"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(dh.MixtureDensity(4, 2, 3))


@pytest.mark.parametrize("activation", [torch.nn.Tanh, torch.nn.ReLU])
@pytest.mark.parametrize("depth", [1, 2])
def test_a_start_on_a_new_network_s_features_can_be_trained_on(activation, depth):
    torch.manual_seed(1)
    x = torch.rand(300, 1)
    y = 3 * x * torch.randn(300, 1).sign() + 0.2 * torch.randn(300, 1)
    layers = [(torch.nn.Linear(24 if i else 1, 24), activation()) for i in range(depth)]
    network, head = torch.nn.Sequential(*sum(layers, ())), dh.MixtureDensity(24, 2, 1)
    untrained = head.loss({"x": network(x), "y": y}).item()
    dh.initialize(head, {"x": network(x).detach(), "y": y})
    optimizer = torch.optim.Adam([*network.parameters(), *head.parameters()])
    for _ in range(15):
        optimizer.zero_grad()
        (loss := head.loss({"x": network(x), "y": y})).backward()
        optimizer.step()
        assert loss.item() < untrained
