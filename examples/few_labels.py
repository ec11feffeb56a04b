"""Handwritten digits with 1% of their labels: a mixture that also learns from the other 99%."""

import argparse

import numpy as np
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression

import torchdhem as dh
from torchdhem.constraints import EigenvalueFloor

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--draws", type=int, default=10, help="of the labelled rows")
draws = parser.parse_args().draws

pixels, digit = load_digits(return_X_y=True)
x = PCA(30, svd_solver="full").fit_transform(pixels)


def fitted(labels: np.ndarray | None, seed: int) -> dh.GaussianMixture:
    """The floor keeps covariances from overfitting. The quick start begins at the labelled rows."""
    model = dh.GaussianMixture(10, 30, constraints=[EigenvalueFloor(10.0)])
    path = dh.FixedHomotopy(r_init=1.0, xi_init=1e-8)
    dh.fit(model, x, labels=labels, init="quick", scheduler=path, tol=1e-3, seed=seed)
    return model


def accuracies(seed: int) -> dict[str, float]:
    """On the unlabelled rows, with two labels for each digit: 20 of 1,797."""
    rng, labels = np.random.default_rng(seed), np.full(len(x), -1)
    for k in range(10):
        labels[rng.choice(np.flatnonzero(digit == k), 2, replace=False)] = k
    known = labels >= 0

    # Without labels in the fit, they can only name its clusters afterwards.
    clusters = fitted(None, seed)
    names = (clusters.posterior(x[known]).detach().numpy().T @ np.eye(10)[labels[known]]).argmax(1)

    guesses = {
        "labels alone": LogisticRegression(max_iter=1000).fit(x[known], labels[known]).predict(x),
        "clusters, named afterwards": names[clusters.predict(x).numpy()],
        "mixture with labels": fitted(labels, seed).predict(x).numpy(),
    }
    return {name: (guess == digit)[~known].mean() for name, guess in guesses.items()}


runs = [accuracies(seed) for seed in range(draws)]
print(f"Accuracy on the unlabelled rows, as the mean of {draws} draws of the labels")
for name in runs[0]:
    print(f"  {name:<28}{np.mean([run[name] for run in runs]):.3f}")
