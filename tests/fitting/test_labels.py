"""`labels` and `transform`."""

import copy

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdhem as dh
from tests.stand_in import on_stand_in, stand_in
from tests.support import (
    CASES,
    METHODS,
    Normals,
    assert_same,
    blobs,
    every_case,
    fit,
    maximum,
    seed,
)
from torchdhem.constraints import Ordered
from torchdhem.data import survey


def partly(labels, every):
    return torch.as_tensor(labels).masked_fill(torch.arange(len(labels)) % every != 0, -1)


def labelled_likelihood(model, data, label):
    """log p(x, z) is log p(x) + log p(z | x), and scoring knows nothing of labels."""
    known = model.posterior(data)[label >= 0].gather(1, label[label >= 0, None])
    return (model.log_prob(data).double().sum() + known.double().log().sum()).item()


def counts():
    z = (torch.arange(90) % 3 == 0).long()
    return torch.poisson(6.0 - 4 * z.double(), seed(0)), partly(z, 4)


def scipys_maximum(y, label, weight=1.0, slack=None):
    allowed = ((label[:, None] == torch.arange(2)) | (label[:, None] < 0)).numpy()

    def log_likelihood(v):
        joint = stats.poisson.pmf(y[:, None], v[1:]) * [v[0], 1 - v[0]]
        return (weight * np.log((joint * allowed).sum(1))).sum()

    return maximum(log_likelihood, [0.6, 5.0, 3.0], slack)[0]


@every_case
def test_a_labelled_row_contributes_its_log_joint(case):
    model, data = case.build([case.constraint()]), case.data(100)
    label = partly(torch.multinomial(model.posterior(data), 1, generator=seed(0))[:, 0], 3)
    before = labelled_likelihood(model, data, label)
    result = fit(
        model, data, labels=label, scheduler=dh.AdaptiveHomotopy(1.0, xi_init=1e-8), max_steps=3
    )
    assert before < result.log_likelihood == pytest.approx(labelled_likelihood(model, data, label))


@pytest.mark.parametrize("scheduler", ["auto", *METHODS])
def test_every_scheduler_reaches_scipys_maximum(scheduler):
    (y, label), weight = counts(), np.arange(90) % 5
    model = dh.PoissonMixture(2)
    result = dh.fit(model, y, labels=label, sample_weight=weight, scheduler=scheduler)
    assert result.log_likelihood == pytest.approx(scipys_maximum(y, label, weight), abs=1e-5)


def test_a_constraint_renames_only_components_that_no_label_names():
    y, label = counts()
    result = dh.fit(dh.PoissonMixture(2, [Ordered("rates", 0.5)]), y, labels=label)
    best = scipys_maximum(y, label, slack=lambda v: v[2] - v[1] - 0.5)
    assert result.active_constraints and result.log_likelihood >= best - 1e-4
    y = torch.poisson(torch.tensor([2.0, 20.0, 60.0]).repeat(20), seed(0))
    model = dh.PoissonMixture(3, [Ordered("rates", index=[2, 1])])
    dh.initialize(model, y, labels=torch.tensor([-1, 0, -1]).repeat(20))
    assert model.predict([2, 20, 60]).tolist() == [2, 0, 1]


@pytest.mark.parametrize("init", ["quick", "auto"])
@pytest.mark.parametrize("names", [[2, 0, 1], [1, 2, 0]])
def test_one_label_each_for_two_clusters_names_all_three(init, names):
    x, z = blobs(150, gap=8.0)
    z, label = np.array(names)[z], np.full(150, -1)
    for k in (0, 2):
        label[np.argmax(z == k)] = k
    model = dh.fit(dh.GaussianMixture(3, 2), x, labels=label, init=init, tol=1e-4).model
    assert (model.predict(x).numpy() == z).all()


@pytest.mark.parametrize("reserve", [2**16, 4096])
def test_a_few_labels_reach_the_samples_of_large_data(reserve, monkeypatch):
    monkeypatch.setattr(survey, "RESERVE_ROWS", reserve)
    x, z = blobs(32768, 4, 4, gap=6.0)
    x, label = torch.tensor(x).float(), torch.full((len(z),), -1)
    label[[np.argmax(z == k) for k in range(4)]] = torch.arange(4)
    result = dh.fit(dh.GaussianMixture(4, 4, "diag"), x, labels=label)
    assert (result.model.predict(x).numpy() == z).mean() > 0.99
    label = partly((z + 1) % 4, 50).where(torch.arange(len(z)) < 999, -1)  # which are all wrong
    result = fit(result.model, x, labels=label, scheduler="em", max_steps=1)
    expected = result.model.log_joint(x.double())
    expected = expected.logsumexp(1).where(label < 0, expected[torch.arange(len(z)), label])
    assert result.log_likelihood == pytest.approx(expected.sum().item(), rel=1e-5)


def test_a_field_of_a_loader_or_of_validation_is_the_same_as_the_keyword():
    y, label = counts()
    loader = DataLoader([{"x": a, "label": b} for a, b in zip(y, label, strict=True)], 32, True)
    result = dh.fit(dh.PoissonMixture(2), loader, validation={"x": y, "label": label}, init="quick")
    assert result.log_likelihood == pytest.approx(scipys_maximum(y, label))
    assert result.validation_log_likelihood == pytest.approx(result.log_likelihood)


def test_a_custom_models_own_field_is_left_alone():
    class Shifted(Normals):
        def log_joint(self, batch):
            return super().log_joint(batch["x"] + batch["label"])

    x, label = CASES["custom"].data(40), partly(torch.arange(40) % 2, 3)
    data, still = {"x": x, "label": label}, {"scheduler": "em", "max_steps": 0}
    own = fit(Shifted(), data, **still).log_likelihood
    assert own == pytest.approx(Normals().log_prob(x + label).sum().item())
    named = fit(Normals(), data, labels="label", validation=x, **still)
    assert named.log_likelihood == pytest.approx(labelled_likelihood(Normals(), x, label))
    assert named.validation_log_likelihood == pytest.approx(Normals().log_prob(x).sum().item())


def test_a_checkpoint_belongs_to_its_labels(tmp_path):
    (y, label), options = counts(), {"checkpoint": tmp_path / "fit", "init": "quick"}
    fit(dh.PoissonMixture(2), y, labels=label, max_steps=2, **options)
    with pytest.raises(ValueError, match="other data"):
        dh.fit(dh.PoissonMixture(2), y, labels=label.roll(1), **options)
    result = dh.fit(dh.PoissonMixture(2), y, labels=label, **options)
    assert result.log_likelihood == pytest.approx(scipys_maximum(y, label))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([0, 1, 4], {"labels": [0, 1]}, "expected 3 labels; got 2"),
        ([0, 1, 4], {"labels": [0, 2, 1]}, "from 0 to 1, or -1 where unknown; got 2 at row 1"),
        ([0, 1, 4], {"labels": [0, 0.5, 1]}, "got 0.5 at row 1"),
        ([0, 1, 4], {"labels": [0, 1, 0]}, "possible for their rows; got 0 at row 2"),
        ([0, 1, 4], {"labels": "label"}, "needs a dict with that field"),
        ([torch.ones(2)], {"labels": [1, 1]}, "cannot be an array with a loader"),
        ([{"x": [0, 1], "label": [0, 1]}, {"x": [2]}], {}, "in every batch"),
        (iter([torch.ones(2)]), {"transform": abs}, "a generator gives only one"),
        ([torch.ones(2)], {"transform": abs, "sample_weight": [1, 1]}, "keyword with a loader"),
        ([0, 1, 4], {"transform": abs, "labels": [0]}, "expected 3 labels; got 1"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(data, options, message):
    model = dh.ZeroInflatedPoisson()
    with pytest.raises(ValueError, match=message):
        dh.fit(model, data, **options)
    assert_same(model, dh.ZeroInflatedPoisson(), 0)


def test_an_impossible_label_is_named_without_a_closed_form():
    data = {"y": [0, 2, 0, 1], "x": [0.1, 0.2, 0.3, 0.4]}
    with pytest.raises(ValueError, match="row 1 a log-likelihood of -inf under its label"):
        dh.fit(dh.ZeroInflatedPoissonRegression(1), data, labels=[0, 0, 1, 1], init="current")


def test_an_encoder_runs_once_in_evaluation_mode_and_is_left_as_it_was():
    encoder = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Dropout(0.5))
    nn.init.eye_(encoder[0].weight)
    (x, z), before, seen = blobs(200), copy.deepcopy(encoder).eval(), []
    x, options = torch.tensor(x).float(), {"init": "quick", "tol": 1e-8}

    def encode(batch):
        seen.append(encoder(batch[0]))
        return {"x": seen[-1], "label": batch[1]}

    loader = DataLoader(TensorDataset(x, partly(z, 9)), 64, shuffle=True)
    result = dh.fit(dh.GaussianMixture(3, 2), loader, transform=encode, **options)
    stored = dh.fit(dh.GaussianMixture(3, 2), before(x), labels=partly(z, 9), **options)
    assert result.log_likelihood == pytest.approx(stored.log_likelihood, abs=1e-2)
    assert sum(map(len, seen)) == 200 and not any(rows.requires_grad for rows in seen)
    assert all(module.training for module in encoder.modules())
    assert_same(dict(encoder.state_dict()), dict(before.state_dict()), 0)


def test_an_array_is_transformed_in_batches_of_its_own_dtype():
    (y, label), weight, sizes = counts(), np.arange(90) % 5, []

    def look_up(tokens):
        sizes.append(len(tokens))
        return y.index_select(0, tokens)

    options = {"labels": label, "sample_weight": weight, "transform": look_up}
    result = dh.fit(dh.PoissonMixture(2), np.arange(90), chunk_size=40, **options)
    assert result.log_likelihood == pytest.approx(scipys_maximum(y, label, weight), abs=1e-5)
    assert sizes == [40, 40, 10]
    rates = dh.initialize(dh.PoissonMixture(2), np.arange(90), **options).rates
    assert rates[0] > 4 > rates[1]


def test_beyond_the_reserve_passes_are_few_and_may_round_but_not_differ(monkeypatch):
    monkeypatch.setattr(survey, "RESERVE_ROWS", 4096)
    x, seen = torch.tensor(blobs(30000, 4)[0]).float(), []

    def fitted(error):
        def encode(rows):
            seen.append(len(rows))
            return rows * (1 + error * torch.randn_like(rows))

        return dh.fit(dh.GaussianMixture(3, 4), x, transform=encode)

    stored = dh.fit(dh.GaussianMixture(3, 4), x).log_likelihood
    assert fitted(1e-3).log_likelihood == pytest.approx(stored, rel=1e-3)
    assert 2 <= sum(seen) / len(x) <= 8
    with pytest.raises(ValueError, match="differ from pass to pass"):
        fitted(0.3)


@on_stand_in
def test_on_a_device_without_float64(gpu):
    for name in ("full", "poisson", "weibull"):
        case = CASES[name]
        data, options = case.data(100).float(), {"init": "quick", "scheduler": "em", "tol": 1e-5}
        label = partly(1 - case.build(()).predict(data), 3)
        expected = fit(case.build(()), data, labels=label, **options).log_likelihood
        with stand_in().without_float64():
            model, options["transform"] = case.build(()).float().to(gpu), lambda b: b.to(gpu)
            result = fit(model, data, labels=label, **options)
        assert result.log_likelihood == pytest.approx(expected, abs=0.02)
