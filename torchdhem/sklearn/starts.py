"""The starts that `init_params` names, completed by the values that the user gave."""

import numpy as np
import torch
from sklearn.cluster import KMeans, kmeans_plusplus

from torchdhem.engine.context import working
from torchdhem.engine.host import host_copy
from torchdhem.engine.space import Space
from torchdhem.models.gaussian import GaussianMixture
from torchdhem.parameters.theta import Values
from torchdhem.search.relabel import relabelled
from torchdhem.sklearn.arguments import Arrays


def assign_start(
    model: GaussianMixture,
    x: np.ndarray,
    weight: np.ndarray | None,
    method: str | None,
    given: Arrays,
    rng: np.random.RandomState,
) -> None:
    """Give the model the `given` values, and the rest from a partition of the (N, D) rows."""
    if len(given) < 3:
        x = x.astype(np.float64, copy=False)
        z, centres = _partition(x, weight, model.n_components, method, given.get("means"), rng)
        values = _moments(model, x, z if weight is None else z * weight[:, None])
        if centres is not None:
            values["means"] = torch.tensor(centres)
        model.assign(**values)
        if model.constraints and not given:  # the order of drawn components means nothing
            with working(model):
                space = Space(host_copy(model), owner=model)
                model.assign(**relabelled(space, space.read()))
    model.assign(**given)


def _partition(
    x: np.ndarray,
    weight: np.ndarray | None,
    k: int,
    method: str | None,
    means: np.ndarray | None,
    rng: np.random.RandomState,
) -> tuple[np.ndarray, np.ndarray | None]:
    """(N, K) responsibilities, and the (K, D) centres if they were chosen first."""
    if method == "random":
        z = rng.uniform(size=(len(x), k))
        return z / z.sum(1, keepdims=True), None
    if method == "k-means++":
        centres = x[kmeans_plusplus(x - x.mean(0), k, sample_weight=weight, random_state=rng)[1]]
    elif method == "random_from_data":
        chances = None if weight is None else weight / weight.sum()
        centres = x[rng.choice(len(x), k, replace=False, p=chances)]
    elif method is None and means is not None:
        centres = means
    else:
        labels = KMeans(k, n_init=1, random_state=rng).fit(x, sample_weight=weight).labels_
        return np.eye(k)[labels], None
    distances = [np.square(x - centre).sum(1) for centre in centres]
    return np.eye(k)[np.argmin(distances, axis=0)], centres


def _moments(model: GaussianMixture, rows: np.ndarray, weighted: np.ndarray) -> Values:
    """The parameters of a partition. One more typical row in each part keeps them regular."""
    form, x, z = model.form, torch.tensor(rows), torch.tensor(weighted).T
    z = z * (len(x) / z.sum()) + 1e-200  # an empty part starts at the mean of all rows
    counts = z.sum(1)
    means = x[0] + z @ (x - x[0]) / counts[:, None]
    scatter = torch.stack([form.moment(w, (x - mean).T) for w, mean in zip(z, means, strict=True)])
    typical = (form.variances(scatter).sum(0) / len(x)).maximum(1e-20 * x.var(0, correction=0))
    varying = typical > 0
    typical[~varying] = typical[varying].min() if varying.any() else 1.0
    scatter = scatter + (typical.diag() if form.matrices else typical)
    covariances = form.pool(form.scaled(scatter, 1 / (counts + 1)), counts + 1)
    weights = counts.clamp_min(0.5)
    return {"weights": weights / weights.sum(), "means": means, "covariances": covariances}
