"""Draw docs/images/plots.png: each function of torchdhem.plot, on simulated data."""

import argparse
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

import torchdhem as dh
from torchdhem import plot
from torchdhem.constraints import MeanSeparation


def titled(panel: SubFigure, title: str) -> Axes:
    panel.suptitle(title, family="monospace")
    return panel.subplots()


def draw_gaussians(panels: list[SubFigure]) -> None:
    truth = dh.GaussianMixture(3, 2).assign(
        weights=[0.5, 0.3, 0.2],
        means=[[0, 0], [4, 3], [7, -1]],
        covariances=[[[1, 0.6], [0.6, 1]], [[1.5, -0.7], [-0.7, 1]], [[0.4, 0], [0, 1.2]]],
    )
    x = truth.sample(600)
    model = dh.GaussianMixture(3, 2, constraints=[MeanSeparation(14.0)])
    plot.homotopy(dh.fit(model, x, init="quick"), figure=panels[0])
    panels[0].suptitle("homotopy(result)", family="monospace")
    candidates = [dh.GaussianMixture(k, 2, c) for c in ("full", "diag") for k in range(2, 7)]
    chosen = dh.select(candidates, x, init="quick")
    plot.selection(chosen, ax=titled(panels[1], "selection(chosen)"))
    plot.components(model, x, ax=titled(panels[2], "components(model, x)"))
    plot.components(model, x, columns=0, ax=titled(panels[3], "components(model, x, columns=0)"))


def draw_lifetimes(panels: list[SubFigure]) -> None:
    truth = dh.WeibullMixture(3).assign(
        weights=[0.15, 0.25, 0.6], shapes=[0.6, 1, 6], scales=[3, 40, 80]
    )
    life, watched = truth.sample(400), 40 + 100 * torch.rand(400)
    data = {"time": life.minimum(watched), "event": life <= watched}
    result = dh.fit(dh.WeibullMixture.bathtub(), data)
    plot.hazard(result, torch.linspace(0.2, 95, 400), ax=titled(panels[0], "hazard(model, times)"))
    plot.survival(result, data, ax=titled(panels[1], "survival(model, data)"))


def draw_discrete(panels: list[SubFigure]) -> None:
    y = dh.ZeroInflatedPoisson().assign(zero_prob=0.25, rate=4.5).sample(500)
    plot.counts(dh.fit(dh.ZeroInflatedPoisson(), y), y, ax=titled(panels[0], "counts(model, y)"))

    yes = torch.tensor([[0.9] * 6, [0.8] * 3 + [0.2] * 3, [0.1] * 6], dtype=torch.float64)
    truth = dh.LatentClass(3, [2] * 6)
    truth.assign(weights=[0.2, 0.5, 0.3], probs=torch.stack([1 - yes, yes], dim=-1))
    result = dh.fit(dh.LatentClass(3, [2] * 6), truth.sample(800))
    plot.profiles(result, ax=titled(panels[1], "profiles(latent_class)"))

    q_matrix = [[1, 0, 0], [0, 1, 0], [0, 0, 1]] * 2 + [[1, 1, 0], [0, 1, 1], [1, 1, 1]]
    answers = dh.DINA(q_matrix).assign(weights=torch.arange(1, 9).double() / 36).sample(1500)
    plot.profiles(dh.fit(dh.DINA(q_matrix), answers), ax=titled(panels[2], "profiles(dina)"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).parents[1] / "docs" / "images" / "plots.png"
    parser.add_argument("--output", type=Path, default=default)
    output = parser.parse_args().output
    torch.manual_seed(0)
    figure = Figure(figsize=(14, 11.5), layout="constrained")
    panels = list(figure.subfigures(3, 3, wspace=0.04, hspace=0.04).flat)
    draw_gaussians(panels[:4])
    draw_lifetimes(panels[4:6])
    draw_discrete(panels[6:])
    figure.savefig(output, dpi=90)


if __name__ == "__main__":
    main()
