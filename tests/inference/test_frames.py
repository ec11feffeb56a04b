"""Selection by held-out rows, and results as data frames."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import torchdhem as dh
from tests.support import blobs
from torchdhem import plot

X = blobs(460, k=2, gap=6.0)[0]


def test_held_out_rows_choose_the_number_of_components():
    models = [dh.GaussianMixture(k, 2) for k in (1, 2, 4)]
    chosen = dh.select(models, X[:60], "validation", validation=X[60:], init="quick")
    frame, wanted = chosen.to_frame(), [m.log_prob(X[60:]).sum().item() for m in models]
    np.testing.assert_allclose(frame["validation_log_likelihood"], wanted)
    assert frame["best"].tolist() == [False, True, False] and np.argmax(wanted) == 1
    assert frame["log_likelihood"].idxmax() == 2 and f"{wanted[1]:.1f}  best" in repr(chosen)
    ax = plot.selection(chosen, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), wanted)
    assert "higher" in ax.get_ylabel()
    with pytest.raises(ValueError, match="validation=rows"):
        dh.select(models, X, "validation")


def test_a_candidate_that_failed_has_its_row():
    models = [dh.GaussianMixture(1, 2), dh.GaussianMixture(1, 3)]
    assert "validation_log_likelihood" not in dh.select(models, X).to_frame()
    frame = dh.select(models, X, "validation", validation=X).to_frame()
    assert frame["status"].tolist() == ["converged", "failed"] and "3 columns" in frame["mark"][1]


def test_the_estimates_of_one_gaussian_with_their_errors():
    result = dh.fit(dh.GaussianMixture(1, 2, "tied"), X)
    frame = result.to_frame(dh.standard_errors(result.model, X))
    names = ["weights[0]", "means[0, 0]", "means[0, 1]"]
    assert list(frame.index) == names + [f"covariances[{i}]" for i in ("0, 0", "1, 0", "1, 1")]
    assert frame["component"].isna().tolist() == [False] * 3 + [True] * 3
    error = X.std(0) / 460**0.5
    wanted = np.c_[X.mean(0), error, *stats.norm(X.mean(0), error).interval(0.95)]
    np.testing.assert_allclose(frame.loc[names[1:], "estimate":], wanted, rtol=1e-6)
    assert list(result.to_frame()) == ["parameter", "component", "entry", "estimate"]
    with pytest.raises(ValueError, match="standard_errors"):
        result.to_frame({"means": result.model.means})


def test_a_scalar_goes_by_its_name_and_a_later_change_does_not_show():
    result = dh.fit(dh.ZeroInflatedPoisson(), [0, 0, 0, 19, 21], init="quick")
    result.model.assign(rate=1.0)
    assert result.to_frame()["estimate"].to_dict() == pytest.approx({"zero_prob": 0.6, "rate": 20})
