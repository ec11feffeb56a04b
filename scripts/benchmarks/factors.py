"""A whole fit of low-rank covariances, beside scikit-learn's diagonal and full ones."""

import argparse

from pages import markdown
from sklearn.mixture import GaussianMixture

from .cases import FACTORS
from .timing import per_step
from .whole import fit_ours, fit_theirs


def study(options: argparse.Namespace) -> str:
    x, held, _ = FACTORS.split(options.scale)
    ours, diagonal = (
        fit_ours(FACTORS, x, held, options.device, options.seed),
        fit_theirs(FACTORS, x, held),
    )

    def full(steps: int) -> None:
        settings = {"init_params": "random", "tol": 0, "random_state": 0}
        GaussianMixture(FACTORS.k, max_iter=steps, **settings).fit(x)

    table = [
        ["`FactorMixture`, rank 12", f"{ours.seconds:.1f}", f"{ours.log_likelihood:.1f}"],
        ["scikit-learn, diagonal", f"{diagonal.seconds:.1f}", f"{diagonal.log_likelihood:.1f}"],
        ["scikit-learn, five full iterations", f"{5 * per_step(full, 1, 2, repeats=1):.1f}", "–"],
    ]
    return markdown([f"{len(x):,} × {x.shape[1]}, K = {FACTORS.k}", "Seconds", "Held out"], table)
