"""`cdf` and `icdf` of every distribution of one column, against SciPy's."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch import distributions as td

import torchdhem as dh
from tests.support import seed

SHARES = np.array([1e-6, 0.01, 0.3, 0.5, 0.77, 0.999])
W = np.array([0.35, 0.65])


def _gaussian(covariance, shape):
    model = dh.GaussianMixture(2, 1, covariance)
    return model.assign(means=[[-3], [1e3]], covariances=np.reshape([4, 0.01], shape))


NORMALS = stats.norm([-3, 1e3], [2, 0.1])
LAWS = {
    "full": (_gaussian("full", (2, 1, 1)), NORMALS),
    "diag": (_gaussian("diag", (2, 1)), NORMALS),
    "spherical": (_gaussian("spherical", 2), NORMALS),
    "student": (
        dh.StudentMixture(2, 1, "diag").assign(means=[[0], [4]], scales=[[4], [1]], dof=[1.5, 150]),
        stats.t([1.5, 150], [0, 4], [2, 1]),
    ),
    "weibull": (
        dh.WeibullMixture(2).assign(shapes=[0.7, 5], scales=[1, 6]),
        stats.weibull_min([0.7, 5], scale=[1, 6]),
    ),
    "gamma": (
        dh.Mixture(td.Gamma, concentration=[0.8, 30.0], rate=[3.0, 5.0]),
        stats.gamma([0.8, 30], scale=[1 / 3, 1 / 5]),
    ),
    "beta": (
        dh.Mixture(td.Beta, concentration1=[2.0, 9.0], concentration0=[5.0, 1.5]),
        stats.beta([2, 9], [5, 1.5]),
    ),
    "poisson": (dh.PoissonMixture(2).assign(rates=[1.5, 80]), stats.poisson([1.5, 80])),
    "negative-binomial": (
        dh.NegativeBinomialMixture(2).assign(means=[3, 700], dispersions=[2, 1e-3]),
        stats.nbinom([0.5, 1e3], [1 / 7, 1 / 1.7]),
    ),
    "binomial": (
        dh.Mixture(td.Binomial, total_count=12, probs=[0.2, 0.7]),
        stats.binom(12, [0.2, 0.7]),
    ),
    "item": (
        dh.LatentClass(2, [2]).assign(probs=[[[0.8, 0.2]], [[0.1, 0.9]]]),
        stats.bernoulli([0.2, 0.9]),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_probabilities_and_quantiles_are_scipys(name):
    model, components = LAWS[name]
    law = model.assign(weights=W).distribution()

    def cdf(x):
        return components.cdf(np.asarray(x)[..., None]) @ W

    if hasattr(components.dist, "pmf"):
        wanted = np.searchsorted(cdf(np.arange(2000)), SHARES)
    else:
        brackets = [components.ppf(p) for p in SHARES]
        wanted = [
            optimize.brentq(lambda x, p=p: cdf(x) - p, ends.min(), ends.max(), xtol=1e-300)
            for p, ends in zip(SHARES, brackets, strict=True)
        ]
    found = law.icdf(SHARES).detach()
    assert found.shape == (6, *law.event_shape)
    np.testing.assert_allclose(found.flatten(), wanted, rtol=1e-8)
    x = np.concatenate([wanted, [-np.inf, -2.5, 0, 0.5, 4, 13, np.inf]])
    np.testing.assert_allclose(law.cdf(x).detach(), cdf(x), rtol=1e-8, atol=1e-15)
    low, high = components.support()
    assert law.icdf([0, 1]).flatten().tolist() == [np.min(low), np.max(high)]


def test_extra_zeros_are_a_step_at_0():
    law = dh.ZeroInflatedPoisson().assign(zero_prob=0.4, rate=5.0).distribution()
    np.testing.assert_allclose(law.cdf([0, 3]).detach(), 0.4 + 0.6 * stats.poisson(5).cdf([0, 3]))
    assert law.icdf([0.4, 0.7]).tolist() == [0, 5]


@pytest.mark.parametrize("covariance", ["diag", "full"])
def test_a_network_head_has_a_quantile_for_each_row(covariance, device):
    head = dh.MixtureDensity(2, 3, 1, covariance).to(device)
    law = head.distribution(torch.randn(5, 2, generator=seed(0), dtype=torch.float64))
    shares = torch.tensor([[0.05], [0.95]], dtype=torch.float64)
    band = law.icdf(shares)
    assert band.shape == (2, 5, 1) and law.icdf(0.5).shape == law.icdf(band[0] * 0).shape == (5, 1)
    torch.testing.assert_close(law.cdf(band).cpu(), shares.expand(2, 5))
    parts = law.component_distribution
    normal = stats.norm(*(value[..., 0].detach().cpu() for value in (parts.mean, parts.stddev)))
    wanted = (normal.cdf(0.3) * law.mixture_distribution.probs.detach().cpu().numpy()).sum(1)
    np.testing.assert_allclose(law.cdf(0.3).detach().cpu(), wanted, rtol=1e-10)


@pytest.mark.parametrize("name", ["full", "student"])
def test_a_quantile_has_the_gradient_of_its_differences(name):
    model = LAWS[name][0]
    found = torch.autograd.grad(model.distribution().icdf([0, 0.2])[1, 0], [*model.parameters()])
    for raw, gradient in zip(model.parameters(), found, strict=True):
        ends = []
        with torch.no_grad():
            for step in (1e-5, -2e-5, 1e-5):
                raw.view(-1)[0] += step
                ends += [model.distribution().icdf(0.2).item()] if len(ends) < 2 else []
        assert gradient.view(-1)[0].item() == pytest.approx((ends[0] - ends[1]) / 2e-5, abs=1e-6)


def test_several_columns_and_bad_shares_are_refused():
    with pytest.raises(NotImplementedError, match="one column.*marginal"):
        dh.GaussianMixture(2, 2).distribution().cdf([0.0, 0.0])
    with pytest.raises(ValueError, match="from 0 to 1"):
        dh.GaussianMixture(2, 1).distribution().icdf(95)
