"""Three real processes on gloo over loopback; the last has an empty shard."""

import sys
from datetime import timedelta
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import torchdhem as dh
from tests.support import (
    CASES,
    Normals,
    assert_same,
    blobs,
    fit,
    leave_the_group,
    rows_of,
    run_ranks,
    started,
)
from torchdhem.constraints import (
    ClusterSizes,
    Equality,
    GreaterThan,
    LessThan,
    MeanSeparation,
    Tied,
)

RANKS = 3
X = torch.tensor(blobs(400, gap=3.0)[0])
LARGE, LABELS = map(torch.tensor, blobs(20_000, gap=5.0))
FEW = torch.tensor(blobs(400)[1]).where(torch.arange(400) < 20, -1)  # all on the first rank
SHORT = {"init": "current", "scheduler": "barrier", "max_steps": 3}
JOBS = {
    **{name: (lambda c=c: c.build([c.constraint()]), c.data(), SHORT) for name, c in CASES.items()},
    "adaptive": (lambda: started(X, constraints=[MeanSeparation(20.0)]), X, {}),
    "sizes": (lambda: started(X, constraints=[ClusterSizes([0.5, 0.1, 0.1])]), X, SHORT),
    "equalities": (
        lambda: started(
            X, constraints=[Tied("covariances", [0, 1]), Equality(lambda m: m.means.sum())]
        ),
        X,
        SHORT,
    ),
    "search": (lambda: dh.GaussianMixture(3, 2), X, {}),
    "labels": (lambda: dh.GaussianMixture(3, 2), {"x": X, "label": FEW}, {"init": "quick"}),
    "large search": (lambda: dh.GaussianMixture(3, 2), LARGE[LABELS.argsort()], {}),
}


def _shard(data, rank):
    n = len(next(iter(data.values())) if isinstance(data, dict) else data)
    return rows_of(data, [slice(n // 4), slice(n // 4, n), slice(0)][rank])


class FailsLater(Normals):
    calls = 0

    def log_joint(self, batch):
        self.calls += 1
        if self.calls >= 5 and dist.get_rank() == 1:  # once could pass for a trial step's overflow
            raise ValueError("the disk is gone")
        return super().log_joint(batch)


def _error(model, data, **options):
    try:
        fit(model, data, process_group=dist.group.WORLD, **options)
    except (ValueError, OSError) as error:
        return f"{type(error).__name__}: {error}"


def _work(rank, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=120), RANKS, rank)
    shared, out, x = {"process_group": dist.group.WORLD}, {}, _shard(X, rank)
    for name, (make, data, options) in JOBS.items():
        result = fit(make(), _shard(data, rank), **options, **shared)
        steps = [(step.accepted, step.r, step.xi) for step in result.history]
        out[name] = result.model.estimates(), result.log_likelihood, steps
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as counted:
        out["passes"] = fit(started(X), x, scheduler="daem", max_steps=6, **shared).passes
    out["all-reduces"] = counted.call_count
    model = started(X)
    for _ in range(2):
        files = {"log_dir": folder / f"log{rank}", "checkpoint": folder / f"checkpoint{rank}"}
        out["resumed"] = len(fit(model, x, **files, **shared).history)
    out["errors"] = dh.standard_errors(model, x, **shared)
    out["nan"] = _error(started(X), x * torch.nan if rank == 1 else x)
    out["columns"] = _error(started(X), x[:, :1] if rank == 0 else x)
    out["later"] = _error(FailsLater(), x[:, 0])
    out["infeasible"] = _error(
        dh.GaussianMixture(2, 2, constraints=[GreaterThan("means", 1), LessThan("means", 0)]), x
    )
    out["unwritable"] = _error(started(X), x, checkpoint=folder / "store" / "file")
    wrapped = torch.nn.parallel.DistributedDataParallel(_Head())
    wrapped(X[rank::RANKS][:100]).backward()
    out["ddp"] = [p.grad for p in wrapped.parameters()]
    torch.save(out, folder / f"{rank}.pt")
    leave_the_group()


class _Head(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(2, dtype=torch.float64))
        self.mixture = started(X, constraints=[MeanSeparation(0.001)])

    def forward(self, x):
        return self.mixture.loss(x * self.gain, r=0.7, xi=1.0, n_total=400)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    run_ranks("tests.data.test_distributed", folder, RANKS)
    return folder, [torch.load(folder / f"{rank}.pt") for rank in range(RANKS)]


def test_ranks_agree_with_each_other_and_with_one_process(ranks):
    folder, (first, *others) = ranks
    for name, (make, data, options) in JOBS.items():
        for other in others:
            assert_same(other[name][0], first[name][0], 0)
            assert other[name][1:] == first[name][1:], name
        alone = fit(make(), data, **options)
        assert first[name][1] == pytest.approx(alone.log_likelihood, abs=1e-4), name
        assert_same(first[name][0], alone.model, 1e-4)

    assert first["all-reduces"] == first["passes"] - 1  # the first pass gathers the survey
    assert sorted(path.name for path in folder.glob("[lc]*")) == ["checkpoint0", "log0"]
    alone, head = fit(started(X), X), _Head()
    assert first["resumed"] == len(alone.history)
    assert_same(first["errors"], dh.standard_errors(alone.model, X), 1e-6)
    head(X[:300]).backward()
    torch.testing.assert_close(first["ddp"], [p.grad for p in head.parameters()])

    for out in (first, *others):
        assert "NaN at row 0" in out["nan"] and "2 columns" in out["columns"]
        assert "the disk is gone" in out["later"] and out["unwritable"]
        assert out["infeasible"].startswith("InfeasibleError")


if __name__ == "__main__":
    _work(int(sys.argv[2]), Path(sys.argv[1]))
