import mpmath
import numpy as np
import pytest
import torch
from scipy import special, stats

import torchdhem as dh
from tests.support import CASES, assert_score_is_the_gradient, seed
from torchdhem.constraints import Fixed, LessThan

X = CASES["directions"].data()


def one(d, concentration):
    return dh.VonMisesFisherMixture(1, d).assign(concentrations=[concentration])


def log_scaled_bessel(order, x):
    if x > 1e5:
        return np.log(special.ive(order, x))
    return float(mpmath.log(mpmath.besseli(order, x)) - x)


@pytest.mark.parametrize("d", [2, 3, 50, 4096])
@pytest.mark.parametrize("kappa", [1e-8, 0.3, 10, 900, 1e6])
def test_the_normaliser_and_its_slope_are_bessel_s(d, kappa):
    model, order = one(d, kappa), d / 2 - 1
    peak = model.log_prob(np.eye(1, d))
    wanted = order * np.log(kappa) - d / 2 * np.log(2 * np.pi) - log_scaled_bessel(order, kappa)
    assert peak.item() == pytest.approx(wanted, abs=1e-8)
    cosine = np.exp(log_scaled_bessel(order + 1, kappa) - log_scaled_bessel(order, kappa))
    (slope,) = torch.autograd.grad(peak, model.raw_concentrations)
    assert slope.item() == pytest.approx(kappa * (1 - cosine), rel=1e-7)


@pytest.mark.parametrize(("d", "kappa"), [(2, 0.5), (3, 1e6), (40, 25)])
def test_one_component_has_scipy_s_estimates_and_draws(d, kappa):
    peer = stats.vonmises_fisher(np.eye(d)[0], kappa, seed=0)
    x = peer.rvs(2000)
    direction, concentration = stats.vonmises_fisher.fit(x)
    result = dh.fit(dh.VonMisesFisherMixture(1, d), x)
    assert result.model.concentrations.item() == pytest.approx(concentration, rel=1e-6)
    wanted = stats.vonmises_fisher(direction, concentration).logpdf(x).sum()
    assert result.log_likelihood == pytest.approx(wanted, abs=1e-4) and result.n_parameters == d
    drawn = one(d, kappa).sample(2000, seed(0)).numpy()
    assert all(stats.ks_2samp(drawn[:, j], x[:, j]).pvalue > 0.001 for j in (0, 1))


def test_float32_rows_keep_their_scores_at_a_high_concentration():
    model = one(4096, 1e6)
    x = model.sample(20, seed(0))
    torch.testing.assert_close(model(x.float()).double(), model(x), rtol=0, atol=0.005)


@pytest.mark.parametrize("length", [0, 0.5, 1.001])
def test_rows_of_another_length_are_refused(length):
    x = X.clone()
    x[7] *= length
    for use in (CASES["directions"].build(()).log_prob, lambda x: dh.fit(one(3, 1), x)):
        with pytest.raises(ValueError, match=r"unit length.*row 7"):
            use(x)


def test_directions_are_whole_and_of_unit_length():
    with pytest.raises(ValueError, match=r"directions.*UnitLength"):
        one(3, 1).assign(directions=[[1, 1, 0]])
    with pytest.raises(ValueError, match="fix whole"):
        dh.fit(CASES["directions"].build([Fixed("directions", index=(0, 1))]), X)


def test_a_bound_on_the_concentration_leaves_the_direction():
    assert_score_is_the_gradient(CASES["directions"].build(()), X)
    x = one(3, 50).sample(100, seed(0))
    model = dh.fit(
        dh.VonMisesFisherMixture(1, 3, constraints=[LessThan("concentrations", 9)]), x
    ).model
    assert model.concentrations.item() == pytest.approx(9)
    torch.testing.assert_close(model.directions[0], x.sum(0) / x.sum(0).norm())


def test_identical_rows_stop_at_the_ceiling_and_opposite_ones_are_uniform():
    with pytest.warns(dh.FitWarning, match="max_concentration"):
        assert dh.fit(dh.VonMisesFisherMixture(1, 3), X[:1].repeat(9, 1)).converged
    result = dh.fit(dh.VonMisesFisherMixture(1, 2), [[0, 1], [0, -1]])
    assert result.log_likelihood == pytest.approx(-2 * np.log(2 * np.pi))
