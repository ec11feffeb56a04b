"""StepMix's side of the latent-class comparison, which runs in the peers' environment."""

import numpy as np

from .timing import seconds


def fit(path: str, classes: int, starts: int) -> list[float]:
    """Seconds and the log-likelihood."""
    from stepmix import StepMix

    answers = np.load(path)
    measurement = "categorical_nan" if np.isnan(answers).any() else "categorical"
    model = StepMix(
        classes, measurement=measurement, n_init=starts, random_state=0, verbose=0, progress_bar=0
    )
    return [seconds(lambda: model.fit(answers)), model.score(answers) * len(answers)]
