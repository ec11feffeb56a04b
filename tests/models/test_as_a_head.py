"""Every family as the head of a network: shapes, masks, labels, 16 bits and compilation."""

import copy
import math
from functools import partial

import pytest
import torch
from torch import distributions as td
from torch import nn
from torch.testing import assert_close

import torchdhem as dh
from tests.support import CASES, CONDITIONAL, Normals, every_case, rows_of, seed
from torchdhem.constraints import EigenvalueFloor, GreaterThan
from torchdhem.data.fields import each_field

BUILT_IN = {name: case for name, case in CASES.items() if name != "custom"}
every_family = pytest.mark.parametrize("case", BUILT_IN.values(), ids=BUILT_IN)


def sequences(data):
    """24 rows as 4 sequences of 6."""
    return each_field(lambda field: field.unflatten(0, (4, 6)), data)


def named(data):
    return data if isinstance(data, dict) else {"x": data}


def with_gradient(model, value):
    return value, torch.autograd.grad(value, list(model.parameters()))


@every_family
def test_leading_dimensions_count_rows(case):
    model, data = case.build(()), case.data(24)
    as_arrays = each_field(torch.Tensor.numpy, sequences(data))
    halves = [rows_of(sequences(data), part) for part in (slice(1), slice(1, 4))]
    for method in (model.log_prob, model.posterior, model.predict):
        for given in (sequences(data), as_arrays, halves):
            assert_close(method(given), sequences(method(data)))
    assert_close(model.loss(sequences(data), r=0.5), model.loss(data, r=0.5))


def test_a_single_column_is_no_leading_dimension():
    y = torch.ones(4, 6, 1)
    for model in (dh.PoissonMixture(2), dh.GaussianMixture(2, 1)):
        assert model(y).shape == (4, 6) and model(y[0]).shape == (6,)


GAUSSIAN, REGRESSION = dh.GaussianMixture(2, 3), dh.ZeroInflatedPoissonRegression(2)
WRONG_SHAPES = [
    (GAUSSIAN, torch.ones(4, 6, 2), r"\(4, 6, 3\); got shape \(4, 6, 2\)"),
    (GAUSSIAN, torch.ones(24, 2), r"got shape \(24, 2\)"),
    (dh.GaussianMixture(2, 1), torch.ones(4, 6), r"got shape \(4, 6\)"),
    (dh.DINA([[1], [1]]), torch.ones(2, 4, 6, 3), r"got shape \(2, 4, 6, 3\)"),
    (dh.Mixture(td.Poisson, rate=torch.ones(2, 3)), torch.ones(7, 2), r"got shape \(7, 2\)"),
    (REGRESSION, {"y": torch.ones(4, 6), "x": torch.ones(4, 6, 5)}, r"'x'.*shape \(4, 6, 5\)"),
    (REGRESSION, {"y": torch.ones(4, 6), "x": torch.ones(4, 3, 4)}, r"'x'.*shape \(4, 3, 4\)"),
]


@pytest.mark.parametrize(("model", "data", "message"), WRONG_SHAPES)
def test_a_refusal_gives_the_caller_s_shape(model, data, message):
    for method in (model.predict, model.loss):
        with pytest.raises(ValueError, match=message):
            method(data)


def test_sequences_of_other_lengths_and_masks_of_other_shapes_are_refused():
    with pytest.raises(ValueError, match="one length"):
        GAUSSIAN.predict([torch.ones(4, 6, 3), torch.ones(4, 5, 3)])
    with pytest.raises(ValueError, match=r"mask of shape \(4, 6\); got shape \(6, 4\)"):
        GAUSSIAN.loss(torch.ones(4, 6, 3), mask=torch.ones(6, 4))


@every_case
@pytest.mark.parametrize("padding", [math.nan, -math.inf])
def test_a_mask_leaves_out_padding_whatever_it_holds(case, padding):
    model, data, kept = case.build([case.constraint()]), case.data(24), torch.arange(24) % 5 > 1
    if case in BUILT_IN.values():
        extra = {"sample_weight": torch.arange(24.0), "label": torch.arange(24.0) % 2 * 2 - 1}
        data = named(data) | extra
    padded = each_field(lambda f: f.clone().index_put_((~kept,), f.new_tensor(padding)), data)
    found = model.loss(sequences(padded), 0.5, 0.1, mask=sequences(kept))
    wanted = model.loss(rows_of(data, kept), 0.5, 0.1)
    assert_close(with_gradient(model, found), with_gradient(model, wanted))


def test_padding_gets_no_gradient_and_real_rows_their_own():
    x = torch.randn(5, 3, generator=seed(0)).index_fill(0, torch.tensor([0, 3]), math.nan)
    kept = x.requires_grad_().isfinite().all(1)
    losses = GAUSSIAN.loss(x, mask=kept.long()), -GAUSSIAN(x[kept]).mean()
    assert_close(*(torch.autograd.grad(loss, x) for loss in losses))


@every_family
def test_a_labelled_row_contributes_its_joint_density(case):
    model, data = case.build(()), case.data(24)
    label = torch.where(torch.arange(24) % 3 == 0, -1, 1)
    label[1] = model.predict(data)[1]
    log_joint = model.log_joint(data)
    known = log_joint[torch.arange(24), label]
    rows = torch.where(label < 0, log_joint.logsumexp(1), known)
    labelled = named(data) | {"label": label}
    assert_close(*(with_gradient(model, v)[1] for v in (model.loss(labelled), -rows.mean())))
    assert_close(model.loss(rows_of(labelled, label >= 0), r=0.3), -known[label >= 0].mean())
    assert model.log_prob(labelled).equal(model.log_prob(data))
    assert model.loss(labelled | {"label": label + 99}).isnan()


def test_a_custom_model_keeps_its_own_field_named_label():
    class Shifted(Normals):
        def log_joint(self, batch):
            return super().log_joint(batch["x"] - batch["label"])

    x, shift = torch.arange(4.0), torch.tensor([0.0, 1.0, 7.5, -1.0])
    assert Shifted().loss({"x": x, "label": shift}) == Normals().loss(x - shift)


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_an_overflow_reaches_the_loss_and_its_gradient(name, value):
    model, data = CASES[name].build(()), named(CASES[name].data(8)) | {"label": -torch.ones(8)}
    for field in data:
        spoilt = data | {field: data[field].clone()}
        spoilt[field].view(-1)[3] = value
        gap = math.isnan(value) and name in ("missing", "latent-class", "dina")
        meant = (gap and field == "x") or (field == "upper" and value == math.inf)
        loss, gradients = with_gradient(model, model.loss(spoilt))
        assert loss.isfinite() == all(g.isfinite().all() for g in gradients) == meant, field


@every_case
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_a_head_in_16_bits_is_the_float64_head_of_the_same_numbers(case, dtype):
    narrow, data = case.build([case.constraint()]).to(dtype), case.data(40)
    exact, data = copy.deepcopy(narrow).double(), each_field(lambda f: f.to(dtype), data)
    assert_close(narrow.log_prob(data), exact.log_prob(data), rtol=1e-4, atol=1e-4)
    (loss, gradients), wanted = (with_gradient(m, m.loss(data, xi=0.1)) for m in (narrow, exact))
    assert_close(loss, wanted[0], rtol=1e-4, atol=1e-4)
    assert_close(gradients, wanted[1], rtol=0.02, atol=1e-3, check_dtype=False)
    assert narrow.barrier().dtype == torch.float32


def test_16_bits_spare_whole_number_constants_and_run_a_custom_model_s_layers():
    trials = dh.Mixture(td.Binomial, total_count=1001, probs=[0.5]).bfloat16()
    assert trials.log_prob([1001]).item() == pytest.approx(-1001 * math.log(2), rel=1e-5)

    class Gated(dh.LatentModel):
        def __init__(self):
            super().__init__()
            self.gate = nn.Linear(3, 2)

        def log_joint(self, batch):
            return self.gate(batch)

    model, x = Gated(), torch.randn(9, 3, generator=seed(0))
    assert_close(model(x), model.bfloat16()(x.bfloat16()), rtol=0.03, atol=0.03)


def test_a_tensor_xi_of_zero_ignores_an_infinite_barrier():
    broken = [GreaterThan("weights", 0.9), EigenvalueFloor(2.0)]
    model, x = dh.GaussianMixture(2, 3, constraints=broken), torch.ones(4, 3)
    found = model.loss(x, torch.tensor(0.5), torch.tensor(0.0))
    assert_close(with_gradient(model, found), with_gradient(model, model.loss(x, 0.5)))
    assert model.loss(x, xi=torch.tensor(0.1)) == math.inf
    with pytest.raises(ValueError, match=r"r must be in \(0, 1\]"):
        model.loss(x, torch.tensor(1.5))


@pytest.mark.parametrize(
    ("name", "number"),
    [("tied", float), *((n, torch.tensor) for n in ("missing", "regression", "dina"))],
)
def test_one_compilation_serves_a_schedule(name, number):
    case, graphs = CASES[name], []
    model = case.build([case.constraint()])
    batch = sequences(named(case.data(24)) | {"label": torch.arange(24) % 2 * 2 - 1})
    loss = partial(model.loss, batch, n_total=100, mask=sequences(torch.arange(24) < 20))

    def backend(graph, inputs):
        graphs.append(graph)
        return (
            torch._dynamo.lookup_backend("aot_eager")(graph, inputs) if number is float else graph
        )

    torch.compiler.reset()
    compiled = torch.compile(lambda r, xi: loss(r, xi), fullgraph=True, backend=backend)
    for r, xi in [(0.25, 2.0), (0.5, 0.5), (0.75, 0.25), (0.875, 0.125), (1.0, 0.0625)]:
        assert_close(compiled(number(r), number(xi)), loss(r, xi))
    assert len(graphs) <= (2 if number is float else 1)  # a float is first taken for a constant


def test_function_transforms_see_through_scoring(monkeypatch):
    monkeypatch.setattr("torchdhem.models.rowwise._ONE_GRAPH", 0)
    x = torch.randn(4, 6, 3, generator=seed(0)).requires_grad_()
    assert_close(torch.vmap(GAUSSIAN)(x), GAUSSIAN(x))
    gradient = torch.func.grad(lambda rows: GAUSSIAN(rows).sum())(x)
    assert_close(gradient, torch.autograd.grad(GAUSSIAN(x).sum(), x)[0])


COLUMNS = partial(dh.Mixture, td.Laplace, loc=[[0.0, 1], [2, 3]], scale=[[1.0, 2], [1, 1]])
WITHOUT_A_LAW = CONDITIONAL | {"student", "directions", "joint"}
WITH_A_LAW = {n: partial(c.build, ()) for n, c in BUILT_IN.items() if n not in WITHOUT_A_LAW}


@pytest.mark.parametrize("make", [*WITH_A_LAW.values(), COLUMNS], ids=[*WITH_A_LAW, "columns"])
def test_the_torch_distribution_has_the_same_density_and_gradient(make):
    model = make()
    law, x = model.distribution(), model.sample(30, seed(0))
    assert isinstance(law, td.MixtureSameFamily) and law.sample((30,)).shape == x.shape
    assert_close(*(with_gradient(model, each.log_prob(x).sum()) for each in (law, model)))


def test_a_model_without_a_torch_distribution_says_so():
    with pytest.raises(NotImplementedError, match="ZeroInflatedPoissonRegression"):
        REGRESSION.distribution()
