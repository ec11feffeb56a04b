"""Running statistics as a pass, which makes a step one of stepwise EM (Cappé and Moulines, 2009).

In many columns a row holds on to the component that it has helped to fit, and EM on fixed rows
creeps. Here each step sees other rows, and costs a fraction of a pass over all.
"""

from collections.abc import Iterator

from torchdhem.data.source import Source
from torchdhem.engine.passes.dense import DensePass, Sweep
from torchdhem.engine.space import Space
from torchdhem.models.parts import Statistics
from torchdhem.parameters.theta import Theta


class RunningPass:
    """Each call reads the next mini-batch, at the first temperature alone, and blends it in.

    Attributes:
        rate: the share of the statistics that a batch replaces.
        statistics: the running ones, which stand for all rows.
        entropy: that of the last batch's tempered posterior, per row.
    """

    def __init__(self, space: Space, source: Source, batches: Iterator[Source]) -> None:
        self.space, self.source, self._batches = space, source, batches
        self.rate, self.entropy = 1.0, 0.0
        self.statistics: Statistics | None = None

    def __call__(self, theta: Theta, temperatures: list[float]) -> Sweep:
        """Its likelihood is the tempered posterior's lower bound, which is close at r = 1."""
        r, closed_form, self.source = temperatures[0], self.space.closed_form, next(self._batches)
        free_energy, (statistics,), kernel = DensePass(self.space, self.source)(theta, [r])
        q = closed_form.expected(theta, statistics)
        entropy = r * (free_energy - q)
        self.entropy = entropy.item() / self.source.survey.weight
        if self.statistics is not None and self.rate < 1:
            statistics = closed_form.blend(self.statistics, statistics, 1 - self.rate, self.rate)
        self.statistics = statistics
        return Sweep(q + entropy, [statistics], kernel)
