"""Every form that data may take, and every way that it may be wrong."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchdhem as dh
from tests.support import Normals, assert_same, blobs, fit, started

X = np.round(2 * blobs(120)[0])  # small whole numbers, which every dtype holds exactly
STEPS = {"scheduler": "em", "tol": 0, "max_steps": 5}


def _read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


FORMS = {
    "list": X.tolist,
    "list of tuples": lambda: list(map(tuple, X)),
    "list of rows": lambda: list(torch.tensor(X)),
    "int8": lambda: X.astype(np.int8),
    "float16": lambda: X.astype(np.float16),
    "bfloat16": lambda: torch.tensor(X).bfloat16(),
    "fortran": lambda: np.asfortranarray(X),
    "strided": lambda: np.repeat(X, 2, axis=1)[:, ::2],
    "reversed": lambda: X[::-1],
    "read-only": lambda: _read_only(X),
    "big-endian": lambda: X.astype(">f8"),
    "requires grad": lambda: torch.tensor(X, requires_grad=True),
    "nullable": lambda: pd.DataFrame(X).astype("Int64"),
    "1-tuple": lambda: (X,),
    "dict": lambda: {"x": X},
    "batches": lambda: [X[:50], X[50:119], X[119:]],
    "loader": lambda: DataLoader(TensorDataset(torch.tensor(X)), batch_size=17, shuffle=True),
    "weighted loader": lambda: DataLoader(
        [{"x": row, "sample_weight": 0.5} for row in np.r_[X, X]], batch_size=32
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_fit(form):
    wanted = dh.fit(dh.GaussianMixture(3, 2), torch.tensor(X), init="quick", **STEPS)
    data = form()
    result = dh.fit(dh.GaussianMixture(3, 2), data, init="quick", **STEPS)
    assert_same(result.model, wanted.model)
    if hasattr(data, "shape"):
        assert data.tolist() == form().tolist() if hasattr(data, "tolist") else data.equals(form())


def test_booleans_and_output_dtypes():
    model = dh.GaussianMixture(2, 2)
    assert model.log_prob(X > 0).equal(model.log_prob((X > 0).astype(float)))
    dtypes = [model.posterior(X.astype(kind)).dtype for kind in ("e", "f", "d", "i")]
    assert dtypes == [torch.float32, torch.float32, torch.float64, torch.float64]


@pytest.mark.parametrize("m_step", ["auto", "lbfgs"])
def test_a_memmap_gives_the_in_memory_answer(tmp_path, m_step):
    x = blobs(40_000)[0]
    np.save(tmp_path / "x.npy", x)
    on_disk = np.load(tmp_path / "x.npy", mmap_mode="r")
    options = STEPS | {"max_steps": 1, "m_step": m_step}
    first, second = (dh.fit(started(x), data, **options) for data in (x, on_disk))
    assert_same(first.model, second.model)
    assert first.model.predict(on_disk).equal(first.model.predict(x))


def test_starts_draw_on_all_batches_of_a_sorted_loader():
    x, labels = blobs(30_001, k=4, gap=6.0)
    loader = DataLoader(torch.tensor(x[np.argsort(labels)]), batch_size=3000)
    first, second = (dh.fit(dh.GaussianMixture(4, 2), data, init="quick") for data in (x, loader))
    assert_same(first.model, second.model, 1e-6)


def test_zero_weights_drop_rows_and_the_scale_of_weights_changes_nothing():
    wanted = dh.fit(started(X), X, **STEPS)
    padded, weight = np.r_[X, np.full((5, 2), 1e150)], np.r_[np.ones(120), np.zeros(5)]
    for scale in (1, 1e6, 1e-6):
        result = dh.fit(started(X), padded, sample_weight=scale * weight, **STEPS)
        assert_same(result.model, wanted.model)
        assert result.log_likelihood == pytest.approx(scale * wanted.log_likelihood)


def _with(value, row=70, column=1):
    x = X.copy()
    x[row, column] = value
    return x


def _gaussian():
    return dh.GaussianMixture(3, 2)


def _weibull():
    return dh.WeibullMixture(1)


def _regression():
    return dh.ZeroInflatedPoissonRegression(2)


class WrongShape(Normals):
    def log_joint(self, batch):
        return super().log_joint(batch).T


class GivesNaN(Normals):
    def log_joint(self, batch):
        return super().log_joint(batch) + (3.5 - batch[:, None]).log()


LATE_NAN = np.r_[np.zeros((200_000, 2)), _with(np.nan)]
WRONG = [
    (_gaussian, _with(np.nan), {}, "missing=True.*NaN at row 70, column 1"),
    (_gaussian, LATE_NAN, {}, "row 200070, column 1"),
    (_gaussian, [X, _with(np.inf)], {}, "inf at row 190, column 1"),
    (lambda: dh.GaussianMixture(3, 2, missing=True), _with(-np.inf), {}, "-inf at row 70"),
    (_gaussian, X[:, :1], {}, r"2 columns.*\(120, 1\)"),
    (_gaussian, X[:0], {}, "at least 3 rows.*got 0"),
    (_gaussian, [], {}, "at least 3 rows.*got 0"),
    (_gaussian, X[:2], {}, "at least 3 rows.*got 2"),
    (_gaussian, [[1, 2], [3]], {}, "one length"),
    (_gaussian, pd.DataFrame({"a": [1.0] * 3, "kind": list("xyz")}), {}, "column 'kind'"),
    (_gaussian, (x for x in [X]), {}, "several passes.*OnlineDHEM"),
    (_gaussian, DataLoader(X, 50, shuffle=True, drop_last=True), {}, "drop_last"),
    (_gaussian, X, {"sample_weight": -np.ones(120)}, "sample_weight"),
    (_gaussian, X, {"sample_weight": np.full(120, np.nan)}, "sample_weight"),
    (_gaussian, X, {"sample_weight": np.zeros(120)}, "sample_weight"),
    (_gaussian, X, {"sample_weight": np.ones(7)}, "120 sample_weight; got 7"),
    (_gaussian, DataLoader(X, 50), {"sample_weight": np.ones(120)}, "sample_weight"),
    (_gaussian, X, {"scheduler": "fast"}, "'em', 'daem', 'barrier', 'dhem', 'adaptive'"),
    (_gaussian, X, {"init": "random"}, "'auto', 'current', 'quick', 'search'"),
    (_gaussian, X, {"m_step": "newton"}, "'auto', 'lbfgs'"),
    (_gaussian, X, {"tol": -1}, r"tol must be in \[0, inf\)"),
    (_gaussian, X, {"chunk_size": 0}, "chunk_size"),
    (dh.ZeroInflatedPoisson, [0, 1, -2], {}, "-2 at row 2"),
    (lambda: dh.PoissonMixture(1), [0, 1.5], {}, "1.5 at row 1"),
    (_weibull, [1, 0], {}, "0 at row 1"),
    (_weibull, {"time": [1, 5], "upper": [2, 4]}, {}, "4 at row 1"),
    (_weibull, {"time": [1, 5], "event": [1, 2]}, {}, "2 at row 1"),
    (_weibull, {"time": [1, 5], "event": [0, 0]}, {}, "scale cannot be estimated"),
    (_weibull, {"time": [1, 5], "status": [0, 1]}, {}, "'event'.*'status'"),
    (_weibull, {"time": [1, 5], "event": [1]}, {}, "same length"),
    (_regression, {"x": X}, {}, r"\['y', 'x'\].*got the fields \['x'\]"),
    (_regression, {"y": np.ones(120), "x": _with(np.nan)}, {}, "row 70, column 1 of 'x'"),
    (lambda: dh.LatentClass(1, [2, 3]), [[0, 2], [2, 0]], {}, "2 at row 1, column 0"),
    (lambda: dh.DINA([[1], [1]]), [[0, 1], [1, 0.5]], {}, "0.5 at row 1, column 1"),
    (Normals, [0, 1, np.nan], {}, "NaN at row 2"),
    (WrongShape, [0.0, 1, 2], {}, r"WrongShape.log_joint.*\(2, 3\)"),
    (GivesNaN, [0.0, 1, 4], {}, "GivesNaN.log_joint returned NaN at row 2"),
    (GivesNaN, [0.0, 1, 4], {"init": "search"}, "GivesNaN.log_joint returned NaN at row 2"),
]


@pytest.mark.parametrize(("make", "data", "options", "message"), WRONG, ids=[w[3] for w in WRONG])
def test_wrong_input_is_refused_and_changes_nothing(make, data, options, message):
    model = make()
    with pytest.raises(ValueError, match=message):
        fit(model, data, **options)
    assert_same(model, make(), 0)


@pytest.mark.parametrize("method", ["log_prob", "posterior", "predict"])
def test_evaluation_refuses_wrong_data_too(method):
    with pytest.raises(ValueError, match="row 70, column 1"):
        getattr(_gaussian(), method)(_with(np.nan))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dh.fit(torch.nn.Linear(2, 2), X), "LatentModel"),
        (lambda: dh.fit(_gaussian(), "data.csv"), "tensor, array"),
        (lambda: dh.fit(_gaussian(), X, scheduler=3), "FixedHomotopy"),
        (lambda: dh.fit(_gaussian(), X, callbacks=[3]), "callbacks"),
        (lambda: dh.fit(_gaussian(), X, log_dir=3), "log_dir"),
        (lambda: dh.fit(_gaussian(), X, init="quick", m_step=list), "optimizer"),
    ],
)
def test_a_wrong_kind_of_object_is_a_type_error(call, message):
    with pytest.raises(TypeError, match=message):
        call()
