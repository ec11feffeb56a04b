"""The same numbers give the same fit and the same scores, whatever holds them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from scipy import sparse
from torch.utils.data import Dataset, IterableDataset

import torchdhem as dh
from tests.support import CASES, assert_same, fit
from torchdhem.data import datasets
from torchdhem.data import sparse as sparse_rows

pytestmark = pytest.mark.filterwarnings("ignore:.*(prototype stage|beta state)")
STEPS = {"scheduler": "em", "init": "quick", "tol": 0, "max_steps": 1}


class Rows(Dataset):
    def __init__(self, rows):
        self.rows = rows

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, i):
        return self.rows[i]


class Flow(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


def _pandas(x):
    return pd.Series(x) if x.ndim == 1 else pd.DataFrame(x).add_prefix("column ")


def _arrow(x):
    return pa.array(x, from_pandas=True) if x.ndim == 1 else pa.table(_pandas(x))


def _masked_tensor(x):
    return torch.masked.masked_tensor(torch.tensor(x).nan_to_num(-9, np.inf), torch.tensor(x == x))


def _masked(x):
    return np.ma.array(np.where(x == x, x, -9), mask=x != x)


FIELDS = {
    "pandas": _pandas,
    "nullable": lambda x: _pandas(x).astype("Float64"),
    "objects": lambda x: _pandas(x).astype("Float64").astype(object),
    "arrow in pandas": lambda x: _pandas(x).astype("float64[pyarrow]"),
    "polars": lambda x: pl.from_pandas(_pandas(x)),
    "arrow": _arrow,
    "record batch": lambda x: _arrow(x) if x.ndim == 1 else _arrow(x).to_batches()[0],
    "pandas vectors": lambda x: pd.Series(list(x)),
    "array of vectors": lambda x: pd.Series(list(x)).to_numpy(),
    "polars vectors": lambda x: pl.DataFrame({"v": x}),
    "arrow vectors": lambda x: pa.array(x.tolist(), from_pandas=True),
    "masked array": _masked,
    "masked tensor": _masked_tensor,
    "csr": lambda x: sparse.csr_matrix(x.reshape(len(x), -1)),
    "coo": sparse.coo_array,
    "torch coo": lambda x: torch.tensor(x).to_sparse(),
    "torch csr": lambda x: torch.tensor(x).view(len(x), -1).to_sparse_csr(),
}
FAMILIES = ["diag", "missing", "poisson", "inspected", "regression", "latent-class", "dina"]


@pytest.mark.parametrize(("random_state", "family"), list(enumerate(FAMILIES)))
def test_every_container_gives_the_same_fit(family, random_state, monkeypatch):
    monkeypatch.setattr(sparse_rows, "_SMALL", 0)
    case, rng = CASES[family], np.random.default_rng(random_state)
    data = case.data(int(rng.integers(30, 60)), random_state)
    fields = {k: v.numpy() for k, v in (data if isinstance(data, dict) else {"x": data}).items()}
    rows = [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]
    forms = {name: {k: hold(v) for k, v in fields.items()} for name, hold in FIELDS.items()}
    forms = {name: form if len(form) > 1 else form["x"] for name, form in forms.items()}
    forms |= {"dataset": Rows(rows), "iterable": Flow(rows), "of batches": Flow([data])}
    wanted = fit(case.build(()), data, **STEPS).model
    scores = wanted.log_prob(data)
    for name, form in forms.items():
        assert torch.allclose(wanted.log_prob(form), scores, rtol=1e-12), name
        assert_same(fit(case.build(()), form, **STEPS).model, wanted)


def test_gaps_in_columns_of_any_type():
    cells, model = [[1, 0], [None, 1], [0, None]], dh.LatentClass(2, [2, 2])
    wanted = model.log_prob(np.array(cells, float))
    frame = pd.DataFrame(cells, columns=["a", "b"])
    for kind in ("Int8", "boolean", "category"):
        typed = frame.astype(kind)
        for table in (typed, pa.table(typed), pl.from_pandas(frame.astype("Int8"))):
            assert model.log_prob(table).equal(wanted), kind
    for rows in (list(_masked(frame.to_numpy())), Rows(_masked(frame.to_numpy())), Rows(cells)):
        assert model.log_prob(rows).equal(wanted)


def test_a_large_dataset_is_streamed(monkeypatch):
    monkeypatch.setattr(datasets, "_HELD_CELLS", 50)
    monkeypatch.setattr(datasets, "_BATCH_CELLS", 30)
    case = CASES["full"]
    x = case.data(40)
    assert next(iter(datasets.rows_of(Rows(x)))).shape == (15, 2)
    assert_same(*(fit(case.build(()), data, **STEPS).model for data in (x, Rows(x))))


def test_a_sparse_matrix_is_never_dense_as_a_whole(monkeypatch):
    x = sparse.random_array((12_000, 200), density=0.05, format="csr", random_state=0)
    dense, sizes = sparse_rows.SparseRows.__array__, []

    def watched(rows, *args, **options):
        sizes.append(len(rows))
        return dense(rows, *args, **options)

    monkeypatch.setattr(sparse_rows.SparseRows, "__array__", watched)
    monkeypatch.setattr("torchdhem.data.survey.RESERVE_ROWS", 1000)
    first, second = (fit(dh.GaussianMixture(1, 200, "diag"), d, **STEPS) for d in (x, x.toarray()))
    assert_same(first.model, second.model)
    assert 1000 <= max(sizes) < 6000


def test_repeated_entries_of_a_sparse_matrix_add_up():
    x = sparse.csr_array(([1, 2, 4], [1, 1, 0], [0, 2, 2, 3]), shape=(3, 2))
    model = dh.GaussianMixture(2, 2)
    assert model.log_prob(x).equal(model.log_prob([[0, 3], [0, 0], [4, 0]]))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"a": [1.0, 2], "day": pd.to_datetime(["2020", "2021"])}), "column 'day'"),
        (pl.DataFrame({"a": [1.0, 2], "code": ["1", "2"]}), "column 'code'"),
        (pa.table({"a": [1.0, 2], "b": [1, 2], "site": ["x", "y"]}), "column 'site'"),
        (pd.Series([np.ones(2), np.ones(3)], name="v"), "column 'v'.*one length"),
        (pl.DataFrame({"v": [[1.0, 2], None]}), "NaN at row 1"),
        (Rows([np.ones(2), np.ones(3)]), "rows of one shape"),
        (pl.DataFrame({"a": [1.0]}).lazy(), "collect"),
    ],
)
def test_what_holds_no_numbers_is_refused(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dh.fit(dh.GaussianMixture(1, 2), data)


@pytest.mark.parametrize("held", [sparse.csr_matrix, sparse.coo_array, torch.Tensor.to_sparse])
def test_many_problems_in_the_rows_of_a_sparse_matrix(held):
    counts = torch.poisson(torch.full((4, 50), 0.7), torch.Generator().manual_seed(0)).double()
    mask = (torch.arange(50) < 40).expand(4, 50).double()
    fits = dh.fit_many(dh.PoissonMixture(1), held(counts), held(mask))
    torch.testing.assert_close(fits.estimates()["rates"][:, 0], counts[:, :40].mean(1))
