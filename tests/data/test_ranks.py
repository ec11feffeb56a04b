"""Two ranks that differ: the call works, or both raise the same error."""

import re
import sys
from datetime import timedelta
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import torchdhem as dh
from tests.support import blobs, fit, leave_the_group, run_ranks, started
from torchdhem.constraints import GreaterThan, Inequality
from torchdhem.data.group import Group

X = torch.tensor(blobs(200, gap=3.0)[0])
EM = {"scheduler": "em", "tol": 0, "max_steps": 4}


class Refusal(Exception):
    pass


def fails_after(calls, error=Refusal):
    seen = []

    def function(model, *_):
        seen.append(None)
        if len(seen) > calls:
            raise error("the well is dry")
        return model.weights

    return function


def second(rank, value, otherwise=None):
    return value if rank else otherwise


def fitted(rank, model=None, data=None, **options):
    data = X[rank::2] if data is None else data
    result = fit(model or started(X), data, process_group=dist.group.WORLD, **EM | options)
    return result.log_likelihood, len(result.history), result.validation_log_likelihood


def stepped(rank, edit=False, **options):
    em = dh.DHEM(started(X), X[rank::2], process_group=dist.group.WORLD, **options)
    em.step()
    if edit:
        em.model.assign(means=em.model.means + 1)
    return em.step().log_likelihood


def streamed(rank, **options):
    online = dh.OnlineDHEM(started(X), process_group=dist.group.WORLD, **options)
    return online.step(X[rank::2]).log_likelihood


def selected(rank, sizes, **options):
    models = [dh.GaussianMixture(k, 2) for k in sizes]
    options |= {"process_group": dist.group.WORLD, "init": "quick", "tol": 1e-3}
    return dh.select(models, X[rank::2], **options).best.log_likelihood


def shift(model, step):
    model.assign(means=model.means + 0.1)


def bounded(fn):
    return started(X, constraints=[Inequality(fn, "own")])


def sharded(rank):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    model = fully_shard(started(X), mesh=init_device_mesh("cpu", (2,)))
    dh.keep_feasible(torch.optim.SGD(model.parameters(), 0.1), model)


SAME_FIT = {
    "loader": lambda r: fitted(r, data=second(r, [*X[1::2].split(30)], X[::2])),
    "transform": lambda r: fitted(r, transform=second(r, torch.clone)),
    "chunk_size": lambda r: fitted(r, chunk_size=second(r, 7)),
    "seed": lambda r: fitted(r, seed=r),
    "max_seconds": lambda r: fitted(r, max_seconds=second(r, 1000)),
    "checkpoint": lambda r: fitted(r, checkpoint=second(r, None, Path(sys.argv[1]) / "fit")),
    "validation": lambda r: fitted(r, validation=second(r, X)),
}
WORKS = {
    "converged_when": lambda r: fitted(r, max_steps=50, converged_when=second(r, lambda *_: True)),
    "no time": lambda r: fitted(r, max_steps=10**6, max_seconds=second(r, 0.01)),
    "edits": lambda r: fitted(r, callbacks=second(r, [], [shift])),
    "DHEM edits": lambda r: stepped(r, edit=r == 0),
    "DHEM test": lambda r: stepped(r, converged_when=lambda *_: r == 0),
    "select": lambda r: selected(r, [2, 3], **second(r, {"max_seconds": 1000}, {})),
}
GROUP = {"process_group": None}
RAISES = {
    "tol": (lambda r: fitted(r, tol=r), "ValueError: .*differ in tol"),
    "scheduler": (lambda r: fitted(r, scheduler=second(r, "daem", "em")), "differ in scheduler"),
    "bad option": (lambda r: fitted(r, init=second(r, "bad", "auto")), "ValueError: .*init must"),
    "lost file": (lambda r: fitted(r, checkpoint=second(r, "fit")), "rank 0 writes"),
    "model": (lambda r: fitted(r, dh.GaussianMixture(2 + r, 2)), "differ in model"),
    "bound": (
        lambda r: fitted(r, started(X, constraints=[GreaterThan("means", -99.0 - r)])),
        "differ in constraints",
    ),
    "constraint": (
        lambda r: fitted(r, bounded(fails_after(second(r, 6, 10**9))), scheduler="barrier"),
        "Refusal: .*dry",
    ),
    "test": (lambda r: fitted(r, converged_when=second(r, fails_after(0))), "Refusal: .*dry"),
    "interrupt": (
        lambda r: fitted(r, callbacks=second(r, [fails_after(1, KeyboardInterrupt)], [])),
        "KeyboardInterrupt",
    ),
    "DHEM": (lambda r: stepped(r, accelerate=bool(r)), "differ in accelerate"),
    "online": (lambda r: streamed(r, n_total=100 + r), "differ in n_total"),
    "candidates": (lambda r: selected(r, range(1, 3 + r)), "differ in models"),
    "initialize": (
        lambda r: dh.initialize(second(r, "no model", started(X)), X, **GROUP),
        "TypeError: .*LatentModel",
    ),
    "errors": (lambda r: dh.standard_errors(second(r, 0, started(X)), X, **GROUP), "TypeError"),
    "FSDP": (sharded, "ValueError: .*FSDP"),
}


def _work(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=120), 2, rank)
    GROUP["process_group"], out = dist.group.WORLD, {}
    for name, call in (
        {name: call for name, (call, _) in RAISES.items()} | SAME_FIT | WORKS
    ).items():
        try:
            out[name] = call(rank)
        except BaseException as error:
            out[name] = f"{type(error).__name__}: {error}"
    with mock.patch.object(dist, "get_backend_config", return_value="cuda:nccl"):
        out["carrier"] = Group(dist.group.WORLD)._carrier(X.device).type
    torch.save(out, folder / f"{rank}.pt")
    leave_the_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    run_ranks("tests.data.test_ranks", folder, 2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("name", SAME_FIT)
def test_a_difference_that_changes_nothing(ranks, name):
    alone = fit(started(X), X, **EM).log_likelihood
    held_out = pytest.approx(alone) if name == "validation" else None
    assert ranks[0][name] == ranks[1][name] == (pytest.approx(alone), 4, held_out)


@pytest.mark.parametrize("name", WORKS)
def test_a_difference_that_the_ranks_settle(ranks, name):
    assert ranks[0][name] == ranks[1][name] and not isinstance(ranks[0][name], str)


@pytest.mark.parametrize("name", RAISES)
def test_every_rank_raises_the_same_error(ranks, name):
    for out in ranks:
        assert re.search(RAISES[name][1], str(out[name]))


def test_a_group_without_the_cpu_sends_from_its_own_device(ranks):
    assert ranks[0]["carrier"] == "cuda"


if __name__ == "__main__":
    _work(int(sys.argv[2]), Path(sys.argv[1]))
