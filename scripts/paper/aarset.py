"""Aarset's bathtub: three Weibull components for the failure times of 50 devices."""

from typing import NamedTuple

import numpy as np
import torch

import torchdhem as dh

from .methods import METHODS, R_INIT, Scheduler, scheduler_for, textbook_fit

SOURCE = (
    'M. V. Aarset (1987), "How to identify a bathtub hazard rate", IEEE Transactions on '
    "Reliability 36(1); also in the repository github.com/ddsy999/paper-DHEM"
)
START_SHAPES = np.array([0.5, 1.0, 2.0])
START_RATES = np.array([0.149088121, 0.015052588, 0.002191824])  # λ = scale^−shape
TAU = 0.1
TOLERANCE = 1e-12

SMALL_BARRIER, TEMPERED = "Barrier, `xi_init=0.1`", "DHEM, `r_end=0.9326`"


class Run(NamedTuple):
    """A fit, with the shapes and their gradients at its start and after each accepted step."""

    result: dh.FitResult
    shapes: np.ndarray
    gradients: np.ndarray


def is_published_sample(times: np.ndarray) -> bool:
    """Whether these times have the number and the mean of Aarset's."""
    return len(times) == 50 and abs(times.mean() - 45.686) < 1e-6


def new_model() -> dh.WeibullMixture:
    scales = START_RATES ** (-1 / START_SHAPES)
    return dh.WeibullMixture.bathtub().assign(shapes=START_SHAPES, scales=scales)


@torch.no_grad()
def shape_gradients(model: dh.WeibullMixture, times: np.ndarray, r: float) -> np.ndarray:
    """∂Q_r / ∂β for each component, with its λ profiled out."""
    z, shapes, log_t = model.posterior(times, r), model.shapes, torch.from_numpy(np.log(times))
    tilted = (z.log() + log_t[:, None] * shapes).softmax(0)  # z · t^β overflows outside log space
    return (z.sum(0) * (1 / shapes - log_t @ tilted) + log_t @ z).numpy()


def xi_init(times: np.ndarray) -> float:
    """The paper's τ · minⱼ |∂Q_r / ∂βⱼ| · (the distance from βⱼ to its nearest bound)."""
    early, _, late = np.abs(shape_gradients(new_model(), times, R_INIT))
    first, _, third = START_SHAPES
    return float(TAU * min(early * min(first, 1 - first), late * (third - 1)))


def run_scheduler(scheduler: Scheduler, times: np.ndarray) -> Run:
    model, shapes, gradients = new_model(), [], []

    def note(r: float) -> None:
        shapes.append(model.estimates()["shapes"].numpy().copy())
        gradients.append(shape_gradients(model, times, r))

    def watch(_model: dh.LatentModel, step: dh.Step) -> None:
        if step.accepted:
            note(step.r)

    note(scheduler.r)
    result = textbook_fit(model, times, scheduler, tol=TOLERANCE, callbacks=[watch])
    return Run(result, np.array(shapes), np.array(gradients))


def run(times: np.ndarray) -> dict[str, Run]:
    """The five methods, and the two variants that reach the paper's other rows."""
    xi = xi_init(times)
    schedulers = {method: scheduler_for(method, xi) for method in METHODS}
    schedulers[SMALL_BARRIER] = scheduler_for("Barrier", 0.1)
    schedulers[TEMPERED] = scheduler_for("DHEM", xi, r_end=0.9326)
    return {name: run_scheduler(scheduler, times) for name, scheduler in schedulers.items()}
