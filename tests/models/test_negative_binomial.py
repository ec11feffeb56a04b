import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import special, stats

import torchdhem as dh
from tests.support import CASES, assert_score_is_the_gradient, fit, maximum, seed
from torchdhem.constraints import Fixed, GreaterThan, LessThan, Ordered
from torchdhem.models.negative_binomial.histogram import histogram, occupied, shared_out

CASE = CASES["negative-binomial"]


def log_likelihood(y, weights, means, dispersions):
    law = stats.nbinom(1 / dispersions, 1 / (1 + dispersions * means))
    return special.logsumexp(law.logpmf(y[:, None]) + np.log(weights), axis=1)


@pytest.mark.parametrize("dispersion", [30.0, 0.5, 0.021, 0.019, 1e-4])
def test_probabilities_are_scipys(dispersion):
    y, values = np.array([0, 1, 5, 64, 900.0]), ([0.3, 0.7], [2.0, 400.0], [dispersion] * 2)
    model = dh.NegativeBinomialMixture(2)
    model.assign(**dict(zip(model.estimates(), values, strict=True)))
    wanted = log_likelihood(y, *map(np.array, values))
    np.testing.assert_allclose(model.log_prob(y).detach(), wanted, rtol=1e-9)
    np.testing.assert_allclose(
        model.distribution().log_prob(torch.tensor(y)).detach(), wanted, 1e-9
    )


def test_the_limit_is_the_poisson():
    y, model = np.arange(30.0), dh.NegativeBinomialMixture(1)
    found = model.assign(means=[6.0], dispersions=[1e-15]).log_prob(y).detach()
    np.testing.assert_allclose(found, stats.poisson(6).logpmf(y), atol=1e-11)


def test_the_histogram_sums_smooth_functions_as_the_rows_do():
    y = (30 * torch.rand(500, generator=seed(0), dtype=torch.float64)).exp().floor()
    bins, table = occupied(histogram(*shared_out(y), torch.eye(500, dtype=torch.float64)))
    for smooth in (lambda y: y, lambda y: torch.lgamma(y + 0.3), lambda y: (1 + y).log()):
        torch.testing.assert_close(table @ smooth(bins), smooth(y), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(("mean", "dispersion"), [(0.3, 8.0), (5.0, 0.4), (3e3, 2.0), (1e7, 1e-3)])
def test_one_component_is_the_fit_of_statsmodels(mean, dispersion):
    y = np.random.default_rng(0).negative_binomial(1 / dispersion, 1 / (1 + dispersion * mean), 400)
    result = dh.fit(dh.NegativeBinomialMixture(1), y)
    peer = sm.NegativeBinomial(y, np.ones((400, 1)))
    wanted = peer.fit([np.log(y.mean()), dispersion], "nm", 2000, disp=0, xtol=1e-9, ftol=1e-12)
    assert result.converged and result.log_likelihood == pytest.approx(wanted.llf, abs=1e-3)
    assert result.model.means.item() == pytest.approx(y.mean(), rel=1e-10)
    assert result.model.dispersions.item() == pytest.approx(wanted.params[1], rel=2e-3)
    if mean < 1e4:  # past which its Hessian is rounding error
        errors = dh.standard_errors(result.model, y)
        assert errors["dispersions"].item() == pytest.approx(wanted.bse[1], rel=1e-3)


@pytest.mark.parametrize("cap", [None, 0.05])
def test_a_mixture_reaches_a_direct_maximisation(cap):
    y = CASE.data(500).numpy()

    def total(v):
        return log_likelihood(y, special.softmax([0, v[0]]), np.exp(v[1:3]), np.exp(v[3:])).sum()

    slack = cap and (lambda v: np.log(cap) - v[3:])
    wanted, _ = maximum(total, np.log([1.5, 3, 70, 0.04, 0.04]), slack)
    result = dh.fit(dh.NegativeBinomialMixture(2, [LessThan("dispersions", cap)] if cap else []), y)
    assert result.converged and result.log_likelihood == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize("mean", [1.5, 4.6, 9.0])
def test_one_step_takes_the_dispersion_about_a_fixed_mean(mean):
    y = np.random.default_rng(0).poisson(3.5, 300)
    model = dh.NegativeBinomialMixture(1, [Fixed("means", mean)])
    found = fit(model, y, scheduler="em", init="current", max_steps=1).log_likelihood
    wanted, _ = maximum(lambda v: log_likelihood(y, 1, mean, np.exp(v)).sum(), [-1.0])
    assert found == pytest.approx(wanted, abs=1e-6)


def test_an_order_and_bounds_together_reach_a_direct_maximisation():
    y = CASE.data(500).numpy()

    def total(v):
        return log_likelihood(y, special.softmax([0, v[0]]), np.exp(v[1:3]), np.exp(v[3:])).sum()

    def slack(v):
        return np.r_[np.diff(np.exp(v[1:3])) - 90, v[3:] - np.log(0.3)]

    wanted, _ = maximum(total, np.log([1.5, 3, 100, 0.4, 0.4]), slack)
    constraints = [Ordered("means", gap=90), GreaterThan("dispersions", 0.3)]
    result = dh.fit(dh.NegativeBinomialMixture(2, constraints), y, init="quick")
    assert result.converged and result.log_likelihood == pytest.approx(wanted, abs=1e-4)
    assert len(result.active_constraints) == 2


def test_fixed_dispersions_of_1_give_geometric_components():
    y = np.array([0, 0, 1, 3, 9, 2.0])
    result = dh.fit(dh.NegativeBinomialMixture(1, [Fixed("dispersions", 1.0)]), y)
    assert result.log_likelihood == pytest.approx(stats.geom(1 / 3.5, -1).logpmf(y).sum())


@pytest.mark.parametrize(
    "y",
    [
        np.random.default_rng(0).binomial(10, 0.5, 300),
        np.random.default_rng(0).binomial(2 * 10**7, 0.5, 300),
        np.full(50, 7),
        np.zeros(50),
    ],
    ids=["small", "near 1e7", "constant", "zeros"],
)
@pytest.mark.parametrize("k", [1, 2])
def test_counts_that_are_not_overdispersed_get_the_poisson_and_a_warning(y, k):
    with pytest.warns(dh.FitWarning) as caught:
        result = dh.fit(dh.NegativeBinomialMixture(k), y, init="quick")
    assert any("not overdispersed" in str(warning.message) for warning in caught)
    assert all(value.isfinite().all() for value in result.model.estimates().values())
    wanted = stats.poisson(y.mean()).logpmf(y).sum()
    assert result.log_likelihood == pytest.approx(wanted, abs=1e-3)


def test_a_few_huge_counts_fit():
    y = torch.cat([CASE.data(), torch.tensor([1e9, 4e12])])
    result = fit(dh.NegativeBinomialMixture(3), y, init="quick")
    assert result.converged and result.model.log_prob(y).isfinite().all()


def test_the_score_is_the_gradient():
    model = CASE.build(()).assign(means=[4.0, 60.0], dispersions=[0.4, 0.09])
    assert_score_is_the_gradient(model, CASE.data())


@pytest.mark.parametrize("bad", [-1, 0.5, 1e16])
def test_what_is_no_count_is_refused(bad):
    with pytest.raises(ValueError, match="counts must be .* at row 2"):
        dh.fit(dh.NegativeBinomialMixture(1), [1, 2, bad])
