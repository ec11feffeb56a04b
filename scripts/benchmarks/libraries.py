"""Each library's EM, as a function of the number of iterations from one start.

A builder takes the rows, the start, the covariance type and the device. The function that it
returns fits, and gives back a way to get the mean log-likelihood, which is not timed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Start = dict[str, np.ndarray]
Run = Callable[[int], Callable[[], float]]


def on(device: str, model: Any) -> Any:
    """MPS has no float64."""
    return (model.float() if device.startswith("mps") else model).to(device)


def torchdhem(x: np.ndarray, start: Start, covariance: str, device: str) -> Run:
    import torch

    import torchdhem as dh

    data = torch.from_numpy(x).to(device)

    def run(steps: int) -> Callable[[], float]:
        model = on(device, dh.GaussianMixture(*start["means"].shape, covariance).assign(**start))
        result = dh.fit(model, data, scheduler="em", tol=0, max_steps=steps, progress=False)
        return lambda: result.log_likelihood / len(x)

    return run


def scikit_learn(x: np.ndarray, start: Start, covariance: str, device: str) -> Run:
    from sklearn.mixture import GaussianMixture

    def run(steps: int) -> Callable[[], float]:
        model = GaussianMixture(
            len(start["weights"]),
            covariance_type=covariance,
            tol=0,
            max_iter=steps,
            init_params="random_from_data",
            weights_init=start["weights"],
            means_init=start["means"],
            precisions_init=start["covariances"],  # they are identities
        ).fit(x)
        return lambda: float(model.score_samples(x).mean(dtype=np.float64))

    return run


def pomegranate(x: np.ndarray, start: Start, covariance: str, device: str) -> Run:
    import torch
    from pomegranate.distributions import Normal
    from pomegranate.gmm import GeneralMixtureModel

    data = torch.from_numpy(x).to(device)

    def run(steps: int) -> Callable[[], float]:
        weights, means, covariances = map(torch.tensor, start.values())
        parts = [
            Normal(mean, spread, covariance, check_data=False)
            for mean, spread in zip(means, covariances, strict=True)
        ]
        model = GeneralMixtureModel(parts, weights, max_iter=steps, tol=-np.inf, check_data=False)
        model.to(device).fit(data).priors.cpu()  # reading a result waits for a GPU
        return lambda: model.log_probability(data).double().mean().item()

    return run


def torchgmm(x: np.ndarray, start: Start, covariance: str, device: str) -> Run:
    """Its estimator cannot start from given covariances, so this drives its training module."""
    import logging

    import pytorch_lightning as lightning
    import torch
    from torchgmm.bayes.gmm.lightning_module import GaussianMixtureLightningModule
    from torchgmm.bayes.gmm.model import GaussianMixtureModel, GaussianMixtureModelConfig

    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    data = torch.from_numpy(x).to(device)
    torch.set_default_dtype(data.dtype)
    quiet: dict[str, Any] = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )

    def run(steps: int) -> Callable[[], float]:
        model = GaussianMixtureModel(GaussianMixtureModelConfig(*start["means"].shape, covariance))
        stored = model.component_probs, model.means, model.precisions_cholesky
        for buffer, value in zip(stored, start.values(), strict=True):
            buffer.copy_(torch.from_numpy(value))
        trainer = lightning.Trainer(
            accelerator=data.device.type,
            devices=1,
            max_epochs=steps,
            precision=8 * x.itemsize,
            **quiet,
        )
        loader = torch.utils.data.DataLoader([data], batch_size=None)
        trainer.fit(GaussianMixtureLightningModule(model, convergence_tolerance=0), loader)
        return lambda: model.to(device)(data)[1].double().mean().item()

    return run


def gmmx(x: np.ndarray, start: Start, covariance: str, device: str) -> Run:
    import jax

    jax.config.update("jax_enable_x64", x.dtype == np.float64)
    from gmmx import EMFitter, GaussianMixtureModelJax

    data = jax.device_put(x, jax.devices(device.partition(":")[0])[0])

    def run(steps: int) -> Callable[[], float]:
        model = GaussianMixtureModelJax.from_squeezed(**start, covariance_type=covariance)
        result = jax.block_until_ready(EMFitter(max_iter=steps, tol=-1.0).fit(data, model))
        return lambda: float(np.asarray(result.gmm.score_samples(data)).mean(dtype=np.float64))

    return run


LIBRARIES = {
    "torchdhem": torchdhem,
    "scikit-learn": scikit_learn,
    "pomegranate": pomegranate,
    "torchgmm": torchgmm,
    "gmmx": gmmx,
}
