import copy
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

import torchdhem as dh
from tests.stand_in import on_stand_in
from tests.support import assert_same, blobs, every_case, leave_the_group, run_ranks, started
from torchdhem.constraints import GreaterThan, MeanSeparation

X = torch.tensor(blobs(200)[0])


def test_online_em_nears_the_batch_fit_in_one_epoch():
    x = torch.tensor(blobs(60_000, gap=2.5)[0])
    model = started(x, constraints=[MeanSeparation(0.01)])
    batch = dh.fit(copy.deepcopy(model), x)
    online = dh.OnlineDHEM(model, n_total=len(x))
    steps = [online.step(rows) for rows in x.split(500)]
    assert model.log_prob(x).mean() > batch.log_likelihood / len(x) - 0.01
    assert steps[0].r < steps[-1].r == 1 and steps[0].xi > steps[-1].xi


def test_online_em_follows_a_moving_stream_inside_its_constraints():
    model = dh.GaussianMixture(3, 2, constraints=[GreaterThan("weights", 0.33)])
    online = dh.OnlineDHEM(model, n_total=1000, rate=0.2)
    for i in range(80):
        assert online.step((X + min(i, 40) / 10).requires_grad_()).min_slack > 0
    torch.testing.assert_close(
        model.means[:, 0].sort()[0], torch.tensor([4.0, 8, 12]).double(), atol=0.3, rtol=0
    )


@every_case
def test_online_em_resumes_and_survives_bad_and_tiny_batches(case):
    model = case.build([case.constraint()])
    if not isinstance(model, dh.ClosedFormModel):
        with pytest.raises(TypeError, match="keep_feasible"):
            dh.OnlineDHEM(model, 1000)
        return
    first, second = dh.OnlineDHEM(model, 1000), dh.OnlineDHEM(copy.deepcopy(model), 1000)
    data = case.data(400)
    for rows in data.split([1, 199, 1, 199]):
        first.step(rows)
    with pytest.raises(ValueError, match="row 0"):
        first.step(torch.full_like(data, torch.inf))
    second.load_state_dict(first.state_dict())
    assert first.step(data).log_likelihood == pytest.approx(second.step(data).log_likelihood)
    assert model.log_prob(data).sum() > case.build(()).log_prob(data).sum() - 1


@on_stand_in
def test_a_stream_follows_its_model_to_a_device_and_back(gpu):
    moved, still = (dh.OnlineDHEM(started(X), 200) for _ in range(2))
    for batch, device in zip(X.split(40), ["cpu", "cpu", gpu, gpu, "cpu"], strict=True):
        moved.model.to(device)
        moved.step(batch)
        still.step(batch)
    assert_same(moved.model, still.model)


def _stream(rank=0, ranks=1, **options):
    """Only the first rank has rows of the second batch, or edits its model after the third."""
    model = dh.GaussianMixture(3, 2, constraints=[GreaterThan("weights", 0.3)])
    online = dh.OnlineDHEM(model, 200, **options)
    for i, batch in enumerate(X.split(40)):
        online.step(batch[: 40 * (rank == 0)] if i == 1 else batch[rank::ranks])
        if i == 2 and rank == 0:
            model.means = model.means + 0.5
    with pytest.raises(ValueError, match="NaN"):
        online.step(X * torch.nan if rank == ranks - 1 else X)
    return model.estimates()


def test_ranks_keep_the_model_of_one_process_that_saw_every_row(tmp_path):
    run_ranks("tests.test_online", tmp_path, 2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert_same(first, second, 0)
    assert_same(first, _stream(), 1e-6)
    assert [path.name for path in tmp_path.glob("log*")] == ["log0"]


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    found = _stream(rank, 2, process_group=dist.group.WORLD, log_dir=folder / f"log{rank}")
    torch.save(found, folder / f"{rank}.pt")
    leave_the_group()
