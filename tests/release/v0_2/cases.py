"""The data, models and calls behind the fixtures of release 0.2.0, beyond those of 0.1.0.

Checkpoints fingerprint these data, and pickles name this module, so what is here must not change.
"""

import numpy as np
import pandas as pd
import torch

import torchdhem as dh
from tests.release import cases as first
from tests.release.cases import Case, bounded, counts, gaussian, lives, points, short_path
from torchdhem.constraints import (
    EigenvalueFloor,
    EigenvalueRatio,
    Fixed,
    GreaterThan,
    Inequality,
    Interval,
    LessThan,
    MeanSeparation,
    Ordered,
)

STRUCTURES = "EII VII EEI VEI EVI VVI EEE VEE EVE VVE EEV VEV EVV VVV"


def table():
    return pd.DataFrame(points(), columns=["length", "width"])


def labels():
    return np.where(np.arange(120) < 30, points() @ [1, -1] > 2, -1)


def words():
    levels = np.array(["no", "yes", "always"])[np.nan_to_num(first.answers()).astype(int)]
    return pd.DataFrame(levels, columns=["walks", "swims", "rides", "reads"])


def heavy_tails():
    rng = np.random.default_rng(8)
    return (rng.standard_t(3, (120, 2)) + (rng.random((120, 1)) < 0.6) * [9, -6]).round(3)


def factors():
    rng = np.random.default_rng(9)
    x = rng.normal(size=(150, 1)) * [1, 1, -1, 1] + 0.7 * rng.normal(size=(150, 4))
    return (x + (rng.random((150, 1)) < 0.6) * [6, -6, 6, 0]).round(3)


def directions():
    x = np.column_stack([points(), np.full(120, 2.0)])
    return (x / np.linalg.norm(x, axis=1, keepdims=True)).round(6)


def responses(family="gaussian"):
    rng = np.random.default_rng(10)
    x = rng.uniform(-1, 1, (150, 1)).round(3)
    linear = np.where(rng.random(150) < 0.5 + 0.3 * x[:, 0], 2.5 + x[:, 0], -0.5 * x[:, 0])
    if family == "binomial":
        y = rng.binomial(12, 1 / (1 + np.exp(1 - linear)))
        return {"x": x, "y": y.astype(float), "trials": np.full(150, 12.0)}
    y = rng.poisson(np.exp(linear)) if family == "poisson" else rng.normal(linear, 0.4)
    return {"x": x, "y": y.astype(float).round(3)}


def late_entries():
    data = first.censored()
    return data | {"entry": (data["time"] * (np.arange(120) % 3 == 0) / 4).round(5)}


def clusters(n=30_000, d=4):
    """Three of them, in more than 100,000 cells."""
    rng = np.random.default_rng(11)
    return (rng.normal(size=(n, d)) + 4 * np.eye(3, d)[rng.integers(0, 3, n)]).round(3)


def many_clusters():
    return clusters(140_000, 2)


def density_head():
    means = [[[0.0, 0.0]], [[2.0, 0.0]]]
    return dh.MixtureDensity(1, 2, 1, min_scale=0.01).assign(mean_coef=means)


def named():
    model = gaussian("diag", LessThan("means", 2.5, index=(slice(None), "length")))()
    model.feature_names = ["length", "width"]
    return model


def regression(family, *held, **settings):
    return Case(
        lambda: dh.RegressionMixture(2, 1, family, constraints=held, **settings),
        lambda: responses(family),
    )


class ShrunkNormals(first.Normals):
    def log_parameter_prior(self):
        return -self.means.square().sum()


NEW = {
    "student": Case(
        lambda: dh.StudentMixture(2, 2, constraints=[Interval("dof", 4.0, 30.0)]), heavy_tails
    ),
    "factor": Case(
        lambda: dh.FactorMixture(2, 4, 1, constraints=[GreaterThan("noise", 0.45)]), factors
    ),
    "sphere": Case(
        lambda: dh.VonMisesFisherMixture(2, 3, 1e6, [LessThan("concentrations", 10.0)]), directions
    ),
    "lines": regression("gaussian", LessThan("coef", 0.8, index=(slice(None), 1)), floor=1e-8),
    "gated": regression("poisson", n_gate_features=1),
    "density-head": Case(density_head, responses),
    "prior": Case(gaussian("full", prior="conjugate"), points),
    "named": Case(named, table),
    "VEV": Case(gaussian("VEV", GreaterThan("weights", 0.45)), points),
}
MODELS = {
    **first.MODELS,
    **{name: Case(gaussian(name), points) for name in STRUCTURES.split()},
    **NEW,
    "student-diag": Case(
        lambda: dh.StudentMixture(2, 2, "diag", 1e-4, [Fixed("dof", 4.0), EigenvalueRatio(1.2)]),
        heavy_tails,
    ),
    "binomial": regression("binomial", Ordered("coef", index=(slice(None), 0))),
    "words": Case(lambda: dh.LatentClass(2, [2, 2, 2, 3]), words),
    "truncated": Case(lambda: dh.WeibullMixture(2), late_entries),
    "own-prior": Case(ShrunkNormals, first.numbers),
}
REFITTED = [*NEW, "full", "closed-form"]
SEARCHED = ["student", "sphere", "lines", "prior"]
OWN_CODE = [*first.OWN_CODE, "own-prior"]
SAVED = MODELS


def separated():
    return gaussian("full", MeanSeparation(16.0), GreaterThan("weights", 0.45))()


def floored(d=4):
    return dh.GaussianMixture(3, d, "diag", constraints=[EigenvalueFloor(1.1)])


def floored_start():
    return floored().assign(weights=[0.2, 0.3, 0.5], means=np.eye(3, 4))


CHECKPOINTS = {
    **{name: MODELS[name] for name in ("student", "lines", "prior", "named", "closed-form")},
    "separated": Case(separated, points),
    "assigned": Case(bounded, counts),
    "adaptive": Case(bounded, counts, {"scheduler": "adaptive"}),
    "scheduler-object": Case(bounded, counts, {"scheduler": short_path()}),
    "labelled": Case(gaussian("tied"), points, {"labels": labels()}),
    "adam": first.CHECKPOINTS["adam"],
    "large": Case(floored_start, clusters),
}
# Fits that were stopped at a certain stage, which `make_fixtures.py` knows by the name's last word.
STAGES = {
    "small/starts": Case(gaussian("diag", EigenvalueFloor(0.8)), points),
    "small/moves": Case(gaussian("diag", EigenvalueFloor(0.8)), points),
    "small/paths": Case(bounded, counts),
    "small/end": Case(gaussian("diag", EigenvalueFloor(0.8)), points),
    "large/mini-batches": Case(floored, clusters),
    "large/climb": Case(floored, clusters),
    "tall/race": Case(lambda: floored(2), many_clusters),
    "tall/sample": Case(lambda: floored(2), many_clusters),
}
ENGINES = {
    "closed-form": Case(bounded, counts),
    "separated": Case(lambda: separated().assign(means=[[-1, 1], [4, -3]]), points),
    "lbfgs": first.ENGINES["lbfgs"],
}
STREAMS = {
    "floored": Case(gaussian("diag", EigenvalueFloor(0.8)), lambda: points(600)),
    "student": Case(NEW["student"].build, lambda: np.tile(heavy_tails(), (5, 1))),
    "closed-form": Case(
        lambda: first.Waits([first.RateRatio(5)]),
        lambda: np.random.default_rng(12).permutation(np.tile(lives(), 4)),
        {"rate": 0.2},
    ),
}


def problems():
    return counts().reshape(3, 50)


def heavier_second(model):
    return model.weights[1] - model.weights[0]


def constraints():
    """One of each kind, with each kind of index, for the fitted model "full"."""
    return [
        GreaterThan("means", torch.tensor([-9.0, -8.0])),
        LessThan("means", 9.0, index=(slice(None), 0)),
        Interval("weights", 0.1, 0.9, index=[0]),
        Ordered("means", 0.5, index=(slice(None), 1)),
        MeanSeparation(2.0),
        EigenvalueFloor(0.1),
        EigenvalueRatio(9),
        Inequality(heavier_second),
    ]
