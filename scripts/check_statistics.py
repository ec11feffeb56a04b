"""Seeded simulations of what a statistician relies on. See docs/inference.md."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import torch
from pages import DOCS, markdown, rewrite_block
from torch import Tensor
from tqdm import trange

import torchdhem as dh

Z = 1.959964
Draw = Callable[[dh.LatentModel, torch.Generator], Any]


def gaussian() -> dh.GaussianMixture:
    covariances = [[[1.0, 0.3], [0.3, 1.0]], [[1.5, -0.4], [-0.4, 0.8]]]
    return dh.GaussianMixture(2, 2).assign(
        weights=[0.35, 0.65], means=[[0.0, 0.0], [3.0, 2.0]], covariances=covariances
    )


def weibull() -> dh.WeibullMixture:
    return dh.WeibullMixture(2).assign(weights=[0.3, 0.7], shapes=[1.5, 5.0], scales=[2.0, 10.0])


def censored(time: Tensor, end: Tensor) -> dict[str, Tensor]:
    return {"time": time.minimum(end), "event": time <= end}


def lifetimes(model: dh.LatentModel, generator: torch.Generator) -> dict[str, Tensor]:
    """1,000 units, of which about 30% are still running when their study ends."""
    end = 4 + 12 * torch.rand(1000, generator=generator, dtype=torch.float64)
    return censored(model.sample(1000, generator), end)


def z_scores(model: dh.LatentModel, truth: dh.LatentModel, data: Any) -> dict[str, Tensor]:
    """(estimate − truth) / standard error, for each free entry."""
    errors, found = dh.standard_errors(model, data), model.estimates()
    return {
        name: ((found[name] - value) / errors[name])[errors[name] != 0]
        for name, value in truth.estimates().items()
    }


def coverage(
    name: str, make: Callable[[], dh.LatentModel], draw: Draw, reps: int
) -> list[list[str]]:
    """Fits start at the truth, so that components keep their labels. NaN counts as a miss."""
    scores = []
    for seed in trange(reps, desc=name, disable=None):
        model, data = make(), draw(make(), torch.Generator().manual_seed(seed))
        dh.fit(model, data, scheduler="em", accelerate=True, tol=1e-8)
        scores.append(z_scores(model, make(), data))
    rows = []
    for parameter in scores[0]:
        covered = (torch.stack([z[parameter] for z in scores]).abs() < Z).double().mean(0)
        rows.append([f"{name}: `{parameter}`", f"{covered.min():.1%}", f"{covered.max():.1%}"])
    return rows


def bathtub(units: int) -> str:
    truth = dh.WeibullMixture.bathtub().assign(
        weights=[0.15, 0.35, 0.5], shapes=[0.6, 1.0, 6.0], scales=[2.0, 60.0, 80.0]
    )
    generator = torch.Generator().manual_seed(0)
    end = 160 * torch.rand(units, generator=generator, dtype=torch.float64) ** 1.2
    data = censored(truth.sample(units, generator), end)
    model = dh.fit(dh.WeibullMixture.bathtub(), data).model
    worst = torch.cat(list(z_scores(model, truth, data).values())).abs().max()
    return (
        f"The default fit of a bathtub to {units:,} simulated units, "
        f"{1 - data['event'].double().mean():.0%} of them censored, has every parameter within "
        f"{worst:.1f} standard errors of the truth."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=500)
    parser.add_argument("--units", type=int, default=100_000, help="in the bathtub")
    parser.add_argument("--update-docs", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dh.FitWarning)
    torch.set_num_threads(1)
    rows = coverage("Gaussian", gaussian, lambda model, g: model.sample(1000, g), options.reps)
    rows += coverage("Censored Weibull", weibull, lifetimes, options.reps)
    header = [f"Coverage in {options.reps} samples", "Lowest entry", "Highest entry"]
    text = f"{markdown(header, rows)}\n\n{bathtub(options.units)}"
    print(text)
    if options.update_docs:
        rewrite_block(DOCS / "inference.md", "simulations", text)


if __name__ == "__main__":
    main()
