"""Marginals, conditionals, imputations and labelled draws, against formulas in NumPy and SciPy."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from scipy import special, stats

import torchdhem as dh
from tests.support import CASES, CONDITIONAL, COVARIANCES, Normals, seed

RNG = np.random.default_rng(0)
W, MEANS, ROOTS = np.array([0.3, 0.7]), RNG.normal(size=(2, 4)), RNG.normal(size=(2, 4, 4))
FULL, DIAG = ROOTS @ ROOTS.swapaxes(1, 2) + np.eye(4), RNG.uniform(0.5, 2, (2, 4))
SPREADS = {
    "full": (FULL, FULL),
    "tied": (FULL[0], FULL[[0, 0]]),
    "diag": (DIAG, DIAG[:, None] * np.eye(4)),
    "spherical": (DIAG[:, 0], DIAG[:, :1, None] * np.eye(4)),
    "VVI": (DIAG[:, None] * np.eye(4),) * 2,
}
X = 2 * RNG.normal(size=(30, 4))
KINDS = [*(("gaussian", c) for c in SPREADS), *(("student", c) for c in COVARIANCES), ("factor", 2)]
every_kind = pytest.mark.parametrize("kind", KINDS, ids=str)


def built(kind):
    """The model, its (K, D, D) matrices, and its degrees of freedom."""
    family, form = kind
    if family == "factor":
        loadings = ROOTS[..., :2]
        model = dh.FactorMixture(2, 4, 2).assign(loadings=loadings, noise=DIAG)
        matrices, dof = loadings @ loadings.swapaxes(1, 2) + SPREADS["diag"][1], [np.inf] * 2
    elif family == "student":
        matrices, dof = SPREADS[form][1], [3.0, 12.0]
        model = dh.StudentMixture(2, 4, form).assign(scales=SPREADS[form][0], dof=dof)
    else:
        model = dh.GaussianMixture(2, 4, form).assign(covariances=SPREADS[form][0])
        matrices, dof = SPREADS[form][1], [np.inf] * 2
    return model.assign(weights=W, means=MEANS), matrices, dof


def log_joint(kind, x, columns):
    _, matrices, dof = built(kind)
    laws = [
        stats.multivariate_t(mean[columns], matrix[np.ix_(columns, columns)], df)
        for mean, matrix, df in zip(MEANS, matrices, dof, strict=True)
    ]
    return np.log(W) + np.stack([np.atleast_1d(law.logpdf(x[:, columns])) for law in laws], axis=1)


def log_prob(kind, x, columns):
    return special.logsumexp(log_joint(kind, x, columns), axis=1)


def expected(kind, x, given):
    """E[row | its given cells]."""
    if not given:
        return np.tile(W @ MEANS, (len(x), 1))
    each = [
        mean + (x - mean)[:, given] @ np.linalg.solve(matrix[np.ix_(given, given)], matrix[given])
        for mean, matrix in zip(MEANS, built(kind)[1], strict=True)
    ]
    return np.einsum("nk,knd->nd", special.softmax(log_joint(kind, x, given), axis=1), each)


def assert_close(found, wanted):
    np.testing.assert_allclose(found.detach().cpu(), wanted, rtol=1e-9, atol=1e-10)


@every_kind
@pytest.mark.parametrize("columns", [[2], [3, 0], [1, 3, 2]], ids=str)
def test_a_marginal_has_the_density_of_its_columns(kind, columns, device):
    small = built(kind)[0].to(device).marginal(columns)
    assert_close(small.log_prob(X[:, columns]), log_prob(kind, X, columns))


@every_kind
@pytest.mark.parametrize("given", [[2], [3, 0], [1, 3, 0]], ids=str)
def test_a_conditional_is_the_ratio_of_two_densities(kind, given, device):
    law = built(kind)[0].to(device).conditional(X[:, given], given)
    rest = [j for j in range(4) if j not in given]
    assert (law.batch_shape, law.event_shape) == ((30,), (len(rest),))
    wanted = log_prob(kind, X, [0, 1, 2, 3]) - log_prob(kind, X, given)
    assert_close(law.log_prob(torch.tensor(X[:, rest], device=device)), wanted)
    assert_close(law.mean, expected(kind, X, given)[:, rest])


@pytest.mark.parametrize(
    "kind", [("gaussian", "full"), ("student", "tied"), ("factor", 2)], ids=str
)
def test_a_conditional_s_draws_moments_and_quantiles_agree(kind):
    model = built(kind)[0]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        law = model.conditional(X[:2, :2], [0, 1])
        draws = law.sample((40_000,))
    torch.testing.assert_close(draws.mean(0), law.mean, atol=0.06, rtol=0)
    torch.testing.assert_close(draws.var(0), law.variance, atol=0, rtol=0.06)
    upper = model.marginal([0, 1, 3]).conditional(X[:2, :2], [0, 1]).icdf(0.9)
    assert (draws[..., 1:] < upper).double().mean().item() == pytest.approx(0.9, abs=0.005)


@pytest.mark.parametrize("kind", [("student", "full"), ("factor", 2)], ids=str)
def test_a_conditional_is_differentiable_in_the_values(kind):
    model, values = built(kind)[0], torch.tensor(X[:2, :2], requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: model.conditional(x, [1, 2]).mean, values)


@every_kind
def test_a_gap_gets_its_posterior_mean(kind, device):
    gaps = (np.arange(16)[:, None] >> np.arange(4)) % 2 == 1
    x = np.where(gaps, np.nan, X[:16])
    wanted = [expected(kind, X[[i]], np.flatnonzero(~gaps[i]).tolist())[0] for i in range(16)]
    found = built(kind)[0].to(device).impute(x)
    assert_close(found, wanted)
    assert not found.requires_grad and np.array_equal(found.cpu()[~gaps], x[~gaps])
    assert np.isnan(x[gaps]).all()


def test_impute_keeps_the_shape_and_dtype_in_any_chunks(monkeypatch):
    model, x = built(KINDS[0])[0], torch.tensor(np.where(X > 2, np.nan, X))
    wanted = model.impute(x)
    monkeypatch.setattr("torchdhem.models.imputation.chunk_rows", lambda *_: 7)
    torch.testing.assert_close(model.impute(x.view(5, 6, 4)), wanted.view(5, 6, 4))
    torch.testing.assert_close(model.impute(list(x.split(11))), wanted)
    torch.testing.assert_close(model.impute(x.float()), wanted.float())
    assert model.impute(x[:0]).shape == (0, 4)
    assert_close(model.marginal(0).impute([1.0, np.nan]), [1, W @ MEANS[:, 0]])


def test_answers_get_their_most_probable_level():
    model, x = CASES["latent-class"].build(()), CASES["latent-class"].data(60).numpy()
    probs = model.probs.detach().numpy()
    for row, filled in zip(x, model.impute(x).numpy(), strict=True):
        seen = np.flatnonzero(~np.isnan(row))
        joint = [0.4, 0.6] * probs[:, seen, row[seen].astype(int)].prod(1)
        wanted = np.where(np.isnan(row), np.tensordot(joint, probs, 1).argmax(1), row)
        np.testing.assert_array_equal(filled, wanted)
    small = model.marginal([2, 0])
    assert small.n_levels == [2, 2]
    assert_close(small.log_prob([[1, 0]]).exp(), [[0.4, 0.6] @ (probs[:, 2, 1] * probs[:, 0, 0])])


def test_columns_go_by_name():
    model, frame = built(KINDS[0])[0], pd.DataFrame(X, columns=[*"abcd"])
    model.feature_names = frame.columns
    small = model.marginal(["d", "a"])
    assert small.feature_names == ["d", "a"]
    assert_close(small.log_prob(frame), log_prob(KINDS[0], X, [3, 0]))
    assert_close(
        model.conditional(frame, ["c", "a"]).mean, expected(KINDS[0], X, [2, 0])[:, [1, 3]]
    )
    assert model.conditional(frame["b"], "b").event_shape == (3,)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_table_comes_back_as_one(make):
    model = dh.GaussianMixture(1, 2).assign(means=[[1, 2]], covariances=[[[1, 0.5], [0.5, 1]]])
    model.feature_names = ["a", "b"]
    filled = model.impute(make({"note": ["x", None], "b": [None, 3], "a": [2.0, None]}))
    assert type(filled) is type(make({"a": [1]}))
    filled = filled if make is pd.DataFrame else filled.to_pandas()
    assert list(filled) == ["note", "b", "a"] and filled["note"].isna().tolist() == [False, True]
    np.testing.assert_allclose(filled[["a", "b"]], [[2, 2.5], [1.5, 3]])


def test_a_pandas_table_keeps_its_index_and_what_types_it_can():
    model = dh.GaussianMixture(1, 3).assign(means=[[0.5, 1.5, 2.5]])
    columns = [pd.array([1, None], kind) for kind in ("Int64", "Float32")] + [[7, 8]]
    frame = pd.DataFrame(dict(enumerate(columns)), index=["u", "u"])
    wanted = frame.astype({0: float}).fillna({0: 0.5, 1: 1.5})
    pd.testing.assert_frame_equal(model.impute(frame), wanted)
    pd.testing.assert_series_equal(model.marginal(0).impute(frame[0]), wanted[0])
    assert frame.isna().sum().sum() == 2
    vectors = pd.DataFrame({"v": [np.array([1, np.nan, 1]), np.zeros(3)]})
    np.testing.assert_allclose(np.stack(model.impute(vectors)["v"]), [[1, 1.5, 1], [0, 0, 0]])


class Shifted(dh.GaussianMixture):
    def log_joint(self, batch):
        return super().log_joint(batch - 1)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda m: m.marginal([0, 4]), ValueError, "from 0 to 3"),
        (lambda m: m.marginal([1, 1]), ValueError, "none twice"),
        (lambda m: m.marginal([]), ValueError, "at least 1"),
        (lambda m: m.marginal("age"), ValueError, "no feature_names"),
        (lambda m: m.marginal([0.5]), TypeError, "names or positions"),
        (lambda m: m.conditional(X, range(4)), ValueError, "none is left"),
        (lambda m: m.conditional(X, [0]), ValueError, "1 columns"),
        (lambda m: m.conditional([np.nan], 0), ValueError, "NaN at row 0"),
        (lambda m: m.impute([[0, np.nan, np.inf, 0]]), ValueError, "inf at row 0, column 2"),
        (lambda m: m.impute(X[:, :3]), ValueError, "4 columns"),
        (lambda _: dh.PoissonMixture(2).impute([1]), NotImplementedError, "PoissonMixture"),
        (lambda _: Normals().marginal(0), NotImplementedError, "Normals"),
        (lambda _: Shifted(2, 4).marginal(0), NotImplementedError, "Shifted"),
        (lambda _: dh.LatentClass(2, [2, 2]).conditional([0], 0), NotImplementedError, "impute"),
    ],
)
def test_what_cannot_be_done_is_refused(call, kind, message):
    with pytest.raises(kind, match=message):
        call(built(KINDS[0])[0])


@pytest.mark.parametrize("name", [name for name in CASES if name not in {*CONDITIONAL, "custom"}])
def test_the_labels_of_a_sample_are_the_components_that_drew_it(name):
    model = CASES[name].build(())
    rows, labels = model.sample(4000, seed(0), return_labels=True)
    assert rows.equal(model.sample(4000, seed(0))) and labels.dtype == torch.long
    posterior = model.posterior(rows).detach()
    # Given a row, its label is a draw from the posterior.
    own = posterior.gather(1, labels[:, None]).mean().item()
    assert own == pytest.approx(posterior.square().sum(1).mean().item(), abs=0.015)
