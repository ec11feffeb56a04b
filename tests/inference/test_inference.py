import numpy as np
import pytest
import torch
from scipy import special, stats
from statsmodels.tools.numdiff import approx_hess

import torchdhem as dh
from tests.support import CASES, Normals, assert_same, blobs, every_case, fit, quiet
from torchdhem.constraints import Fixed, GreaterThan, MeanSeparation

X = blobs(k=2, gap=6.0)[0]


def test_one_gaussian_has_the_textbook_errors(device):
    model = dh.fit(dh.GaussianMixture(1, 2).to(device), X).model
    errors, s = dh.standard_errors(model, X), np.cov(X.T, bias=True)
    np.testing.assert_allclose(errors["means"][0].cpu(), np.sqrt(np.diag(s) / 300))
    np.testing.assert_allclose(
        errors["covariances"][0].cpu(), np.sqrt((s**2 + np.outer(*[np.diag(s)] * 2)) / 300)
    )
    assert errors["weights"] == 0


def test_a_custom_model_agrees_with_a_numerical_hessian():
    x = CASES["custom"].data().numpy()
    model = dh.fit(Normals(), x).model

    def log_likelihood(v):
        return special.logsumexp(
            np.log([1 - v[0], v[0]]) + stats.norm.logpdf(x[:, None], v[1:3], v[3:]), 1
        ).sum()

    def flat(values):
        return torch.cat([values[name] for name in ("weights", "means", "spreads")])[1:].numpy()

    wanted = np.sqrt(np.diag(np.linalg.inv(-approx_hess(flat(model.estimates()), log_likelihood))))
    np.testing.assert_allclose(flat(dh.standard_errors(model, x)), wanted, rtol=1e-3)


@every_case
@pytest.mark.filterwarnings("error")
def test_four_times_the_weight_halves_the_errors(case):
    data = case.data(1000)
    model = dh.fit(case.build(()), data, init="current").model
    once, four = dh.standard_errors(model, data), dh.standard_errors(model, data, np.full(1000, 4))
    assert_same({name: 2 * error for name, error in four.items()}, once, 1e-6)
    assert all(
        ((once[name] > 0) == (value != 0)).all() for name, value in model.estimates().items()
    )


def test_fixed_entries_get_0_and_an_active_constraint_nan():
    constraints = [Fixed("means", 0.0, index=(0, 0)), GreaterThan("weights", 0.7, index=0)]
    result = dh.fit(dh.GaussianMixture(2, 2, constraints=constraints), X)
    with pytest.warns(dh.FitWarning, match="weights are NaN.*active constraint GreaterThan"):
        errors = dh.standard_errors(result.model, X)
    assert errors["weights"].isnan().all() and errors["means"].flatten().sign().tolist() == [
        0,
        1,
        1,
        1,
    ]
    assert "95%" in result.summary(errors)


def test_an_active_separation_voids_what_it_involves():
    model = dh.fit(
        dh.GaussianMixture(2, 2, constraints=[MeanSeparation(400)]), X, init="quick"
    ).model
    with pytest.warns(dh.FitWarning, match="MeanSeparation"):
        errors = dh.standard_errors(model, X)
    assert errors["means"].isnan().all() and errors["weights"].isfinite().all()


def test_collinear_covariates_void_only_their_own_coefficients():
    data = CASES["regression"].data(500)
    wanted = dh.standard_errors(dh.fit(dh.ZeroInflatedPoissonRegression(2), data).model, data)
    data |= {"x": data["x"][:, [0, 1, 1]], "z": data["x"]}
    with pytest.warns(dh.FitWarning, match="singular"):
        errors = dh.standard_errors(
            dh.fit(dh.ZeroInflatedPoissonRegression(3, 2), data).model, data
        )
    assert errors["count_coef"][2:].isnan().all()
    torch.testing.assert_close(
        errors["count_coef"][:2], wanted["count_coef"][:2], rtol=1e-4, atol=0
    )


@pytest.mark.parametrize(
    ("model", "data", "why", "void"),
    [
        (dh.ZeroInflatedPoisson(), [1, 2, 3], "edge of their domain", {"zero_prob"}),
        (dh.GaussianMixture(1, 2, "diag"), [[0, 1], [1, 1], [5, 1]], "safeguard", {"covariances"}),
        (dh.GaussianMixture(1, 2), [[0, 1], [1, 1], [5, 1]], "safeguard", {"covariances"}),
        (dh.WeibullMixture(1), [5, 5, 5], "safeguard", {"shapes"}),
        (dh.LatentClass(2, [2]), [0, 0, 1] * 9, "singular", {"weights", "probs"}),
    ],
)
def test_other_irregular_maxima_say_why(model, data, why, void):
    fit(model, data)
    with pytest.warns(dh.FitWarning, match=why):
        errors = dh.standard_errors(model, data)
    assert {name for name, error in errors.items() if error.isnan().any()} == void


def test_intervals_stay_in_the_domain():
    result = dh.fit(dh.PoissonMixture(1), [0, 0, 1, 0])
    line = result.summary(dh.standard_errors(result.model, [0, 0, 1, 0])).splitlines()[-1]
    assert list(map(float, line.split()[1:])) == pytest.approx(
        [0.25, 0.25, 0.25 / 7.0991, 0.25 * 7.0991], 1e-4
    )


@pytest.mark.parametrize("criterion", ["bic", "icl", "aic"])
def test_selection_finds_the_true_number(criterion):
    chosen = dh.select((dh.GaussianMixture(k, 2) for k in (1, 2)), X, criterion, init="quick")
    assert chosen.best is chosen.results[1] and [r.n_parameters for r in chosen.results] == [5, 11]
    assert criterion.upper() in str(chosen) and str(chosen).endswith("best")


def test_a_failed_or_safeguarded_candidate_does_not_win():
    x = np.r_[X, np.full((30, 2), 50.0)]
    models = [dh.GaussianMixture(1, 2), dh.GaussianMixture(2, 2), dh.GaussianMixture(2, 5)]
    chosen = dh.select(models, x, init="quick")
    assert chosen.best.model is models[0] and chosen.results[1].bic < chosen.best.bic
    assert [mark.split(":")[0] for mark in chosen.marks] == ["", "safeguard", "failed"]
    with quiet():
        assert dh.select(models[1:], x).best is None
    with pytest.raises(ValueError, match="5 columns"):
        dh.select(models[2:], x)
