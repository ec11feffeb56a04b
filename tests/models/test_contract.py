"""What every model must do. A new family is tested by adding a line to CASES."""

import copy
import itertools
import pickle

import pytest
import torch
from torch.utils.data import DataLoader

import torchdhem as dh
from tests.support import CASES, METHODS, assert_same, every_case, fit, rows_of, seed
from torchdhem.constraints import Fixed

FEW_STEPS = {"scheduler": "em", "init": "current", "tol": 0, "max_steps": 4}


def _grid(low, high, n):
    return torch.linspace(low, high, n + 1, dtype=torch.float64)[1:] - (high - low) / n / 2


def _everything(name):
    """All rows that can occur, or a fine grid of them, and the volume of each."""
    counts = torch.arange(80.0, dtype=torch.float64)
    if name in ("zero-inflated", "poisson"):
        return counts, 1
    if name == "negative-binomial":
        return torch.arange(400.0, dtype=torch.float64), 1
    if name == "regression":
        return {"y": counts, "x": torch.full((80, 2), 0.5), "offset": torch.full((80,), 0.2)}, 1
    if name in ("latent-class", "dina"):
        levels = [2] * 9 if name == "dina" else [2, 2, 2, 3]
        return list(itertools.product(*map(range, levels))), 1
    if name == "inspected":
        return {"time": [0, 1, 2.5, 6], "upper": [1, 2.5, 6, torch.inf]}, 1
    if name in ("weibull", "right-censored", "gamma"):
        return _grid(0, 30, 300_000), 1e-4
    line = _grid(-10, 10, 200)
    if name == "experts":
        return {"y": line, "x": torch.full((200, 1), 0.5), "z": torch.full((200, 1), -0.2)}, 0.1
    if name == "joint":
        return torch.cartesian_prod(line, counts[:3], counts), 0.1
    if name == "factors":
        return torch.cartesian_prod(*[_grid(-11, 11, 22)] * 4), 1
    if name == "student":
        t = torch.cartesian_prod(*[_grid(-8, 8, 320)] * 2)
        return t.sinh(), t.cosh().prod(1) * 0.05**2
    if name == "directions":
        height, angle = torch.cartesian_prod(_grid(-1, 1, 1000), _grid(0, 2 * torch.pi, 50)).T
        radius = (1 - height**2).sqrt()
        rows = torch.stack([radius * angle.cos(), radius * angle.sin(), height], 1)
        return rows, 4 * torch.pi / len(rows)
    return (line, 0.1) if name == "custom" else (torch.cartesian_prod(line, line), 0.01)


@pytest.mark.parametrize("name", CASES)
def test_probabilities_sum_to_one(name, device):
    data, volume = _everything(name)
    total = (CASES[name].build(()).to(device).log_prob(data).exp().cpu() * volume).sum()
    assert total.item() == pytest.approx(1, abs=1e-5)


@every_case
def test_outputs_follow_from_the_log_joint(case, device):
    model, data = case.build(()), case.data()
    log_joint = model.log_joint(data).to(device)
    model.to(device)
    torch.testing.assert_close(model(data), log_joint.logsumexp(1))
    torch.testing.assert_close(model.posterior(data, r=0.3), (0.3 * log_joint).softmax(1))
    torch.testing.assert_close(model.posterior(data).sum(1), log_joint.new_ones(200))
    assert model.predict(data).equal(log_joint.argmax(1))


@every_case
def test_loss_has_the_gradient_of_the_mean_negative_log_likelihood(case):
    model, data = case.build(()), case.data()
    wanted = torch.autograd.grad(-model.log_prob(data).mean(), list(model.parameters()))
    torch.testing.assert_close(torch.autograd.grad(model.loss(data), model.parameters()), wanted)
    assert all(gradient.isfinite().all() for gradient in wanted)


@every_case
def test_outputs_and_gradients_of_large_data_are_those_of_one_graph(case, monkeypatch):
    def run():
        model, data = case.build(()), case.data(50)
        x = (data.get("x", data.get("time")) if isinstance(data, dict) else data).requires_grad_()
        model.slots()[next(iter(model.estimates()))].raw.requires_grad_(False)
        inputs = [x, *(raw for raw in model.parameters() if raw.requires_grad)]
        rows = model.log_prob(data)
        first = torch.autograd.grad(rows @ rows, inputs, create_graph=True, materialize_grads=True)
        second = torch.autograd.grad(first[-1].sum(), inputs[1:], materialize_grads=True)
        return rows, first, second, model.predict(data), model.posterior(data)

    wanted = run()
    monkeypatch.setattr("torchdhem.models.rowwise._ONE_GRAPH", 0)
    monkeypatch.setattr("torchdhem.models.rowwise.chunk_rows", lambda *_: 16)
    torch.testing.assert_close(run(), wanted)


@every_case
def test_own_m_step_agrees_with_the_generic_one(case, device):
    data = case.data()
    path = dh.FixedHomotopy(r_init=0.8, r_end=0.8, xi_init=0.5, xi_end=0.5)
    own, generic = (
        fit(
            case.build([case.constraint()]).to(device),
            data,
            scheduler=path,
            m_step=m_step,
            tol=1e-12,
        )
        for m_step in ("auto", "lbfgs")
    )
    assert own.log_likelihood == pytest.approx(generic.log_likelihood, abs=2e-3)
    assert_same(own.model, generic.model, 2e-3)


@every_case
def test_weights_are_repeated_rows(case):
    data, weight = case.data(), torch.randint(0, 4, (200,), generator=seed(1))
    weighted = fit(case.build(()), data, sample_weight=weight, **FEW_STEPS)
    repeated = fit(case.build(()), rows_of(data, torch.repeat_interleave(weight)), **FEW_STEPS)
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood, abs=1e-5)
    assert weighted.bic == pytest.approx(repeated.bic, abs=1e-4)
    assert_same(weighted.model, repeated.model, 1e-5)


@every_case
def test_chunks_and_loaders_change_nothing(case):
    data = case.data()
    loader = DataLoader([rows_of(data, i) for i in range(200)], batch_size=64, shuffle=True)
    whole = fit(case.build(()), data, **FEW_STEPS | {"max_steps": 2})
    for other in ({"data": data, "chunk_size": 37}, {"data": loader}):
        assert_same(
            fit(case.build(()), **other, **FEW_STEPS | {"max_steps": 2}).model, whole.model, 1e-6
        )


@every_case
def test_copies_are_exact(case, tmp_path):
    model, data = case.build([case.constraint()]), case.data()
    fit(model, data, **FEW_STEPS)
    restored = case.build([case.constraint()])
    restored.load_state_dict(model.state_dict())
    dh.save(model, tmp_path / "model")
    loaded = dh.load(tmp_path / "model", case.build([case.constraint()]))
    for twin in (restored, loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert twin.log_prob(data).equal(model.log_prob(data))
        assert twin.barrier() == model.barrier()


@every_case
def test_five_methods_and_the_search_reach_one_maximum(case):
    data = case.data(300)
    best = dh.fit(case.build([case.constraint()]), data, init="search")
    assert best.converged and best.feasible and best.kkt_residual < 1e-3
    assert best.log_likelihood == pytest.approx(best.model.log_prob(data).sum().item(), abs=1e-7)
    mild = {
        "daem": dh.FixedHomotopy(0.8, xi_init=0, levels=4),
        "dhem": dh.FixedHomotopy(0.8, levels=4),
    }
    mild["barrier"] = dh.FixedHomotopy(1.0, levels=4)
    for method in METHODS:
        result = fit(
            case.build([case.constraint()]),
            data,
            scheduler=mild.get(method, method),
            init="current",
        )
        assert result.converged, method
        assert result.log_likelihood == pytest.approx(best.log_likelihood, abs=1e-3), method


@every_case
@pytest.mark.parametrize("m_step", ["auto", "lbfgs"])
def test_each_parameter_can_be_fixed(case, m_step):
    data, start = case.data(), case.build(()).estimates()
    for name in start:
        result = fit(case.build([Fixed(name)]), data, m_step=m_step, **FEW_STEPS | {"max_steps": 2})
        assert_same({name: result.model.estimates()[name]}, {name: start[name]}, 1e-14)
        assert result.log_likelihood > case.build(()).log_prob(data).sum()


@every_case
def test_float32_models_and_data_fit(case):
    data = case.data()
    narrow = {k: v.float() for k, v in data.items()} if isinstance(data, dict) else data.float()
    model = case.build([case.constraint()]).float()
    init = "search" if isinstance(model, dh.ClosedFormModel) else "quick"
    assert dh.initialize(copy.deepcopy(model), narrow, init).barrier().isfinite()
    result = dh.fit(model, narrow, init="current")
    wanted = dh.fit(case.build([case.constraint()]), data, init="current").log_likelihood
    assert result.log_likelihood == pytest.approx(wanted, abs=0.05)
    assert result.feasible and model.log_prob(narrow).dtype == torch.float32
    assert all(raw.dtype == torch.float32 for raw in model.parameters())
