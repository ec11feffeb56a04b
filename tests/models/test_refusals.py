"""Models that are too large to hold, and values that a `Mixture` cannot take."""

import numpy as np
import pytest
import torch
from torch.distributions import Beta, Dirichlet, Exponential, Gamma, HalfNormal

import torchdhem as dh
from torchdhem.constraints import Fixed


class Subclass(dh.GaussianMixture):
    def __init__(self, k):
        super().__init__(k, n_features=10**4, covariance="diag")


@pytest.mark.parametrize(
    "build",
    [
        lambda: dh.GaussianMixture(10**5, 10**4),
        lambda: dh.GaussianMixture(2, 10**7, "tied"),
        lambda: Subclass(10**7),
        lambda: dh.PoissonMixture(10**12),
        lambda: dh.WeibullMixture(n_components=np.int64(10**12)),
        lambda: dh.ZeroInflatedPoissonRegression(2, 10**13),
        lambda: dh.LatentClass(2, np.array([2, 10**13])),
        lambda: dh.GaussianMixture(10**5, 10**4, "EII"),
        lambda: dh.StudentMixture(10**5, 10**4),
        lambda: dh.FactorMixture(10**5, 10**4, 10**3),
        lambda: dh.RegressionMixture(10**3, 1, n_gate_features=10**10),
        lambda: dh.MixtureDensity(10**6, 10**3, 10**3),
    ],
)
def test_a_model_too_large_to_hold_is_refused(build):
    with pytest.raises(ValueError, match="too large.*the limits are 2,147,483,648"):
        build()


def test_the_limit_counts_only_what_the_covariances_need():
    assert dh.GaussianMixture(2, 10**5, "diag").covariances.shape == (2, 10**5)


FLAT = {"concentration1": [1.0, 1.0], "concentration0": [1.0, 1.0]}
WAITS = {"concentration": [1.0, 1.0], "rate": [1.0, 2.0]}


@pytest.mark.parametrize(
    ("family", "start", "data", "message"),
    [
        (Beta, FLAT, [0.5, 0.2, 1], "edge.*got 1 at row 2"),
        (Beta, FLAT, [0.5, 0, 0.2], "edge.*got 0 at row 1"),
        (Beta, FLAT, [0.5, 1.5], "support of Beta; got 1.5 at row 1"),
        (Gamma, WAITS, [3, 0], "edge.*got 0 at row 1"),
        (Dirichlet, {"concentration": torch.ones(2, 2)}, [[0.5, 0.5], [1, 0]], "row 1, column 1"),
    ],
)
def test_a_value_on_an_edge_without_a_density_is_refused(family, start, data, message):
    with pytest.raises(ValueError, match=message):
        dh.fit(dh.Mixture(family, **start), data)


def test_an_edge_with_a_density_is_data_like_any_other():
    models = [
        dh.Mixture(Exponential, rate=[1.0, 2.0]),
        dh.Mixture(HalfNormal, scale=[1.0, 2.0]),
        dh.Mixture(Gamma, [Fixed("concentration")], **WAITS),
    ]
    assert all(model.log_prob([0.0, 1.0]).isfinite().all() for model in models)
