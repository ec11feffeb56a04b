"""k-means-constrained's side of the comparison, which runs in the peers' environment."""

import math

import numpy as np

from .timing import seconds


def fit(path: str, k: int, slack: float) -> tuple[float, list[int]]:
    """Seconds for one start, and each row's cluster."""
    from k_means_constrained import KMeansConstrained

    x = np.load(path)
    least, most = math.ceil((1 - slack) * len(x) / k), math.floor((1 + slack) * len(x) / k)
    model = KMeansConstrained(k, least, most, n_init=1, random_state=0)
    return seconds(lambda: model.fit(x)), model.labels_.tolist()
