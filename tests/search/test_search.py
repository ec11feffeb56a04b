import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import torchdhem as dh
from tests.support import Normals, blobs, fit, seed
from torchdhem.constraints import Fixed, GreaterThan, Ordered


def _best_known(truth, x):
    return dh.fit(truth, x, init="current").log_likelihood


@pytest.mark.parametrize("random_state", range(3))
def test_parallel_cigars_which_k_means_cuts_across(random_state):
    rng = np.random.default_rng(random_state)
    labels = rng.integers(4, size=400)
    x = np.c_[rng.normal(0, 20, 400), rng.normal(labels, 0.1), rng.normal(size=400)]
    x = x @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    model = dh.fit(dh.GaussianMixture(4, 3), x, seed=random_state).model
    assert adjusted_rand_score(labels, model.predict(x)) > 0.98


def test_many_clusters_of_unequal_size():
    grid = torch.cartesian_prod(torch.arange(5.0), torch.arange(5.0)) * 6
    weights = torch.linspace(1, 12, 25, dtype=torch.float64)
    truth = dh.GaussianMixture(25, 2, "spherical").assign(
        means=grid, weights=weights / weights.sum()
    )
    x = truth.sample(3000, seed(0))
    result = dh.fit(dh.GaussianMixture(25, 2, "spherical"), x)
    assert result.log_likelihood > _best_known(truth, x) - 0.01


def test_a_tiny_cluster_among_many_rows_is_not_missed():
    x = np.r_[blobs(400_000, k=2, gap=5.0)[0], blobs(25, k=1)[0] * 0.5 + [14, 9]].astype("f")
    result = dh.fit(dh.GaussianMixture(3, 2), x)
    assert result.model.weights.min().item() * len(x) == pytest.approx(25, abs=0.1)
    assert result.log_likelihood == pytest.approx(
        result.model.log_prob(x).double().sum().item(), 1e-6
    )


def test_a_spike_on_repeated_rows_loses_to_a_regular_fit():
    x = np.r_[blobs(100, k=2, gap=1.5)[0], [[3.0, 3.0]] * 3]
    spike = fit(
        dh.GaussianMixture(2, 2).assign(
            means=[[1, -1], [3, 3]], covariances=[np.eye(2), 0.01 * np.eye(2)]
        ),
        x,
    )
    result = dh.fit(dh.GaussianMixture(2, 2), x)
    assert spike.safeguards and not result.safeguards
    assert result.log_likelihood < spike.log_likelihood


@pytest.mark.parametrize(
    "constraints",
    [
        [Ordered("means", index=(slice(None), 1))],
        [GreaterThan("means", 26, index=(2, 0)), GreaterThan("means", -4, index=(0, 1))],
    ],
    ids=str,
)
def test_constraints_that_only_name_the_components_cost_nothing(constraints):
    x = blobs(500, k=6, gap=6.0)[0]
    free, named = (dh.fit(dh.GaussianMixture(6, 2, constraints=c), x) for c in ([], constraints))
    assert named.log_likelihood == pytest.approx(free.log_likelihood, abs=1e-5)
    assert named.feasible and not named.active_constraints


def test_a_fixed_mean_takes_the_cluster_that_suits_it():
    x, labels = blobs(k=3, gap=6.0)
    model = dh.GaussianMixture(3, 2, constraints=[Fixed("means", [12.0, -12.0], index=1)])
    dh.fit(model, x)
    assert (
        model.means[1].tolist() == [12, -12]
        and ((model.predict(x) == 1).numpy() == (labels == 2)).all()
    )


def test_a_custom_model_can_be_searched():
    x = blobs(d=1, gap=8.0)[0][:, 0]
    found = dh.fit(Normals(means=(50.0, 50.0, 50.0)), x, init="search")
    assert found.log_likelihood == pytest.approx(
        dh.fit(dh.GaussianMixture(3, 1), x).log_likelihood, abs=1e-4
    )


PLATEAUS = {
    "equal": {"means": [[0.0], [0.0]]},
    "nearly equal": {"means": [[1.999], [2.001]], "covariances": [[[5.0]], [[5.0]]]},
    "a little apart": {"means": [[1.9], [2.1]], "covariances": [[[5.0]], [[5.0]]]},
    "empty": {"means": [[2.0], [900.0]]},
}


@pytest.mark.parametrize("start", PLATEAUS.values(), ids=PLATEAUS)
def test_a_plateau_is_left_or_else_not_called_converged(start):
    x = blobs(d=1, k=2)[0]
    x = np.r_[x, 4 - x]
    best = dh.fit(dh.GaussianMixture(2, 1), x).log_likelihood
    result = dh.fit(dh.GaussianMixture(2, 1).assign(**start), x)
    assert result.log_likelihood == pytest.approx(best, abs=1e-4)
    textbook = fit(
        dh.GaussianMixture(2, 1).assign(**start), x, scheduler="em", tol=1e-6, max_steps=500
    )
    assert textbook.converged == (textbook.log_likelihood > best - 0.01)


def test_a_few_heavy_rows_among_many_are_not_missed():
    rng = np.random.default_rng(0)
    means = np.array([[0, 0], [6, 0], [3, 9]])
    x = rng.normal(size=(40_012, 2)) + means.repeat([20_000, 20_000, 12], axis=0)
    weight = np.r_[np.ones(40_000), np.full(12, 3000)]
    found, wanted = (
        dh.fit(model, x, sample_weight=weight).log_likelihood
        for model in (dh.GaussianMixture(3, 2), dh.GaussianMixture(3, 2).assign(means=means))
    )
    assert found > wanted - 0.1
