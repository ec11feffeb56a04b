"""A training step through `loss`, beside the same step written with `MixtureSameFamily`."""

import argparse
from collections.abc import Callable
from functools import partial

import torch
from pages import markdown
from torch import Tensor, nn
from torch import distributions as td

import torchdhem as dh

from .timing import best_of

# Covariance, rows, columns and components.
SIZES = [
    ("diag", 64, 2, 3),
    ("diag", 256, 16, 10),
    ("diag", 1024, 128, 32),
    ("full", 64, 2, 3),
    ("full", 256, 16, 10),
    ("full", 1024, 64, 16),
]
_STEPS = 5  # in one timing


class ByHand(nn.Module):
    """The head as it is usually written: in float32, and here without torch's slow validation."""

    def __init__(self, means: Tensor, full: bool) -> None:
        super().__init__()
        k, d = means.shape
        self.logits, self.means = nn.Parameter(torch.zeros(k)), nn.Parameter(means.clone())
        self.log_scales = nn.Parameter(torch.zeros(k, d))
        self.lower = nn.Parameter(torch.zeros(k, d, d)) if full else None

    def loss(self, x: Tensor) -> Tensor:
        quick, scales = {"validate_args": False}, self.log_scales.exp()
        if self.lower is None:
            parts = td.Independent(td.Normal(self.means, scales, **quick), 1, **quick)
        else:
            root = self.lower.tril(-1) + scales.diag_embed()
            parts = td.MultivariateNormal(self.means, scale_tril=root, **quick)
        choice = td.Categorical(logits=self.logits, **quick)
        return -td.MixtureSameFamily(choice, parts, **quick).log_prob(x).mean()


def trainer(head: nn.Module, x: Tensor) -> Callable[[], None]:
    """A few steps of AdamW, with the gradient in the rows that an encoder would need."""
    optimizer = torch.optim.AdamW(head.to(x.device).parameters())

    def train() -> None:
        for _ in range(_STEPS):
            optimizer.zero_grad()
            loss = head.loss(x.detach().requires_grad_())
            loss.backward()
            optimizer.step()
        loss.item()  # which waits for the device

    return train


def study(options: argparse.Namespace) -> str:
    generator, table = torch.Generator().manual_seed(0), []
    for covariance, n, d, k in SIZES:
        means = torch.randn(k, d, generator=generator)
        x = means[torch.arange(n) % k] + torch.randn(n, d, generator=generator)
        make = partial(dh.GaussianMixture, k, d, covariance)
        heads = [make().assign(means=means), make().assign(means=means).float()]
        heads.append(ByHand(means, covariance == "full"))
        runs = [trainer(head, x.to(options.device)) for head in heads]
        *ours, theirs = best_of(max(round(30 * options.scale), 2), *runs)
        times = [f"{1e3 * seconds / _STEPS:.2f}" for seconds in (*ours, theirs)]
        table.append([f"{covariance}, {n} × {d}, K = {k}", *times, f"{theirs / max(ours):.2f}"])
    heading = ["`loss`, ms", "With `.float()`, ms", "`MixtureSameFamily`, ms", "Times as fast"]
    return markdown(["A step on float32 rows", *heading], table)
