"""Cluster handwritten digits with an autoencoder whose codes follow a Gaussian mixture.

The mixture is a layer like any other, trained by Adam. The labels are used only for the scores.
"""

import argparse
import copy
import warnings

import torch
from sklearn import mixture
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from torch import Tensor, nn

import torchdhem as dh
from torchdhem.constraints import MeanSeparation

CLUSTERS, CODE, HIDDEN, BATCH = 10, 10, 128, 128
MIXTURE_WEIGHT = 0.1  # of the mixture's loss, beside the squared error of an image


class Autoencoder(nn.Module):
    def __init__(self, pixels: int) -> None:
        super().__init__()
        # Codes of a fixed scale: the encoder cannot raise their density by shrinking them all.
        scale = nn.BatchNorm1d(CODE, affine=False)
        self.encode = nn.Sequential(
            nn.Linear(pixels, HIDDEN), nn.GELU(), nn.Linear(HIDDEN, CODE), scale
        )
        self.decode = nn.Sequential(nn.Linear(CODE, HIDDEN), nn.GELU(), nn.Linear(HIDDEN, pixels))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The codes, and the mean squared error of an image."""
        codes = self.encode(x)
        return codes, (self.decode(codes) - x).square().sum(1).mean()

    @torch.no_grad()
    def codes(self, x: Tensor) -> Tensor:
        return self.encode(x)


def batches(x: Tensor) -> tuple[Tensor, ...]:
    return x[torch.randperm(len(x))].tensor_split(len(x) // BATCH)


def pretrain(x: Tensor, epochs: int) -> Autoencoder:
    network = Autoencoder(x.shape[1])
    optimizer = torch.optim.Adam(network.parameters(), lr=3e-3)
    for _ in range(epochs):
        for batch in batches(x):
            optimizer.zero_grad()
            network(batch)[1].backward()
            optimizer.step()
    return network


def train(network: Autoencoder, head: dh.LatentModel, path: dh.FixedHomotopy, x: Tensor) -> Tensor:
    """Train both together, an epoch for each level of the path, and return the clusters."""
    optimizer = torch.optim.Adam([*network.parameters(), *head.parameters()], lr=3e-3)
    dh.keep_feasible(optimizer, head)
    for _ in range(path.levels):
        for batch in batches(x):
            codes, error = network(batch)
            loss = error + MIXTURE_WEIGHT * head.loss(codes, path.r, path.xi, n_total=len(x))
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        path.step()
    return head.predict(network.codes(x))


def mixture_of(x: Tensor, seed: int) -> dh.GaussianMixture:
    model = dh.GaussianMixture(CLUSTERS, x.shape[1], "tied")
    with warnings.catch_warnings():  # some pixels are always blank, and so rest on the floor
        warnings.filterwarnings("ignore", ".*rest on the floor", dh.FitWarning)
        dh.fit(model, x, init="quick", tol=1e-4, seed=seed)
    return model


def clusterings(x: Tensor, epochs: int, seed: int) -> dict[str, Tensor]:
    torch.manual_seed(seed)
    network = pretrain(x, epochs)
    codes = network.codes(x)
    start = mixture_of(codes, seed)
    peer = mixture.GaussianMixture(CLUSTERS, covariance_type="tied", random_state=seed)
    found = {
        "scikit-learn on raw pixels": torch.tensor(peer.fit_predict(x.double().numpy())),
        "mixture on raw pixels": mixture_of(x, seed).predict(x),
        "mixture on pretrained codes": start.predict(codes),
    }
    plain = dh.FixedHomotopy(r_init=1.0, xi_init=0.0, levels=epochs)
    homotopy = dh.FixedHomotopy(r_init=0.1, xi_init=1.0, levels=epochs)
    for name, path, constraints in [
        ("joint, no annealing or barrier", plain, []),
        ("joint, annealing and barrier", homotopy, [MeanSeparation(16.0)]),
    ]:
        head = dh.GaussianMixture(CLUSTERS, CODE, "tied", constraints=constraints)
        dh.initialize(head.assign(**start.estimates()), codes, init="current")
        torch.manual_seed(seed)  # both see the same batches
        found[name] = train(copy.deepcopy(network), head, path, x)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--epochs", type=int, default=60, help="of each of the two stages")
    options = parser.parse_args()
    pixels, digits = load_digits(return_X_y=True)
    x = torch.tensor(pixels / 16, dtype=torch.float32)
    runs = [clusterings(x, options.epochs, seed) for seed in range(options.seeds)]
    print(f"{'adjusted Rand index':<32}mean    each seed")
    for name in runs[0]:
        scores = [adjusted_rand_score(digits, run[name]) for run in runs]
        print(f"{name:<32}{sum(scores) / len(scores):.3f}  ", *(f"{s:.3f}" for s in scores))


if __name__ == "__main__":
    main()
