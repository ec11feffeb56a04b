"""The laws of a response given its (K, N) linear predictors η, each with its canonical link."""

import torch
from torch import Tensor
from torch.distributions import Binomial, Distribution, Normal, Poisson
from torch.nn.functional import logsigmoid

from torchdhem.data.checks import refuse, require_counts
from torchdhem.models.gaussian.density import LOG_2PI
from torchdhem.numerics import largest_exponent, wide
from torchdhem.parameters.theta import Values


class Response:
    """The Gaussian. Its `variances` are the only parameter that a response reads from θ."""

    fields: tuple[str, ...] = ("offset",)  # the optional ones

    def check(self, batch: Values, first_row: int) -> None:
        """Refuse finite values that it cannot take."""

    def log_density(self, theta: Values, batch: Values, eta: Tensor) -> Tensor:
        variances = wide(theta["variances"])[:, None]
        return ((wide(batch["y"]) - eta).square() / variances + (variances.log() + LOG_2PI)) / -2

    def mean(self, batch: Values, eta: Tensor) -> Tensor:
        return eta

    def slopes(self, theta: Values, batch: Values, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The log-density's derivative in η, and minus its second."""
        precisions = 1 / wide(theta["variances"])[:, None]
        return (wide(batch["y"]) - eta) * precisions, precisions.expand_as(eta)

    def linked(self, batch: Values) -> tuple[Tensor, Tensor]:
        """For starts: each row's own estimate of η, and about its precision."""
        y = wide(batch["y"])
        return y, torch.ones_like(y)

    def law(self, theta: Values, batch: Values, eta: Tensor) -> Distribution:
        """Here η is (..., K), and the fields have its leading axes."""
        return Normal(eta, theta["variances"].sqrt().to(eta.dtype), validate_args=False)


class Counts(Response):
    def check(self, batch: Values, first_row: int) -> None:
        require_counts(batch["y"], first_row, "y")

    def log_density(self, theta: Values, batch: Values, eta: Tensor) -> Tensor:
        y, eta = wide(batch["y"]), eta.clamp_max(largest_exponent(eta.dtype))
        return y * eta - eta.exp() - torch.lgamma(y + 1)

    def mean(self, batch: Values, eta: Tensor) -> Tensor:
        return eta.clamp_max(largest_exponent(eta.dtype)).exp()

    def slopes(self, theta: Values, batch: Values, eta: Tensor) -> tuple[Tensor, Tensor]:
        rate = self.mean(batch, eta)
        return wide(batch["y"]) - rate, rate

    def linked(self, batch: Values) -> tuple[Tensor, Tensor]:
        y = wide(batch["y"]) + 0.5
        return y.log(), y

    def law(self, theta: Values, batch: Values, eta: Tensor) -> Distribution:
        return Poisson(self.mean(batch, eta), validate_args=False)


class Successes(Response):
    fields = ("offset", "trials")

    def check(self, batch: Values, first_row: int) -> None:
        y, trials = batch["y"], _trials(batch).to(batch["y"].device)
        require_counts(y, first_row, "y")
        require_counts(trials, first_row, "trials")
        rule = 'successes must be at most "trials", which is 1 unless it is given'
        refuse(y > trials, y, first_row, rule, "y")

    def log_density(self, theta: Values, batch: Values, eta: Tensor) -> Tensor:
        y, trials = wide(batch["y"]), wide(_trials(batch))
        ways = torch.lgamma(trials + 1) - torch.lgamma(y + 1) - torch.lgamma(trials - y + 1)
        return y * logsigmoid(eta) + (trials - y) * logsigmoid(-eta) + ways

    def mean(self, batch: Values, eta: Tensor) -> Tensor:
        return wide(_trials(batch)) * eta.sigmoid()

    def slopes(self, theta: Values, batch: Values, eta: Tensor) -> tuple[Tensor, Tensor]:
        y, trials, p, q = wide(batch["y"]), wide(_trials(batch)), eta.sigmoid(), (-eta).sigmoid()
        return y * q - (trials - y) * p, trials * p * q

    def linked(self, batch: Values) -> tuple[Tensor, Tensor]:
        hits, misses = wide(batch["y"]) + 0.5, wide(_trials(batch) - batch["y"]) + 0.5
        return (hits / misses).log(), hits * misses / (hits + misses)

    def law(self, theta: Values, batch: Values, eta: Tensor) -> Distribution:
        trials = _trials(batch).to(eta.dtype).view(*eta.shape[:-1], 1)
        return Binomial(trials, logits=eta, validate_args=False)


def _trials(batch: Values) -> Tensor:
    return batch["trials"] if "trials" in batch else torch.ones_like(batch["y"])


RESPONSES = {"gaussian": Response(), "poisson": Counts(), "binomial": Successes()}
