"""Every family on the stand-in device, against its own float64 results on the host."""

import copy
from functools import partial
from unittest import mock

import pytest
import torch
from torch import distributions as td
from torch.testing import assert_close

import torchdhem as dh
from tests.stand_in import on_stand_in, stand_in
from tests.support import CASES, CONDITIONAL, COVARIANCES, rows_of, seed
from torchdhem.constraints import EigenvalueFloor, Fixed, GreaterThan, Interval, LessThan
from torchdhem.constraints.fixed import fixed_entries
from torchdhem.data.fields import each_field
from torchdhem.engine.context import open_source
from torchdhem.models.base import parts_of
from torchdhem.models.gaussian.density import components_at
from torchdhem.models.gaussian.missing import MissingKernel
from torchdhem.numerics import widest
from torchdhem.parameters.theta import Theta
from torchdhem.sklearn import GaussianMixture

close = partial(assert_close, rtol=2e-4, atol=2e-4, check_device=False, check_dtype=False)
BUILT_IN = {name: case for name, case in CASES.items() if name != "custom"}


def moved(data, device):
    return each_field(lambda field: field.float().to(device), data)


def host(tree):
    return each_field(lambda field: field.detach().cpu(), tree)


def batches(data, count):
    """So many batches of 10 rows."""
    return (rows_of(data, slice(10 * i, 10 * i + 10)) for i in range(count))


def waits(work):
    with stand_in().counting() as counts:
        work()
    return counts.syncs + counts.uploads


def outputs(model, data):
    loss = model.loss(data, r=0.7, xi=0.1)
    gradients = torch.autograd.grad(loss, list(model.parameters()))
    scores = model.log_prob(data), model.posterior(data, 0.5), model.predict(data)
    return host((*scores, loss, model.barrier(), *gradients, *model.estimates().values()))


@on_stand_in
def test_every_family_scores_and_trains_without_float64(gpu):
    for name, case in CASES.items():
        exact, data = case.build([case.constraint()]), case.data(60)
        with stand_in().without_float64():
            model = case.build([case.constraint()]).float().to(gpu).assign(**exact.estimates())
            for rows in (data, moved(data, gpu)):
                close(outputs(model, rows), outputs(exact, data), msg=f"{name}: {{}}".format)
    assert widest(gpu) == torch.float64


@on_stand_in
def test_a_family_s_sums_need_no_float64(gpu):
    def sums(model, parts, batch, z):
        theta = Theta(model.estimates())
        if parts.derivatives:
            return host(parts.derivatives(theta, model.read_batch(batch), z))
        return host(model.statistics(batch, z))

    for name in BUILT_IN.keys() - {"gamma"}:
        exact, data = CASES[name].build(()), CASES[name].data(60)
        parts, z = parts_of(exact, open_source(exact, data).survey), exact.posterior(data).detach()
        with stand_in().without_float64():
            model = copy.deepcopy(exact).float().to(gpu)
            found = sums(model, parts, moved(data, gpu), moved(z, gpu))
        close(found, sums(exact, parts, data, z), atol=2e-3, msg=f"{name}: {{}}".format)


@on_stand_in
def test_counts_are_scored_in_float64_only_where_there_is_one(gpu):
    model, y = dh.PoissonMixture(1).assign(rates=[1e7]), torch.tensor([10_000_000, 10_003_000])
    wanted = td.Poisson(model.rates).log_prob(y.double())
    close(model.to(gpu).log_prob(y.to(gpu)), wanted, atol=1e-6, rtol=0)
    with stand_in().without_float64():
        small = dh.ZeroInflatedPoisson().float().to(gpu).log_prob(torch.tensor([0, 3]).to(gpu))
    assert small.dtype == torch.float32
    close(small, dh.ZeroInflatedPoisson().log_prob([0, 3]))


@on_stand_in
def test_extreme_lifetimes_stay_finite_without_float64(gpu):
    exact = dh.WeibullMixture(2).assign(shapes=[0.7, 300.0], scales=[50.0, 2.0])
    data = {"time": [0.0, 1e-3, 2.0, 90.0, 400.0], "upper": [1.0, 1e-3, 2.01, 91.0, torch.inf]}
    with stand_in().without_float64():
        model = copy.deepcopy(exact).float().to(gpu)
        close(outputs(model, data), outputs(exact, data), atol=2e-3)
        for curve, at in (("survival", [0, 1, 90]), ("hazard", [1, 90]), ("quantile", [0.1, 0.9])):
            close(getattr(model, curve)(at), getattr(exact, curve)(at))


@on_stand_in
def test_the_loss_never_waits(gpu):
    td.Distribution.set_default_validate_args(False)
    for name, case in CASES.items():
        model, data = case.build([case.constraint()]).to(gpu), case.data(20)
        r, mask = torch.tensor(0.5).to(gpu), torch.arange(20) < 15
        for rows in (data, moved(data, gpu)):
            loss = partial(model.loss, rows, r, r, mask=mask)
            assert waits(lambda loss=loss: loss().backward()) == 0, name
    bounds = [EigenvalueFloor(0.1), LessThan("weights", [0.9, 0.8], index=[0, 1])]
    for covariance in COVARIANCES:
        model = dh.GaussianMixture(16, 32, covariance, constraints=bounds).to(gpu)
        assert waits(partial(model.loss, torch.ones(4, 32), xi=1.0)) == 0, covariance


@on_stand_in
def test_scoring_waits_no_more_for_more_batches_or_chunks(gpu, monkeypatch):
    td.Distribution.set_default_validate_args(False)
    pairs = [(case.build(()), case.data(30)) for case in CASES.values()]
    pairs.append((dh.GaussianMixture(16, 32, "diag"), torch.randn(30, 32, generator=seed(0))))
    monkeypatch.setattr("torchdhem.models.rowwise._ONE_GRAPH", 0)
    monkeypatch.setattr("torchdhem.models.rowwise.chunk_rows", lambda *_: 4)
    for model, data in pairs:
        for rows in (moved(data, "cpu"), moved(data, gpu)):
            assert waits(partial(model.to(gpu).log_prob, batches(rows, 3))) <= 2, model


@on_stand_in
def test_checks_that_were_put_off_name_the_first_bad_row(gpu):
    for name, case in CASES.items():
        data = case.data(30)
        main = data.get("time", data.get("y")) if isinstance(data, dict) else data
        main[[17, 18, 25]] = -torch.inf
        with pytest.raises(ValueError, match="row 17") as on_the_host:
            case.build(()).predict(data)
        with pytest.raises(ValueError) as on_the_device:
            case.build(()).to(gpu).predict(batches(moved(data, gpu), 3))
        assert str(on_the_device.value) == str(on_the_host.value), name
    with pytest.raises(
        ValueError, match="NaN at row 1"
    ):  # which torch's own validation meets first
        CASES["custom"].build(()).to(gpu).predict([0.0, torch.nan])


def _clusters(covariance, missing, d, far, n=600):
    """A model with 16 components, and float32 rows of it."""
    means = far * torch.randn(16, d, generator=seed(0))
    model = dh.GaussianMixture(16, d, covariance, missing=missing).assign(means=means)
    x = model.sample(n, seed(1)).float()
    gaps = torch.rand(x.shape, generator=seed(2)) < 0.2 * missing
    return model, x.masked_fill(gaps, torch.nan)


@on_stand_in
def test_float32_gaussian_rows_are_scored_accurately_in_float32(gpu):
    for covariance in COVARIANCES:
        for missing, d, far in [(False, 32, 2), (False, 32, 3e4), (True, 3, 3e4), (True, 10, 2)]:
            model, x = _clusters(covariance, missing, d, far)
            wanted, counts = model.log_prob(x.double()), []
            model.to(gpu)
            for rows in (x[:300].to(gpu), x.to(gpu)):
                with stand_in().counting() as count, torch.no_grad():
                    found = model.log_prob(rows)
                counts.append(count.float64_elements)
            close(found, wanted, rtol=0)
            assert counts[0] == counts[1]


@on_stand_in
def test_scores_of_many_diagonal_components_are_differentiable(gpu):
    model, x = _clusters("diag", False, d=32, far=1, n=40)
    wanted = torch.autograd.grad(model(x.double()).mean(), list(model.parameters()))
    close(torch.autograd.grad(model.to(gpu)(x).mean(), list(model.parameters())), wanted)


def _pass(kernel, x):
    coded = kernel.encode(x)
    log_joint = kernel.log_joint(coded)
    sums = [part.cpu().double() for part in kernel.collect(coded, log_joint.softmax(-2))]
    return kernel.finish(sums) | {"rows": log_joint.logsumexp(-2).cpu()}


@on_stand_in
def test_a_pass_with_missing_cells_takes_theta_from_the_host_and_never_waits(gpu):
    for covariance in COVARIANCES:
        for d in (3, 10):  # with fewer possible patterns than rows, and more
            model, x = _clusters(covariance, True, d, far=2)
            theta, rows = Theta(model.estimates()), x.to(gpu)
            for starts in (theta, Theta.stack([theta, theta])):
                kernel = partial(MissingKernel, components_at(model.form, starts))
                with stand_in().without_float64():
                    close(_pass(kernel(), rows), _pass(kernel(), x))
            with stand_in().counting() as counts:
                coded = kernel().encode(rows)
                kernel().collect(coded, coded.log_joint.softmax(-2))
            assert counts.syncs == counts.uploads == 0 and coded.offsets.dtype == torch.float32


@on_stand_in
def test_missing_cells_of_nearly_collinear_columns_get_float64(gpu):
    close_pair = torch.tensor([[1, 1 - 1e-7, 0.5], [1 - 1e-7, 1, 0.5], [0.5, 0.5, 1]], dtype=float)
    model = dh.GaussianMixture(1, 3, missing=True).assign(covariances=close_pair[None])
    x = model.sample(50, seed(0)).float()
    x[::2, :2] = torch.nan
    wanted = model.log_prob(x.double())
    kernel = MissingKernel(components_at(model.form, Theta(model.estimates())))
    close(_pass(kernel, x.to(gpu))["rows"], wanted)
    close(model.to(gpu).log_prob(x.to(gpu)), wanted)


@on_stand_in
def test_a_generator_of_the_host_gives_its_rows_on_the_device(gpu):
    for name in BUILT_IN.keys() - CONDITIONAL:
        wanted = CASES[name].build(()).float().sample(30, seed(0))
        with stand_in().without_float64():
            model = CASES[name].build(()).float().to(gpu)
            found, unseeded = model.sample(30, seed(0)), model.sample(30)
        assert found.device == unseeded.device == gpu and unseeded.shape == wanted.shape
        close(found, wanted)


@on_stand_in
def test_fields_weights_and_bounds_may_be_on_any_device(gpu):
    for name in ("right-censored", "inspected", "regression"):
        case, weight = CASES[name], torch.rand(20, generator=seed(0))
        data = case.data(20) | {"sample_weight": weight}
        wanted = outputs(case.build(()), data)
        for field in data:
            mixed = data | {field: data[field].to(gpu)}
            for device in ("cpu", gpu):
                close(outputs(case.build(()).to(device), mixed), wanted)

    low, high, chosen = torch.tensor([0.5, 1.5]), torch.tensor([4.0, 5.0]), torch.tensor([0, 1])
    bounds = [
        Interval("rates", low, high.to(gpu), index=chosen.to(gpu)),
        GreaterThan("weights", 0.25, index=(chosen == 1).to(gpu)),
        Fixed("rates", high[:1].to(gpu), index=chosen[:1].to(gpu)),
    ]
    with stand_in().without_float64():
        for device in ("cpu", gpu):
            model = dh.PoissonMixture(2, bounds).float().to(device)
            close(model.barrier(), torch.tensor(0.5 * 0.5 * 3 * 3 * 0.25).log())
            held = fixed_entries(bounds, model.slots(), {})["rates"].held
            close(held.exp(), torch.tensor([4.0, 2.0]))


@on_stand_in
def test_every_family_draws_without_the_samplers_that_mps_lacks(gpu):
    for name in BUILT_IN.keys() - CONDITIONAL:
        exact = CASES[name].build(())
        with stand_in().without_float64():
            rows = copy.deepcopy(exact).float().to(gpu).sample(2000)
        assert rows.device == gpu, name
        scores = exact.log_prob(rows.cpu()), exact.log_prob(exact.sample(2000, seed(0)))
        assert (scores[0].mean() - scores[1].mean()).abs() < 0.2 * scores[1].std(), name


@on_stand_in
def test_no_triangular_solve_is_wider_than_cuda_gets_right(gpu):
    start = {"loc": torch.tensor([[0.0, 1], [2, 0]]), "scale_tril": torch.eye(2).repeat(2, 1, 1)}
    model, x = dh.Mixture(td.MultivariateNormal, **start), torch.randn(530_000, 2)
    wanted = model.log_joint(x[-5:])
    with mock.patch("torch.linalg.solve_triangular", wraps=torch.linalg.solve_triangular) as solve:
        close(model.to(gpu).log_joint(x.to(gpu))[-5:], wanted)
    assert 0 < max(call.args[1].shape[-1] for call in solve.call_args_list) <= 524_280


@on_stand_in
def test_the_estimator_needs_no_float64(gpu):
    x = CASES["full"].data(200).numpy()

    def used(device):
        own = GaussianMixture(2, n_init=1, reg_covar=1e-3, random_state=0, device=device).fit(x)
        found = [own.means_, own.precisions_, own.predict_proba(x), own.sample(5)[0]]
        assert own.means_.dtype == own.covariances_.dtype == "float64"
        return [*found, own.partial_fit(x[:50]).partial_fit(x[50:]).means_]

    with stand_in().without_float64():
        found = used(gpu)
    close(found, used("cpu"), atol=0.01, rtol=0.01)
