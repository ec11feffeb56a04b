"""Models with no closed form, on inputs that can fool a gradient method."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal, StudentT, VonMises

import torchdhem as dh
from tests.support import fit

RNG = np.random.default_rng(0)
X = np.r_[RNG.normal(size=100), RNG.normal(5, 0.7, 100)]


class Lines(dh.LatentModel):
    def __init__(self):
        super().__init__()
        self.lines = torch.nn.Linear(1, 2, dtype=torch.float64)
        self.assign(**{"lines.weight": [[0.0], [0.0]], "lines.bias": [1.0, 3.0]})

    def log_joint(self, batch):
        return -0.5 * (self.lines(batch[0]) - batch[1][:, None]).square()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_of_the_data_do_not_matter(unit):
    result = dh.fit(dh.Mixture(Normal, loc=[0, 3 * unit], scale=[unit, unit]), X * unit)
    wanted = dh.fit(dh.GaussianMixture(2, 1), X, init="quick").log_likelihood
    assert result.log_likelihood + len(X) * np.log(unit) == pytest.approx(wanted, abs=1e-4)

    z = np.sin(np.arange(len(X)))[:, None]
    found = [fit(Lines(), (z * s, X + z[:, 0]), scheduler="em").log_likelihood for s in (1, unit)]
    assert found[1] == pytest.approx(found[0], abs=1e-4)


def test_annealing_does_not_strand_a_mixture_at_a_limit_of_its_family():
    rng = np.random.default_rng(1)
    heavy = np.r_[rng.standard_t(3, 80), rng.standard_t(3, 80) + 8]
    angles = np.r_[rng.vonmises(3, 5, 80), rng.vonmises(0, 8, 80)]
    for family, start, x in [
        (StudentT, {"df": 4.0, "scale": [1.0, 1.0]}, heavy),
        (VonMises, {"concentration": [1.0, 1.0]}, angles),
    ]:
        default, plain = (
            dh.fit(dh.Mixture(family, loc=[-1.0, 1.0], **start), x, scheduler=scheduler)
            for scheduler in ("adaptive", "em")
        )
        assert default.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)


def test_light_tails_leave_a_true_likelihood():
    x = np.linspace(-1, 1, 50)
    result = fit(dh.Mixture(StudentT, df=[1e9], loc=[0.5], scale=[1.0]), x)
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(x, 0, x.std()).sum(), abs=1e-3)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (dh.Mixture(Normal, loc=[0.0, 3.0], scale=[1.0, 1.0]), np.r_[X[:50], [4.0] * 50]),
        (dh.WeibullMixture(1), {"time": [0, 0, 0], "upper": [1.0, 2, 3]}),
    ],
)
def test_a_likelihood_without_a_maximum_is_not_called_converged(model, data):
    with pytest.warns(dh.FitWarning, match="did not converge"):
        assert not dh.fit(model, data).converged


def test_mixed_dtypes_are_named():
    with pytest.raises(TypeError, match=r"float64.*model.double\(\)"):
        dh.fit(Lines().float(), (X[:, None], X))


def test_a_parameter_that_is_frozen_between_steps_stays():
    model = dh.GaussianMixture(2, 1)
    em = dh.DHEM(model, X, "em")
    em.step()
    before = model.raw_means.requires_grad_(False).clone()
    assert em.step().delta_bq > 0 and model.means.equal(before)


def test_a_float32_network_has_standard_errors():
    data = torch.sin(torch.arange(200.0))[:, None], torch.tensor(X).float()
    errors = dh.standard_errors(fit(Lines().float(), data, scheduler="em").model, data)
    assert errors["lines.bias"].tolist() == pytest.approx([0.1, 0.1], rel=0.1)


def test_sparse_gradients():
    class Groups(dh.LatentModel):
        def __init__(self):
            super().__init__()
            self.means = torch.nn.Embedding(2, 1, sparse=True, dtype=torch.float64)

        def log_joint(self, batch):
            return -(self.means(batch[0].long()) - batch[1][:, None]).square()

    model = dh.fit(Groups(), ([0, 0, 1], [1, 2, 7])).model
    assert model.means.weight.flatten().tolist() == pytest.approx([1.5, 7], abs=1e-4)
