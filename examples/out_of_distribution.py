"""Notice images of a kind that a classifier has never seen, by the density of its features.

A small network learns six of Fashion-MNIST's ten classes. A mixture is fitted to its features,
without the labels, and a low `log_prob` marks a stranger. The network's own confidence is the usual
baseline. On Debian, `apt-get install dataset-fashion-mnist` gives the data.
"""

import argparse
import gzip
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn

import torchdhem as dh
from torchdhem.constraints import EigenvalueFloor

KNOWN, WIDTH, BATCH = 6, 64, 128


def fashion(folder: Path, part: str) -> tuple[Tensor, Tensor]:
    def read(kind: str, header: int) -> Tensor:
        content = gzip.decompress((folder / f"{part}-{kind}-ubyte.gz").read_bytes())
        return torch.tensor(np.frombuffer(content, np.uint8, offset=header))

    return read("images-idx3", 16).view(-1, 1, 28, 28) / 255, read("labels-idx1", 8).long()


def train(images: Tensor, labels: Tensor, steps: int) -> tuple[nn.Module, nn.Module]:
    encoder = nn.Sequential(
        *(nn.Conv2d(1, 16, 5, stride=2), nn.ReLU(), nn.Conv2d(16, 32, 3, stride=2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * 5 * 5, WIDTH), nn.LayerNorm(WIDTH)),
    )
    classifier = nn.Sequential(encoder, nn.ReLU(), nn.Linear(WIDTH, KNOWN))
    optimizer = torch.optim.AdamW(classifier.parameters(), lr=2e-3)
    for rows in torch.randint(len(images), (steps, BATCH)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(classifier(images[rows]), labels[rows]).backward()
        optimizer.step()
    return encoder, classifier.requires_grad_(False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default="/usr/share/datasets/fashion-mnist")
    parser.add_argument("--steps", type=int, default=1000, help="of the network's training")
    parser.add_argument("--rows", type=int, default=36_000, help="of the known classes to use")
    parser.add_argument("--components", type=int, default=24)
    options = parser.parse_args()
    if not options.data.is_dir():
        parser.error(f"no Fashion-MNIST in {options.data}: apt-get install dataset-fashion-mnist")
    torch.manual_seed(0)
    images, labels = fashion(options.data, "train")
    known = (labels < KNOWN).nonzero()[: options.rows, 0]
    encoder, classifier = train(images[known], labels[known], options.steps)

    features = torch.cat([encoder(images[rows]) for rows in known.split(1000)])
    floor = [EigenvalueFloor(1e-4)]  # normalised features do not vary at all in one direction
    one, many = (dh.GaussianMixture(k, WIDTH, constraints=floor) for k in (1, options.components))
    for density in (one, many):
        dh.fit(density, features)
    scorers = {
        "softmax confidence": lambda x: classifier(x).log_softmax(-1).amax(-1),
        "single Gaussian": lambda x: one.log_prob(encoder(x)).detach(),
        "mixture": lambda x: many.log_prob(encoder(x)).detach(),
    }

    images, labels = fashion(options.data, "t10k")
    digits = torch.tensor(load_digits().images, dtype=torch.float32)[:, None] / 16
    familiar = images[labels < KNOWN]
    strangers = {
        "other classes": images[labels >= KNOWN],
        "upside down": familiar.flip(-2),
        "digits": nn.functional.interpolate(digits, 28, mode="bilinear"),
    }
    print(f"{'AUROC against':<20}", *(f"{name:>14}" for name in strangers))
    for name, score in scorers.items():
        usual, areas = score(familiar), []
        for strange in strangers.values():
            truth = [1] * len(usual) + [0] * len(strange)
            areas.append(roc_auc_score(truth, torch.cat([usual, score(strange)])))
        print(f"{name:<20}", *(f"{area:>14.3f}" for area in areas))


if __name__ == "__main__":
    main()
