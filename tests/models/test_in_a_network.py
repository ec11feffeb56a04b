"""Models inside deep-learning code."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Normal, constraints

import torchdhem as dh
from tests.support import CASES, METHODS, assert_same, blobs, fit, started
from torchdhem.constraints import Fixed, GreaterThan, LessThan, MeanSeparation

X = torch.tensor(blobs(200)[0])


@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_log_prob_and_loss_are_differentiable_in_the_input(covariance):
    model, x = started(X, covariance=covariance), X[:6].clone().requires_grad_()
    assert torch.autograd.gradcheck(model.log_prob, x)
    torch.testing.assert_close(
        *(torch.autograd.grad(v, x) for v in (model.loss(x), -model(x).mean()))
    )


def test_gradients_through_many_chunks():
    model, x = started(X), X.repeat(3000, 1).requires_grad_()
    model.log_prob(x).mean().backward()
    wanted = torch.autograd.grad(model.log_prob(X).mean(), model.raw_means)[0]
    torch.testing.assert_close(model.raw_means.grad, wanted)
    torch.testing.assert_close(x.grad[:200], x.grad[-200:])


def test_the_loss_is_minus_q_and_the_barrier():
    model = started(X, constraints=[GreaterThan("weights", 0.1)])
    q = (model.posterior(X, 0.5) * model.log_joint(X)).sum()
    wanted = -(q / 200 + 2 * 3 * np.log(1 / 3 - 0.1) / 1000)
    torch.testing.assert_close(model.loss(X, r=0.5, xi=2.0, n_total=1000), wanted)


def test_the_loss_under_autocast_is_that_of_its_inputs_in_float32():
    model, encoder = started(X), nn.Linear(2, 2)
    with torch.autocast("cpu"):
        code = encoder(X.float())
        loss = model.loss(code)
    loss.backward()
    assert loss == model.loss(code.float()) and encoder.weight.grad.isfinite().all()


@pytest.mark.parametrize("name", ["full", "diag", "right-censored", "zero-inflated", "gamma"])
def test_the_loss_compiles_to_one_graph(name):
    case = CASES[name]
    model, data = case.build([case.constraint()]), case.data()

    def both(data):
        return model.loss(data, r=0.5, xi=1.0) + model(data).mean()

    torch.compiler.reset()
    outputs = [f(data) for f in (torch.compile(both, backend="aot_eager", fullgraph=True), both)]
    torch.testing.assert_close(
        *[(v, torch.autograd.grad(v, list(model.parameters()))) for v in outputs]
    )


class Experts(dh.LatentModel):
    def __init__(self):
        super().__init__([GreaterThan("noise", 0.3), LessThan("lines.bias", 5.0)])
        self.gate = nn.Sequential(nn.Linear(1, 3), nn.BatchNorm1d(3), nn.Dropout(), nn.Linear(3, 2))
        self.lines = nn.Linear(1, 2)
        self.register_constrained("noise", torch.ones(2), constraints.positive)

    def log_joint(self, batch):
        x, y = batch
        return self.gate(x).log_softmax(1) + Normal(self.lines(x), self.noise).log_prob(y[:, None])


@pytest.mark.parametrize("scheduler", METHODS)
@pytest.mark.parametrize(
    "m_step", ["auto", lambda p: torch.optim.Adam(p, 0.05)], ids=["lbfgs", "adam"]
)
def test_a_network_with_dropout_and_batch_norm_is_judged_in_eval_mode(scheduler, m_step):
    torch.manual_seed(0)
    x = torch.randn(100, 1)
    data, model = (x, 3 * x[:, 0].abs() + 0.1 * torch.randn(100)), Experts()
    statistics, before = (
        copy.deepcopy(dict(model.named_buffers())),
        copy.deepcopy(model).eval()(data).sum(),
    )
    result = fit(model, data, scheduler=scheduler, m_step=m_step, max_steps=10)
    assert model.training and model.gate[2].training and model.noise.grad_fn is not None
    assert_same(dict(model.named_buffers()), statistics, 0)
    assert result.log_likelihood == pytest.approx(model.eval()(data).sum().item(), abs=1e-3)
    assert result.log_likelihood > before + 20 and (result.feasible or scheduler in ("em", "daem"))
    if scheduler == "adaptive":
        assert np.diff([step.log_likelihood for step in result.history]).min() > -1e-4


def test_a_mixture_inside_a_custom_model_keeps_its_constraints():
    class Shifted(dh.LatentModel):
        def __init__(self):
            super().__init__()
            self.head = dh.PoissonMixture(2, [LessThan("rates", 5.0), Fixed("weights")])

        def log_joint(self, batch):
            return self.head.log_joint(batch - 1)

    model = Shifted()
    result = dh.fit(model, CASES["poisson"].data() + 1)
    assert (
        model.head.rates.max().item() == pytest.approx(5)
        and model.head.weights.tolist() == [0.5] * 2
    )
    assert result.feasible and result.n_parameters == 2


def test_a_subclass_that_changes_the_density_leaves_the_fast_path():
    class Halved(dh.GaussianMixture):
        def log_joint(self, batch):
            return super().log_joint(batch / 2)

    model = dh.fit(Halved(1, 2), X, init="current").model
    torch.testing.assert_close(model.means[0], X.mean(0) / 2, atol=1e-4, rtol=0)


def test_autocast_leaves_the_barrier_alone():
    model = dh.GaussianMixture(2, 2, constraints=[MeanSeparation(2.0)]).float()
    model.assign(means=[[0, 0], [1.0001, 1.0001]])
    with torch.autocast("cpu"):
        found = model.barrier()
    assert found.isfinite() and found == model.barrier()
