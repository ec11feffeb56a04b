"""`log_parameter_prior`, for any model."""

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats

import torchdhem as dh
from torchdhem.constraints import LessThan

COUNTS = np.array([0, 1, 1, 2, 2, 3, 1, 0, 9, 12, 11, 14, 8, 10])
SHAPE, RATE = 6.0, 1.5


class Shrunk(dh.PoissonMixture):
    def log_parameter_prior(self):
        return ((SHAPE - 1) * self.rates.log() - RATE * self.rates).sum()


class Holder(dh.LatentModel):
    def __init__(self):
        super().__init__()
        self.inner = Shrunk(2).assign(rates=[2.0, 7.0])

    def log_joint(self, batch):
        return self.inner.log_joint(batch)


def log_likelihood(weight, rates):
    joint = np.log([weight, 1 - weight]) + stats.poisson.logpmf(COUNTS[:, None], rates)
    return special.logsumexp(joint, axis=1).sum()


def mode(most=50.0):
    def cost(p):
        return -log_likelihood(p[0], p[1:]) - stats.gamma.logpdf(p[1:], SHAPE, 0, 1 / RATE).sum()

    bounds = [(0.01, 0.99), (0.1, most), (0.1, most)]
    return optimize.minimize(cost, [0.5, 2, 7], bounds=bounds, tol=1e-13).x


@pytest.mark.parametrize("most", [None, 8.0])
def test_a_fit_finds_the_mode_and_reports_the_plain_likelihood(most):
    model = Shrunk(2, [LessThan("rates", most)] if most else []).assign(rates=[2.0, 7.0])
    result, (weight, *rates) = dh.fit(model, COUNTS), mode(most or 50.0)
    assert result.converged
    assert model.rates.tolist() == pytest.approx(rates, abs=1e-3)
    assert result.log_likelihood == pytest.approx(log_likelihood(weight, rates), abs=1e-3)


def test_the_prior_of_a_model_inside_another_counts():
    model = Holder()
    dh.fit(model, COUNTS, scheduler="em")
    assert model.inner.rates.tolist() == pytest.approx(mode()[1:], abs=1e-3)


def test_the_loss_shares_the_prior_among_all_rows():
    model, plain = (kind(2).assign(rates=[2.0, 7.0]) for kind in (Shrunk, dh.PoissonMixture))
    prior = 5 * np.log(14) - 1.5 * 9
    for n_total, n in (None, len(COUNTS)), (100, 100):
        gap = plain.loss(COUNTS) - model.loss(COUNTS, n_total=n_total)
        assert gap.item() == pytest.approx(prior / n)
    weight, *rates = mode()
    model.assign(weights=[weight, 1 - weight], rates=rates).loss(COUNTS).backward()
    assert model.raw_rates.grad.abs().max() < 1e-5


def test_a_prior_must_be_a_scalar():
    class Unsummed(dh.PoissonMixture):
        def log_parameter_prior(self):
            return -torch.square(self.rates)

    with pytest.raises(ValueError, match=r"scalar tensor; got shape \(2,\)"):
        dh.fit(Unsummed(2), COUNTS)


def test_standard_errors_come_from_the_log_posterior():
    class Shrunk(dh.PoissonMixture):
        def log_parameter_prior(self):
            return (6 * self.rates.log() - 4 * self.rates).sum()

    counts = [0, 3, 1, 4]
    model = dh.fit(Shrunk(1), counts).model
    events, exposure = sum(counts) + 6, len(counts) + 4
    assert dh.standard_errors(model, counts)["rates"].item() == pytest.approx(
        events**0.5 / exposure, rel=1e-4
    )


@pytest.mark.parametrize("n_total", [0, -1])
def test_the_conjugate_loss_refuses_a_bad_count_of_rows(n_total):
    with pytest.raises(ValueError, match="n_total"):
        dh.GaussianMixture(2, 1, prior="conjugate").loss([1.0, 2.0, 4.0], n_total=n_total)


@pytest.mark.parametrize("covariance", ["full", "tied", "VVV"])
@pytest.mark.parametrize("rows", [6, 9, 40])
def test_the_conjugate_prior_of_rows_that_do_not_span_the_columns(covariance, rows):
    x = np.random.default_rng(0).normal(size=(rows, 9)) * np.logspace(-3, 3, 9)
    x[:, 8] = x[:, 8] if rows < 10 else x[:, 6] + x[:, 7]
    scatter = rows * np.cov(x.T, ddof=0)
    wanted = (np.diag(x.var(0, ddof=1)) + scatter) / (rows + 2 * 9 + 4)
    result = dh.fit(dh.GaussianMixture(1, 9, covariance, prior="conjugate"), x)
    assert result.converged and not result.safeguards
    np.testing.assert_allclose(result.model.covariances.detach().view(9, 9), wanted, 1e-6)
    result.model.loss(x).backward()
    assert result.model.raw_covariances.grad.diagonal(dim1=-2, dim2=-1).abs().max() < 1e-6
