"""StepMix's side of the comparisons, which runs in the peers' environment."""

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


def fit_mixed(path: str, numeric: int, classes: int, starts: int) -> list[float]:
    """The same, for rows whose first columns are diagonal Gaussians, and whose others are codes."""
    from stepmix import StepMix

    x = np.load(path)
    suffix = "_nan" * bool(np.isnan(x).any())
    measurement = {
        "numeric": {"model": f"gaussian_diag{suffix}", "n_columns": numeric},
        "categorical": {"model": f"categorical{suffix}", "n_columns": x.shape[1] - numeric},
    }
    model = StepMix(
        classes, measurement=measurement, n_init=starts, random_state=0, verbose=0, progress_bar=0
    )
    return [seconds(lambda: model.fit(x)), model.score(x) * len(x)]
