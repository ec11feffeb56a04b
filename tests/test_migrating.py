"""Our calls in the tables of docs/migrating.md run, and equal scikit-learn's where it says so."""

import copy
import math
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from sklearn.mixture import GaussianMixture

import torchdhem as dh
from tests.support import ROOT

plt.switch_backend("Agg")
pytestmark = pytest.mark.filterwarnings("error::torchdhem.FitWarning")
PAGE = (ROOT / "docs" / "migrating.md").read_text("utf-8")


def rows(heading):
    """Their call and ours, from each row of the table under a heading."""
    section = PAGE.split(f"\n### {heading}\n")[1].split("\n#")[0]
    cells = [line.split(" | ") for line in section.splitlines() if line.startswith("| ")][1:]
    assert cells, heading
    return [(theirs[2:].replace("`", ""), ours.strip("`")) for theirs, ours, *_ in cells]


def every_row(*headings):
    found = [row for heading in headings for row in rows(heading)]
    return pytest.mark.parametrize(("theirs", "ours"), found, ids=[row[0] for row in found])


@pytest.fixture(scope="module")
def page():
    names = {}
    for block in re.findall(r"^```python\n(.*?)^```", PAGE, re.M | re.S):
        exec(block, names)
    return names


def run(code, page, **more):
    """On copies of the models, since a fit changes its own."""
    models = {name: copy.deepcopy(page[name]) for name in ("model", "lines")}
    with torch.random.fork_rng(devices=[]):
        return eval(code, page | models | more)


def numbers(value):
    return torch.as_tensor(value, dtype=torch.float64).detach().numpy()


@every_row("Fitting in scikit-learn", "Fitting in mclust", "Fitting in flexmix")
def test_each_way_to_fit_converges(theirs, ours, page):
    value = run(ours, page)
    if "sample(" in theirs:
        assert [part.shape for part in value] == [(10, 4), (10,)]
        return
    if isinstance(value, dh.GaussianMixture):
        value = dh.fit(value, page["X"][:, -value.n_features :], init="quick", tol=1e-4)
    result = value.best if isinstance(value, dh.Selection) else value
    assert result.converged and result.feasible


# The shapes that R gives: 150 rows, 4 columns and 3 components; or 200 rows and 2 lines.
R_SHAPES = {
    "m$parameters$pro": (3,),
    "m$parameters$mean": (4, 3),
    "m$parameters$variance$sigma": (4, 4, 3),
    "m$z": (150, 3),
    "m$classification": (150,),
    "m$uncertainty": (150,),
    "predict(densityMclust(X), X, logarithm = TRUE)": (150,),
    "imputeData(X)": (150, 4),
    "parameters(f)": (3, 2),
    "prior(f)": (2,),
    "posterior(f)": (200, 2),
    "clusters(f)": (200,),
    "predict(f, newdata, aggregate = TRUE)": (200,),
    "AIC(f), BIC(f)": (2,),
}


@every_row("Results in mclust", "Results in flexmix")
def test_each_result_has_the_form_of_rs(theirs, ours, page):
    value = run(ours, page)
    if theirs.startswith("summary"):
        assert "weights" in value and ("std. error" in value) == ("refit" in theirs)
    elif theirs.startswith("plot"):
        plt.close(value.figure)
        assert len(value.patches) == 3
    elif theirs.startswith("MclustBootstrap"):
        assert (value["means"] > 0).all()
    elif theirs.startswith("sim("):
        assert [part.shape for part in value] == [(10, 4), (10,)]
    elif theirs == "m$modelName":
        assert value == "full"
    else:
        assert numbers(value).shape == R_SHAPES.get(theirs, ())
        assert np.isfinite(numbers(value)).all()


def test_rs_criteria_and_numbering(page):
    ours = dict(rows("Results in mclust") + rows("Results in flexmix"))
    assert run(ours["m$bic"], page) == pytest.approx(2 * -180.185 - 44 * math.log(150), abs=0.01)
    assert run(ours["m$classification"], page).unique().tolist() == [1, 2, 3]
    assert run(ours["clusters(f)"], page).unique().tolist() == [1, 2]
    for code, model, data, result, sign in [
        (ours["icl(m)"], page["model"], page["X"], page["result"], -1),
        (ours["ICL(f)"], page["lines"], page["data"], page["fitted"], 1),
    ]:
        complete = model.log_prob(data) + model.posterior(data).amax(1).log()
        icl = result.n_parameters * math.log(result.n_rows) - 2 * complete.sum().item()
        assert sign * run(code, page).item() == pytest.approx(icl)
        assert icl < result.icl


def theirs_beside(model, x, **options):
    """scikit-learn's own fit, from our means, which gives its components our order."""
    means = numbers(model.means)
    options = {"reg_covar": 0, "tol": 1e-13, "max_iter": 1000, "random_state": 0} | options
    weights = np.full(len(means), 1 / len(means))
    precisions = {
        "full": np.stack([10 * np.eye(4)] * len(means)),
        "tied": 10 * np.eye(4),
        "diag": np.full(means.shape, 10.0),
        "spherical": np.full(len(means), 10.0),
    }[model.covariance]
    start = {"means_init": means, "weights_init": weights, "precisions_init": precisions}
    return GaussianMixture(len(means), covariance_type=model.covariance, **start, **options).fit(x)


@pytest.fixture(scope="module")
def gm(page):
    return theirs_beside(page["model"], page["X"])


@every_row("Results in scikit-learn")
def test_each_result_equals_scikit_learns(theirs, ours, page, gm):
    expected = numbers(run(theirs, page, gm=gm))
    np.testing.assert_allclose(numbers(run(ours, page)), expected, 1e-3, 1e-4, strict=True)


@pytest.mark.parametrize("covariance", ["tied", "diag", "spherical"])
def test_the_other_covariance_types_are_scikit_learns(covariance, page):
    x = page["X"]
    result = dh.fit(dh.GaussianMixture(2, 4, covariance), x, init="quick")
    gm = theirs_beside(result.model, x)
    np.testing.assert_allclose(
        numbers(result.model.covariances), gm.covariances_, 1e-3, strict=True
    )
    assert result.bic == pytest.approx(gm.bic(x))


def test_a_ridge_moves_every_eigenvalue_and_a_floor_only_those_below_it(page):
    x = page["X"]
    plain = np.linalg.eigvalsh(np.cov(x.T, bias=True))
    assert plain[0] < 0.05 < plain[1]
    ridged = GaussianMixture(1, reg_covar=0.05).fit(x).covariances_[0]
    model = dh.GaussianMixture(1, 4, constraints=[dh.constraints.EigenvalueFloor(0.05)])
    floored = numbers(dh.fit(model, x, init="quick").model.covariances[0])
    np.testing.assert_allclose(np.linalg.eigvalsh(ridged), plain + 0.05)
    np.testing.assert_allclose(np.linalg.eigvalsh(floored), plain.clip(min=0.05), 1e-4)


def test_a_collapse_warns_where_scikit_learn_raises():
    x = np.array([0.0, 0.0, 0.0, 5.0, 6.0, 7.0, 8.0])[:, None]
    with pytest.raises(ValueError, match="ill-defined"):
        GaussianMixture(2, reg_covar=0, random_state=0).fit(x)
    model = dh.GaussianMixture(2, 1, floor=0).assign(means=[[0], [6]], covariances=[[[1]], [[1]]])
    with pytest.warns(dh.FitWarning):
        assert dh.fit(model, x, scheduler="em").status == "collapsed"
