import numpy as np
import pytest
import torch

import torchdhem as dh
from tests.support import CASES, Q_MATRIX, assert_same, seed
from torchdhem.constraints import GreaterThan, Ordered


def test_one_class_has_the_observed_shares_of_the_answered():
    nan = np.nan
    model = dh.LatentClass(1, [2, 4])
    result = dh.fit(model, [[0, 0], [1, 3], [1, nan], [nan, 3], [1, 1], [nan, nan]])
    np.testing.assert_allclose(
        model.probs[0].detach(), [[0.25, 0.75, 0, 0], [0.25, 0.25, 0, 0.5]], atol=1e-12
    )
    assert result.n_parameters == 4


def test_unanswered_items_are_summed_out():
    model = CASES["latent-class"].build(())
    whole = model.log_prob([[1, 0, 1, level] for level in range(3)]).logsumexp(0)
    torch.testing.assert_close(model.log_prob([[1, 0, 1, np.nan]])[0], whole)


@pytest.mark.parametrize("name", ["latent-class", "dina"])
def test_the_truth_is_recovered(name):
    truth = CASES[name].build(())
    fresh = (
        dh.DINA(Q_MATRIX)
        if name == "dina"
        else dh.LatentClass(2, [2, 2, 2, 3], [Ordered("weights")])
    )
    assert_same(dh.fit(fresh, CASES[name].data(30_000), init="search").model, truth, 0.02)


def test_ordered_classes_rise_on_every_item():
    probs = torch.tensor(
        [[0.1, 0.2, 0.6, 0.3], [0.5, 0.5, 0.4, 0.5], [0.9, 0.8, 0.9, 0.7]]
    ).double()
    x = (
        dh.LatentClass(3, [2] * 4)
        .assign(probs=torch.stack([1 - probs, probs], -1))
        .sample(2000, seed(0))
    )
    constraint = Ordered("probs", index=(slice(None), slice(None), 1))
    result = dh.fit(dh.LatentClass(3, [2] * 4, [constraint]), x)
    assert (result.model.probs[:, :, 1].diff(dim=0) > 0).all()
    assert result.converged and result.kkt_residual < 1e-3


def test_unused_cells_are_never_constrained():
    model = dh.LatentClass(2, [2, 2, 2, 3], [GreaterThan("probs", 0.25)])
    result = dh.fit(model, CASES["latent-class"].data(), init="quick")
    assert result.feasible and (model.probs[:, :3, 2] == 0).all()
    assert model.probs[model.probs > 0].min().item() == pytest.approx(0.25, abs=1e-6)


def test_dina_by_hand():
    model = dh.DINA([[1, 0], [1, 1]]).assign(
        weights=[0.1, 0.2, 0.3, 0.4], slip=[0.1, 0.2], guess=[0.3, 0.25]
    )
    wanted = [0.1 * 0.3 * 0.75, 0.2 * 0.9 * 0.75, 0.3 * 0.3 * 0.75, 0.4 * 0.9 * 0.2]
    np.testing.assert_allclose(model.log_joint(torch.tensor([[1, 0]])).exp().detach()[0], wanted)


@pytest.mark.parametrize("scheduler", ["em", "adaptive"])
def test_guessing_never_beats_knowing(scheduler):
    x = CASES["dina"].data(500)
    x[:, 2] = 1 - x[:, 2]
    model = dh.fit(dh.DINA(Q_MATRIX), x, scheduler=scheduler).model
    assert (model.guess < 1 - model.slip).all()
    assert (model.guess + model.slip)[2].item() == pytest.approx(1, abs=1e-5)


def test_too_many_skills_are_refused():
    with pytest.raises(ValueError, match="at most 16 skills; got 40"):
        dh.DINA(np.eye(40))
