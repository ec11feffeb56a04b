"""A few narrow components take a precise path of their own, beside the rest."""

from unittest import mock

import numpy as np
import pytest
import torch
from scipy import special

import torchdhem as dh
from tests.support import fit
from torchdhem.models.gaussian.apart import ApartKernel


def problem(d, covariance, width, k=32, n=6000):
    """Rows in float32, and a model two of whose components are so narrow."""
    rng = np.random.default_rng(d)
    means, spreads = 2 * rng.normal(size=(k, d)), np.where(np.arange(k) < 2, width, 1.0)
    labels = np.arange(n) % k
    x = (means[labels] + spreads[labels, None] * rng.normal(size=(n, d))).astype("f")
    shape = np.eye(d) if covariance == "full" else np.ones(d)
    model = dh.GaussianMixture(k, d, covariance, floor=1e-14)
    model.assign(means=means, covariances=np.multiply.outer(spreads**2, shape))
    squares = np.square((x[:, None] - means) / spreads[:, None]).sum(-1)
    return x, model, -squares / 2 - d * np.log(spreads * np.sqrt(2 * np.pi)) - np.log(k)


@pytest.mark.parametrize("width", [1e-2, 1e-5])
@pytest.mark.parametrize(
    ("d", "covariance"), [(8, "diag"), (24, "diag"), (4, "full"), (16, "full")]
)
def test_a_step_is_that_of_numpy(d, covariance, width):
    x, model, log_joint = problem(d, covariance, width, n=20_000)
    z = special.softmax(log_joint, axis=1)
    means = z.T @ x / z.sum(0)[:, None]
    variances = np.einsum("nk,nkd->kd", z, np.square(x[:, None] - means)) / z.sum(0)[:, None]
    with mock.patch.object(
        ApartKernel, "finish", autospec=True, side_effect=ApartKernel.finish
    ) as apart:
        start = fit(model, x, scheduler="em", tol=0, max_steps=0)
        found = fit(model, x, scheduler="em", tol=0, max_steps=1).model.estimates()
    assert apart.called
    assert start.log_likelihood == pytest.approx(special.logsumexp(log_joint, 1).sum(), rel=1e-6)
    spread = (
        found["covariances"].diagonal(0, 1, 2) if covariance == "full" else found["covariances"]
    )
    np.testing.assert_allclose(found["weights"], z.mean(0), rtol=1e-4)
    np.testing.assert_allclose(spread, variances, rtol=2e-3)


def test_scores_are_exact_and_keep_to_the_matrix_product():
    x, model, log_joint = problem(24, "diag", 1e-5)
    x = torch.tensor(x).double()
    np.testing.assert_allclose(
        model.log_prob(x).detach(), special.logsumexp(log_joint, 1), atol=1e-6
    )
    assert model.work_width(x) == 32 + 3 * 24
