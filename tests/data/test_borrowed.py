"""Buffers that are refilled, loaders that repeat rows, and a device that is short of memory."""

from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset, get_worker_info

import torchdhem as dh
from tests.stand_in import on_stand_in
from tests.support import assert_same, blobs, fit, started
from torchdhem.data.reader import Reader
from torchdhem.numerics import placed

X = torch.tensor(blobs(103)[0])
EM = {"scheduler": "em", "tol": 0, "max_steps": 3}


def same_fit(model, data, **options):
    wanted = fit(started(X), X, **EM)
    found = fit(model, data, **EM, **options)
    assert found.n_rows == len(X) and found.log_likelihood == pytest.approx(wanted.log_likelihood)


class Refilled:
    def __init__(self, device="cpu"):
        self.rows = X.to(device, copy=True)

    def __iter__(self):
        for part in X.split(20):
            yield self.rows[: len(part)].copy_(part)


@on_stand_in
def test_a_buffer_on_the_device_that_is_refilled(gpu):
    same_fit(started(X).to(gpu), Refilled(gpu), transform=lambda batch: batch)


def test_a_data_set_that_writes_each_row_to_one_buffer():
    class Rows(Dataset):
        row = np.zeros(2)

        def __len__(self):
            return len(X)

        def __getitem__(self, i):
            self.row[:] = X[i]
            return self.row

    same_fit(started(X), Rows())


def test_the_gradient_of_scores_on_a_refilled_buffer():
    model = started(X)
    scores = (model.log_prob(data).sum() for data in (Refilled(), X))
    torch.testing.assert_close(*(torch.autograd.grad(s, [*model.parameters()]) for s in scores))


@on_stand_in
def test_pinned_memory_of_the_user_s_is_copied_before_it_is_sent(gpu):
    rows, sent, to = X.clone(), [], torch.Tensor.to

    def watched(tensor, *args, **options):
        sent.extend([tensor.data_ptr()] * options.get("non_blocking", False))
        return to(tensor, *args, **options)

    pinned = mock.patch.object(torch.Tensor, "is_pinned", lambda tensor: tensor is rows)
    with pinned, mock.patch.object(torch.Tensor, "to", watched):
        assert placed(rows, gpu).cpu().equal(X)
    assert sent and rows.data_ptr() not in sent


def test_a_transform_keeps_the_caller_s_autocast():
    seen = set()

    def encode(batch):
        seen.add((batch.float() @ torch.eye(2)).dtype)
        return batch

    with torch.autocast("cpu", torch.bfloat16):
        same_fit(started(X), X, transform=encode)
    assert seen == {torch.bfloat16}


@pytest.mark.parametrize("options", [{}, {"transform": torch.clone}])
def test_a_loader_that_is_read_once_must_not_drop_rows_at_random(options):
    counts = X[:, 0].abs().round()
    with pytest.raises(ValueError, match="differ from pass to pass"):
        dh.fit(dh.PoissonMixture(1), DataLoader(counts, 10, True, drop_last=True), **options)
    assert dh.fit(dh.PoissonMixture(1), DataLoader(counts, 10, True), **options).n_rows == 103


class Stream(IterableDataset):
    def __init__(self, shares):
        self.shares = shares

    def __iter__(self):
        worker = get_worker_info() if self.shares else None
        return iter(X[:102] if worker is None else X[:102][worker.id :: worker.num_workers])


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork")
def test_workers_that_each_give_all_the_rows_are_refused():
    with pytest.raises(ValueError, match="workers gives all the rows"):
        dh.fit(started(X), DataLoader(Stream(False), 25, num_workers=2))
    loader = DataLoader(Stream(True), 25, num_workers=2)
    assert fit(started(X), loader, scheduler="em", max_steps=0).n_rows == 102


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize(("ranks", "size"), [(2, 10), (3, 12), (4, 100)])
def test_the_rows_with_which_accelerate_pads_are_left_out(ranks, size, split):
    prepare, seen = pytest.importorskip("accelerate.data_loader").prepare_data_loader, []
    for rank in range(ranks):
        loader = prepare(DataLoader(X, size), None, ranks, rank, split_batches=split)
        seen += [batch for batch, _ in Reader(loader, started(X), shard=True).pieces(None)]
    assert torch.cat(seen)[:, 0].sort().values.equal(X[:, 0].sort().values)
    with pytest.raises(ValueError, match="Accelerate pads"):
        Reader(prepare(DataLoader(Stream(False), size), None, ranks, 0), started(X), shard=True)


class Greedy(dh.LatentModel):
    """It runs out of memory on more than `room` rows, and notes the most that it has taken."""

    def __init__(self, k=3, room=10**9):
        super().__init__()
        self.room, self.most = room, 0
        self.centres = torch.nn.Parameter(X[torch.arange(k) % len(X)].clone())

    def log_joint(self, x):
        if len(x) > self.room:
            raise torch.cuda.OutOfMemoryError("out of memory")
        self.most = max(self.most, len(x))
        return -(x[:, None] - self.centres).square().sum(-1) / 2


def test_chunks_shrink_when_memory_runs_out():
    rows = X.repeat(20, 1)
    short, wanted = (fit(Greedy(room=room), rows, **EM).model for room in (600, 10**9))
    assert_same(short, wanted, 1e-6)
    torch.testing.assert_close(short.log_prob(rows), wanted.log_prob(rows))
    with pytest.raises(torch.cuda.OutOfMemoryError):
        Greedy(room=0).log_prob(X)


def test_the_batches_of_a_transform_shrink_too():
    same_fit(started(X), X, transform=lambda x: Greedy(room=30).log_joint(x).new_tensor(x.numpy()))


def test_a_custom_model_s_chunks_allow_for_its_components():
    model, rows = Greedy(k=512), X.repeat(200, 1)
    model.predict(rows)
    dh.DHEM(model, rows, "em")
    assert 100 < model.most <= 2**22 // (512 * 2)
