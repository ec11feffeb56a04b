"""A pass on the host that sums only the pairs of a component and a row that matter."""

from unittest import mock

import numpy as np
import pytest
import torch
from scipy import special

import torchdhem as dh
from tests.support import fit
from torchdhem.models.pairs import Pairs

K, D = 80, 14


def problem(covariance, narrow=0, seed=0):
    """Neighbours overlap. No row is near the last component, which exact EM would still move."""
    rng = np.random.default_rng(seed)
    means = np.repeat(3 * rng.normal(size=(K // 2, D)), 2, axis=0) + 0.5 * rng.normal(size=(K, D))
    spreads = np.where(np.arange(K) < narrow, 1e-3, 1.0)
    labels = rng.integers(K - 1, size=12_000)
    x = (means[labels] + spreads[labels, None] * rng.normal(size=(len(labels), D))).astype("f")
    means[-1] = means[-2] + 2
    variances = {"tied": np.eye(D), "spherical": spreads**2, "diag": np.outer(spreads**2, [1] * D)}
    model = dh.GaussianMixture(K, D, covariance, floor=1e-12)
    model.assign(means=means, covariances=variances[covariance])
    squares = np.square((x[:, None] - means) / spreads[:, None]).sum(-1)
    return x, model, -squares / 2 - D * np.log(spreads * np.sqrt(2 * np.pi)) - np.log(K)


@pytest.mark.parametrize("r", [1.0, 0.8])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("covariance", "narrow"), [("diag", 0), ("diag", 3), ("spherical", 0), ("tied", 0)]
)
def test_a_step_is_that_of_numpy(covariance, narrow, weighted, r):
    x, model, log_joint = problem(covariance, narrow)
    weight = np.random.default_rng(1).integers(0, 4, len(x)) if weighted else np.ones(len(x))
    z = special.softmax(r * log_joint, axis=1) * weight[:, None]
    counts = z.sum(0)
    means = z.T @ x / counts[:, None]
    variances = np.einsum("nk,nkd->kd", z, np.square(x[:, None] - means)) / counts[:, None]
    options = {"sample_weight": weight if weighted else None, "tol": 0}
    with mock.patch.object(Pairs, "times", autospec=True, side_effect=Pairs.times) as used:
        start = fit(model, x, scheduler="em", max_steps=0, **options)
        path = dh.FixedHomotopy(r, r_end=r, xi_init=0)
        found = fit(model, x, scheduler=path, max_steps=1, **options).model.estimates()
    assert used.called
    assert start.log_likelihood == pytest.approx(special.logsumexp(log_joint, 1) @ weight, rel=1e-6)
    np.testing.assert_allclose(found["weights"], counts / counts.sum(), rtol=2e-3)
    np.testing.assert_allclose(found["means"], means, atol=2e-3)
    if covariance == "tied":
        pooled = counts @ variances / counts.sum()
        np.testing.assert_allclose(found["covariances"].diagonal(), pooled, rtol=1e-3)
    else:
        expected = variances if covariance == "diag" else variances.mean(1)
        np.testing.assert_allclose(
            found["covariances"], expected, rtol=2e-3, atol=1e-3 * (not narrow)
        )


def test_a_component_far_from_all_rows_does_not_shrink_onto_the_nearest():
    x, model, _ = problem("diag")
    means = model.estimates()["means"]
    means[-1] += 1000
    fit(model.assign(means=means), x[:1500], scheduler="em", tol=0, max_steps=1)
    assert model.covariances[-1].min() > 0.1 * x.var(0).min()


@pytest.mark.parametrize("seed", range(3))
def test_pairs_do_what_the_dense_array_does(seed):
    generator = torch.Generator().manual_seed(seed)
    z = (30 * torch.randn(9, 50, generator=generator, dtype=torch.float64)).softmax(0)
    table, pairs, some = torch.randn(50, 4, generator=generator).double(), Pairs.of(z), [7, 2]
    assert len(pairs.row) < z.numel()
    torch.testing.assert_close(pairs.times(table), z @ table)
    torch.testing.assert_close(pairs.by_row(), z.sum(0))
    dense, rest = pairs.parted(torch.tensor(some))
    torch.testing.assert_close(dense, z[some])
    torch.testing.assert_close(rest.times(table), z.index_fill(0, torch.tensor(some), 0) @ table)


def test_a_nan_is_not_lost():
    logits = torch.full((3, 40), -50.0).fill_diagonal_(0)
    logits[1, 5] = torch.nan
    assert Pairs.of_logits(logits).by_row()[5].isnan()
