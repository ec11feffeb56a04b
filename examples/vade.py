"""Cluster handwritten digits with a variational autoencoder whose prior is a mixture.

This is VaDE (Jiang and others, 2017), trained from random weights and with no labels. Such a
network tends to leave some clusters without images. A bound on the prior's weights does not stop
that, since an image goes to the component that is nearest. `ClusterSizes` bounds their shares.
"""

import argparse

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import normalized_mutual_info_score
from torch import Tensor, nn

import torchdhem as dh
from torchdhem.constraints import ClusterSizes, Constraint, Interval

CLUSTERS, CODE, HIDDEN, BATCH = 10, 8, 128, 128
LEAST, MOST = 0.9 / CLUSTERS, 1.1 / CLUSTERS


def cluster(images: Tensor, constraint: Constraint, steps: int, seed: int) -> Tensor:
    torch.manual_seed(seed)
    pixels = images.shape[1]
    encoder = nn.Sequential(nn.Linear(pixels, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, 2 * CODE))
    decoder = nn.Sequential(nn.Linear(CODE, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, pixels))
    prior = dh.GaussianMixture(CLUSTERS, CODE, "diag", constraints=[constraint]).float()
    prior.assign(means=2 * torch.randn(CLUSTERS, CODE))
    network = nn.ModuleList([encoder, decoder, prior])
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    dh.keep_feasible(optimizer, prior)

    def encode(x: Tensor) -> tuple[Tensor, Tensor]:
        """A draw of each image's code, and the entropy of its law, up to a constant."""
        mean, log_spread = encoder(x).chunk(2, 1)
        return mean + log_spread.exp() * torch.randn_like(mean), log_spread.sum(1)

    for rows in torch.randint(len(images), (steps, BATCH)):
        codes, entropy = encode(images[rows])
        rebuilding = (decoder(codes) - images[rows]).square().sum(1) / (2 * 0.15**2)
        optimizer.zero_grad()
        ((rebuilding - entropy).mean() + prior.loss(codes)).backward()  # minus the ELBO
        optimizer.step()
        decay.step()

    network.eval()  # which stops the offsets of ClusterSizes, as it does a batch norm's statistics
    with torch.no_grad():
        return prior.predict(encode(images)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=800)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    pixels, digits = load_digits(return_X_y=True)
    images = torch.tensor(pixels / 16, dtype=torch.float32)
    print(f"{'Share of the images':<20}{'least':>8}{'most':>8}{'NMI with the digits':>22}")
    for name, constraint in {
        "bound on weights": Interval("weights", LEAST, MOST),
        "ClusterSizes": ClusterSizes(LEAST, MOST),
    }.items():
        found = cluster(images, constraint, options.steps, options.seed)
        shares = found.bincount(minlength=CLUSTERS) / len(found)
        agreement = normalized_mutual_info_score(digits, found)
        print(f"{name:<20}{shares.min():8.3f}{shares.max():8.3f}{agreement:22.2f}")


if __name__ == "__main__":
    main()
