"""The start that has twice too many components, and merges them."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchdhem as dh
from tests.support import fit
from torchdhem.models.gaussian.merging import merges
from torchdhem.parameters.covariance import form_of
from torchdhem.parameters.theta import Theta


def spread(rows, covariance):
    matrix = np.cov(rows.T, bias=True)
    variances = matrix.diagonal()
    return {"full": matrix, "diag": variances, "spherical": variances.mean()}[covariance]


@pytest.mark.parametrize("covariance", ["full", "diag", "spherical"])
def test_a_merge_is_the_fit_to_both_groups_and_loses_what_their_rows_lose(covariance):
    rng = np.random.default_rng(0)
    groups = [rng.normal(size=(n, 3)) @ rng.normal(size=(3, 3)) + n / 20 for n in range(20, 70, 10)]
    total = sum(map(len, groups))

    def log_likelihood(rows):
        return stats.multivariate_normal(rows.mean(0), spread(rows, covariance)).logpdf(rows).sum()

    model = dh.GaussianMixture(5, 3, covariance).assign(
        weights=[len(rows) / total for rows in groups],
        means=np.array([rows.mean(0) for rows in groups]),
        covariances=np.array([spread(rows, covariance) for rows in groups]),
    )
    pairs, losses, values = merges(form_of(model), Theta(model.estimates()))
    assert set(pairs.flatten().tolist()) == set(range(5))
    for i, (first, second) in enumerate(pairs.T.tolist()):
        both = np.r_[groups[first], groups[second]]
        lost = log_likelihood(groups[first]) + log_likelihood(groups[second]) - log_likelihood(both)
        assert losses[i].item() * total == pytest.approx(lost)
        assert values["weights"][i].item() * total == pytest.approx(len(both))
        np.testing.assert_allclose(values["means"][i], both.mean(0))
        np.testing.assert_allclose(values["covariances"][i], spread(both, covariance))


@pytest.mark.parametrize(("dof", "d", "gap"), [(1.3, 2, 5.0), (1.5, 3, 4.0), (2.5, 6, 4.0)])
@pytest.mark.parametrize("cells", [20_000, 110_000], ids=["raced", "annealed"])
def test_neighbours_with_heavy_tails_get_a_component_each(dof, d, gap, cells):
    rng, n = np.random.default_rng(d), cells // d
    centres = np.r_[np.zeros((1, d)), gap * np.eye(d)[:1], 22 * np.eye(d)[:2], [[-15.0] * d]]
    laws = [stats.multivariate_t(centre, df=dof) for centre in centres]
    x = np.concatenate([law.rvs(n // 5, rng) for law in laws])
    truth = special.logsumexp([law.logpdf(x) for law in laws], axis=0, b=0.2).sum()
    result = fit(dh.StudentMixture(5, d), x)
    assert result.log_likelihood > truth - 10
    assert torch.cdist(torch.tensor(centres), result.model.means.double()).amin(1).max() < 0.3
