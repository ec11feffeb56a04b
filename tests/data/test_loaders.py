"""Loaders that would not give each row once on every pass."""

import numpy as np
import pytest
import torch
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, RandomSampler

import torchdhem as dh
from tests.support import assert_same, blobs, fit, started
from torchdhem.data.reader import Reader

X = torch.tensor(blobs(101)[0])
EM = {"scheduler": "em", "tol": 0, "max_steps": 3}


def _noisy(size):
    return lambda rows: (torch.stack(rows) * (1 + size * torch.randn(len(rows), 2))).float()


CHANGING = {
    "dropped": DataLoader(X, batch_sampler=BatchSampler(RandomSampler(X), 25, drop_last=True)),
    "with replacement": DataLoader(X, 25, sampler=RandomSampler(X, replacement=True)),
    "a subset": DataLoader(X, 25, sampler=RandomSampler(X, num_samples=50)),
    "augmented": DataLoader(X, 25, collate_fn=_noisy(0.05)),
}


@pytest.mark.parametrize("name", CHANGING)
def test_rows_that_differ_from_pass_to_pass_are_refused(name):
    model = started(X)
    with pytest.raises(ValueError, match="differ from pass to pass.*drop_last.*replacement"):
        dh.fit(model, CHANGING[name])
    assert_same(model, started(X), 0)


def test_rows_that_differ_by_order_and_rounding_are_fitted():
    loader = DataLoader(X, 25, shuffle=True, collate_fn=_noisy(1e-6))
    assert_same(fit(started(X), loader, **EM).model, fit(started(X), X, **EM).model, 1e-4)


def test_a_fixed_order_may_drop_its_last_batch():
    order = np.random.default_rng(0).permutation(101).tolist()
    loader = DataLoader(X, 25, sampler=order, drop_last=True)
    assert_same(fit(started(X), loader, **EM).model, fit(started(X), X[order[:100]], **EM).model)


@pytest.mark.parametrize(("ranks", "size"), [(2, 10), (3, 11), (4, 25), (7, None)])
def test_ranks_leave_out_the_rows_that_pad_their_shares(ranks, size):
    data, seen = X if size else list(X.split(4)), []
    for rank in range(ranks):
        loader = DataLoader(data, size, sampler=DistributedSampler(data, ranks, rank))
        seen += [batch for batch, _ in Reader(loader, started(X), shard=True).pieces(None)]
    assert torch.cat(seen)[:, 0].sort().values.equal(X[:, 0].sort().values)


def test_padding_is_refused_where_a_sample_is_several_rows():
    data = list(X[:100].split(4))
    loader = DataLoader(data, 2, sampler=DistributedSampler(data, 2, 1), collate_fn=torch.cat)
    with pytest.raises(ValueError, match="DistributedSampler pads"):
        list(Reader(loader, started(X), shard=True).pieces(None))
