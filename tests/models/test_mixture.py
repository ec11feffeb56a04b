import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as td

import torchdhem as dh
from tests.support import blobs, maximum, seed

FAMILIES = {
    "Gamma": (
        {"concentration": [2.0, 30.0], "rate": [2.0, 4.0]},
        lambda x, a, b: stats.gamma.logpdf(x, a, scale=1 / b),
    ),
    "Beta": ({"concentration1": [2.0, 12.0], "concentration0": [9.0, 3.0]}, stats.beta.logpdf),
    "StudentT": ({"df": [3.0, 4.0], "loc": [-4.0, 4.0], "scale": [1.0, 1.5]}, stats.t.logpdf),
    "VonMises": (
        {"loc": [-1.5, 1.0], "concentration": [4.0, 8.0]},
        lambda x, m, k: stats.vonmises.logpdf(x, k, m),
    ),
    "NegativeBinomial": (
        {"total_count": [3.0, 20.0], "probs": [0.5, 0.7]},
        lambda x, n, p: stats.nbinom.logpmf(x, n, 1 - p),
    ),
    "Dirichlet": (
        {"concentration": [[8.0, 2, 2], [2, 3, 9]]},
        lambda x, a: np.stack(
            [stats.dirichlet.logpdf(x[:, 0].T, row) for row in a.reshape(2, 3)], 1
        ),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_reaches_the_direct_maximum(name):
    start, log_density = FAMILIES[name]
    model = dh.Mixture(getattr(td, name), **start)
    x = model.sample(600, seed(0)).numpy()

    def mean_log_likelihood(v):
        rows = log_density(x[:, None], *np.split(v[1:], len(start)))
        return special.logsumexp(rows + np.log([v[0], 1 - v[0]]), 1).mean()

    wanted = 600 * maximum(mean_log_likelihood, np.r_[0.5, np.ravel(list(start.values()))])[0]
    result = dh.fit(model, x)
    assert result.converged and result.log_likelihood == pytest.approx(wanted, abs=2e-3)
    assert list(model.estimates()) == ["weights", *start]


@pytest.mark.parametrize("argument", ["covariance_matrix", "scale_tril", "precision_matrix"])
def test_a_matrix_argument_reaches_the_gaussian_maximum(argument):
    x = blobs(k=2)[0]
    model = dh.Mixture(
        td.MultivariateNormal, loc=[[0.0, 0], [3, -3]], **{argument: torch.eye(2).repeat(2, 1, 1)}
    )
    result, wanted = dh.fit(model, x), dh.fit(dh.GaussianMixture(2, 2), x)
    assert result.bic == pytest.approx(wanted.bic, abs=1e-3)


def test_integer_arguments_are_constants_and_a_search_replaces_a_bad_start():
    x = dh.Mixture(td.Binomial, total_count=20, probs=[0.1, 0.5, 0.9]).sample(900, seed(0))
    model = dh.Mixture(td.Binomial, total_count=20, probs=[0.5] * 3)
    dh.fit(model, x, init="search")
    np.testing.assert_allclose(model.probs.sort()[0].detach(), [0.1, 0.5, 0.9], atol=0.02)
    assert "total_count" not in model.estimates()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dh.Mixture(td.Gamma, shape=[1.0], rate=[1.0]), "concentration"),
        (lambda: dh.Mixture(td.Gamma, concentration=[1.0, -1], rate=[1.0, 1]), "domain"),
        (lambda: dh.Mixture(td.Gamma, concentration=1.0, rate=1.0), "K components"),
        (lambda: dh.Mixture(td.Uniform, low=[0.0], high=[1.0]), "support moves"),
        (lambda: dh.fit(dh.Mixture(td.Exponential, rate=[1.0, 2]), [1, 2, -3]), "-3 at row 2"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_logits_count_as_many_parameters_as_probabilities():
    x = torch.randint(3, (50, 4), generator=seed(0))
    start = torch.rand(2, 4, 3, generator=seed(1)).softmax(-1)
    for given in ({"probs": start}, {"logits": start.log()}):
        result = dh.fit(dh.Mixture(td.Categorical, **given), x, tol=0, max_steps=1)
        assert result.n_parameters == 1 + 2 * 4 * 2
