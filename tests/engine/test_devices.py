"""Without a GPU, meta tensors show that a pass reads no value and makes nothing elsewhere."""

import contextlib
import copy

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchdhem as dh
from tests.support import CASES, assert_same, blobs, every_case, fit
from torchdhem.data.fields import each_field
from torchdhem.data.reader import chunk_rows
from torchdhem.engine.context import open_source, working
from torchdhem.engine.estep import Recomputed
from torchdhem.engine.passes.dense import DensePass
from torchdhem.engine.space import Space
from torchdhem.models.base import parts_of


class StaysOnDevice(TorchDispatchMode):
    """Fails on any operation that mixes a host array with device tensors, as a GPU would."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor) and t.ndim]
        assert len({t.device for t in tensors}) <= 1, func
        return func(*args, **kwargs or {})


@pytest.fixture(autouse=True)
def _no_validation(monkeypatch):
    """A custom model's own torch.distributions would read values to validate them."""
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)


@every_case
def test_a_pass_over_host_data_reads_no_value(case):
    host = case.build(())
    source = open_source(host, case.data(), chunk_size=64)
    model, source.device = copy.deepcopy(host).to("meta"), torch.device("meta")
    space = Space(model, parts_of(model, source.survey))
    with working(model), StaysOnDevice():
        theta = space.read()
        if space.parts.closed_form:
            outputs = DensePass(space, source)(theta, [0.5, 1.0])[:2]
        else:
            here, derivatives = Recomputed(space, source, theta, 0.5), space.parts.derivatives

            def visit(chunk):
                z = here.posterior(chunk)
                return [*derivatives(theta, chunk.batch, z).values()] if derivatives else [z.sum(0)]

            outputs = source.total(visit, 8)
    assert {tensor.device.type for tensor in tree_leaves(outputs)} == {"meta"}


@every_case
def test_outputs_and_gradients_stay_on_the_model_s_device(case):
    model = case.build([case.constraint()]).to("meta")
    for data in (case.data(), each_field(lambda field: field.to("meta"), case.data())):
        with StaysOnDevice():
            model.loss(data, r=0.5, xi=1.0).backward()
            outputs = [model.log_prob(data), model.posterior(data), model.predict(data)]
        assert all(t.is_meta for t in [*outputs, *(raw.grad for raw in model.parameters())])


@pytest.mark.parametrize("name", ["full", "weibull", "latent-class", "regression", "custom"])
def test_a_whole_fit_makes_nothing_on_the_default_device(name):
    case = CASES[name]
    model, data = case.build([case.constraint()]), case.data(60)
    with torch.device("meta"):
        result = fit(model, data, init="search")
    assert result.log_likelihood == pytest.approx(model.log_prob(data).sum().item())


def test_a_gpu_gets_larger_chunks():
    assert chunk_rows(50, torch.device("cuda")) > 16 * chunk_rows(50, torch.device("cpu"))


@contextlib.contextmanager
def _loose_products():
    torch.set_float32_matmul_precision("medium")
    try:
        yield
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


MODES = [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu"), _loose_products]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("m_step", ["auto", "lbfgs"])
def test_the_caller_s_modes_change_nothing(mode, m_step, device):
    x = torch.tensor(blobs(17_000, 6)[0]).float()

    def run():
        model = dh.GaussianMixture(3, 6).to(device)
        fit(model, x.clone(), init="quick", m_step=m_step, scheduler="em", max_steps=1)
        return model.estimates() | {"rows": model.log_prob(x).detach()}

    with mode():
        found = run()
    assert_same(found, run(), 0)
