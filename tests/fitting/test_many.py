"""`fit_many`: each problem's answer is its own, and a maximum."""

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.mixture import GaussianMixture

import torchdhem as dh
from tests.stand_in import on_stand_in, stand_in
from tests.support import CASES, assert_same, blobs, every_case, fit, maximum, quiet, rows_of, seed
from torchdhem.constraints import Fixed, GreaterThan, LessThan, Ordered
from torchdhem.data.fields import each_field
from torchdhem.fitting.many import fit as module


def padded(samples, length):
    """With NaN, which no step may see."""

    def stack(*fields):
        rows = [torch.as_tensor(field) for field in fields]
        gaps = [row.new_full((length - len(row), *row.shape[1:]), torch.nan) for row in rows]
        return torch.stack([torch.cat(pair) for pair in zip(rows, gaps, strict=True)])

    sizes = [len(next(iter(s.values())) if isinstance(s, dict) else s) for s in samples]
    return each_field(stack, *samples), torch.arange(length) < torch.tensor(sizes)[:, None]


def samples(count, d=2):
    return [blobs(60 + i, d, 2, 3.0, i)[0] * 10.0 ** (i % 5 - 2) for i in range(count)]


def member(result, i):
    return {name: value[i] for name, value in result.estimates().items()}


@pytest.fixture
def alone(monkeypatch):
    """The problems that have left the stack."""
    seen, original = [], module._Fits._alone
    monkeypatch.setattr(
        module._Fits, "_alone", lambda self, i, start: (seen.append(i), original(self, i, start))
    )
    return seen


@every_case
def test_every_family_reaches_a_feasible_maximum_in_each_problem(case, alone):
    own = [case.data(n, i) for i, n in enumerate((120, 100))]
    template, (data, mask) = case.build([case.constraint()]), padded(own, 120)
    before = template.estimates()
    with quiet():
        result = dh.fit_many(template, data, mask, tol=1e-6)
    assert_same(template, before, 0)
    assert len(alone) < 2 or not isinstance(template, dh.ClosedFormModel)
    assert result.converged.all() and len(list(result)) == 2
    model, posterior = result[1], result.posterior(data, mask)
    assert_same(model, member(result, 1))
    assert model.barrier().isfinite()
    assert model.log_prob(own[1]).sum().item() == pytest.approx(result.log_likelihood[1].item())
    torch.testing.assert_close(posterior[1, :100], model.posterior(own[1]))
    assert not posterior[1, 100:].any()
    further = fit(model, own[1], scheduler=dh.FixedHomotopy(1.0, xi_init=1e-8), max_steps=5)
    assert further.log_likelihood < result.log_likelihood[1] + 0.01


@pytest.mark.parametrize(
    "name", ["full", "tied", "diag", "missing", "poisson", "zero-inflated", "latent-class"]
)
def test_an_answer_depends_on_neither_the_other_problems_nor_the_padding(name, alone):
    own = [CASES[name].data(100 + 10 * i, i) for i in range(5)]
    built = CASES[name].build(())
    template = type(built)(**built.settings())
    together = dh.fit_many(template, *padded(own, 150), tol=1e-4)
    for i in (1, 4):
        single = dh.fit_many(template, own[i][None], tol=1e-4)
        assert_same(member(together, i), member(single, 0), 1e-7)
    assert not alone


@pytest.mark.parametrize("covariance", ["full", "tied", "diag", "spherical"])
def test_its_steps_are_scikit_learns(covariance):
    own = [blobs(60, 2, 2, random_state=i)[0] for i in range(3)]
    template = dh.GaussianMixture(2, 2, covariance).assign(means=[[0.0, 1.0], [3.0, -3.0]])
    template.covariances = 2 * template.covariances
    result = dh.fit_many(template, np.stack(own), tol=0, max_steps=2)
    matrices = covariance in ("full", "tied")
    spread = template.estimates()["covariances"].numpy()
    start = {"weights_init": [0.5, 0.5], "means_init": template.estimates()["means"].numpy()}
    start["precisions_init"] = np.linalg.inv(spread) if matrices else 1 / spread
    peer = GaussianMixture(2, covariance_type=covariance, reg_covar=0, max_iter=2, tol=0, **start)
    with pytest.warns(match="did not converge"):
        peer.fit(own[2])
    np.testing.assert_allclose(member(result, 2)["covariances"], peer.covariances_, rtol=1e-9)
    assert result.log_likelihood[2].item() == pytest.approx(60 * peer.score(own[2]))
    assert not result.converged.any()


def test_its_starts_do_as_well_as_scikit_learns_at_any_scale(alone):
    own = samples(20)
    result = dh.fit_many(dh.GaussianMixture(2, 2), *padded(own, 80), tol=1e-3)
    peers = [len(x) * GaussianMixture(2, reg_covar=0, random_state=0).fit(x).score(x) for x in own]
    assert result.log_likelihood.mean() >= np.mean(peers) and not alone


def test_degenerate_problems_spoil_no_other(alone):
    good, template = samples(2), dh.GaussianMixture(2, 2)
    bad = [np.ones((30, 2)), good[0][:, [0, 0]], good[0][:1], good[0][:0]]
    with pytest.warns(dh.FitWarning) as caught:
        result = dh.fit_many(template, *padded([*bad, *good], 61))
    messages = " ".join(str(warning.message) for warning in caught)
    assert "rest on the floor" in messages and "(2): no fit was possible: expected at" in messages
    assert alone == [0, 1, 2, 3]
    assert result.log_likelihood.isfinite().tolist() == [True, True, False, False, True, True]
    assert all(value.isfinite().all() for value in result.estimates().values())
    assert_same(member(result, 5), member(dh.fit_many(template, good[1][None]), 0), 1e-6)
    usual = fit(dh.GaussianMixture(2, 2), bad[0]).log_likelihood
    assert result.log_likelihood[0].item() == pytest.approx(usual)


def test_only_a_problem_in_which_a_constraint_binds_leaves_the_stack(alone):
    rates = torch.tensor([[2.0, 9.0], [1.0, 20.0], [7.0, 1.0]]).repeat_interleave(50, dim=1)
    counts = torch.poisson(rates.double(), seed(0))
    template = dh.PoissonMixture(2, [Ordered("rates"), LessThan("rates", 15.0)])
    result = dh.fit_many(template, counts)

    def log_likelihood(v):
        return np.log(stats.poisson.pmf(counts[1, :, None], v[1:]) @ [v[0], 1 - v[0]]).sum()

    best, _ = maximum(log_likelihood, [0.5, 1.0, 14.0], lambda v: 15 - v[2])
    assert alone == [1] and result.log_likelihood[1].item() == pytest.approx(best, abs=1e-4)
    assert (result.estimates()["rates"].diff() > 0).all()
    held = dh.fit_many(dh.PoissonMixture(2, [Fixed("rates", 1.5, index=0)]), counts)
    assert held.estimates()["rates"][:, 0].tolist() == pytest.approx([1.5] * 3)


class Waits(dh.ClosedFormModel):
    def __init__(self, reads_a_value=False):
        super().__init__()
        self.reads_a_value = reads_a_value
        self.register_constrained("rate", [1.0], torch.distributions.constraints.positive)

    def log_joint(self, batch):
        return self.rate.log() - self.rate * batch[:, None]

    def statistics(self, batch, z):
        return {"n": z.sum(0), "time": batch @ z}

    def expected(self, statistics):
        return statistics["n"] @ self.rate.log() - statistics["time"] @ self.rate

    def maximize(self, statistics):
        assert not self.reads_a_value or statistics["time"].item() > 0
        return {"rate": statistics["n"] / statistics["time"]}


@pytest.mark.parametrize("reads_a_value", [False, True])
def test_a_closed_form_of_ones_own_with_weights(reads_a_value, alone):
    x, weight = torch.rand(2, 3, 20, generator=seed(0), dtype=torch.float64)
    result = dh.fit_many(Waits(reads_a_value), {"x": x, "sample_weight": weight})
    torch.testing.assert_close(
        result.estimates()["rate"][:, 0], weight.sum(1) / (weight * x).sum(1)
    )
    assert bool(alone) == reads_a_value


def test_bad_input_is_named():
    model, x = dh.PoissonMixture(2), torch.arange(12.0).view(3, 4)
    with pytest.raises(ValueError, match=r"in problem 2: counts must .* got -1 at row 1"):
        dh.fit_many(model, x.masked_fill(x == 9, -1))
    with pytest.raises(ValueError, match=r"shape \(B, N, \.\.\.\)"):
        dh.fit_many(model, x[0])
    with pytest.raises(ValueError, match=r"mask of shape \(3, 4\)"):
        dh.fit_many(model, x, torch.ones(4, 3))
    with pytest.raises(dh.InfeasibleError):
        dh.fit_many(dh.PoissonMixture(2, [GreaterThan("weights", 0.6)]), x)
    with pytest.warns(dh.FitWarning, match=r"3 of 3 problems \(0, 1, 2\): the fit did not"):
        result = dh.fit_many(model, x, max_steps=0)
    with pytest.raises(ValueError, match="the rows of 3 problems; got 2"):
        result.posterior(rows_of(x, slice(2)))


@on_stand_in
def test_on_a_device_without_float64(gpu, alone):
    for name in ("full", "missing", "poisson"):
        data = torch.stack([CASES[name].data(100, i) for i in range(3)]).float()
        expected = dh.fit_many(CASES[name].build(()), data, tol=1e-5).log_likelihood
        with stand_in().without_float64():
            result = dh.fit_many(CASES[name].build(()).float().to(gpu), data.to(gpu), tol=1e-5)
            assert result.posterior(data).device == result[0].device != torch.device("cpu")
        torch.testing.assert_close(result.log_likelihood, expected, atol=0.01, rtol=0)
    assert not alone


def test_a_wrong_closed_form_does_not_pass_for_converged():
    class Biased(dh.PoissonMixture):
        def maximize(self, statistics):
            found = super().maximize(statistics)
            return found | {"rates": 1.2 * found["rates"]}

    counts = np.random.default_rng(0).poisson(np.resize([3, 40], (2, 200)))
    with pytest.warns(dh.FitWarning, match="did not converge"):
        assert not dh.fit_many(Biased(2).assign(rates=[20.0, 90.0]), counts).converged.any()
