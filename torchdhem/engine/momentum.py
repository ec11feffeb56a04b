"""Momentum in the sufficient statistics (Nesterov, 1983; restarts: O'Donoghue and Candès, 2015).

On large data EM drifts for long, as rows change hands, and its path is too rough for a parabola.
Here each step gives the M-step statistics that have moved on by most of their last change. So its
candidate is feasible as any other, and it takes about half as many passes.
"""

from typing import Any

from torchdhem.engine.estep import Expectation, Summarised
from torchdhem.engine.landing import MStep
from torchdhem.models.parts import Statistics
from torchdhem.parameters.theta import Theta

_LAG, _MOST = 1.5, 0.9  # after k steps, a share k / (k + lag) of the change is kept, up to the most
_RISK = 10  # times the last step's gain, by which Q may fall


class Momentum:
    def __init__(self) -> None:
        self.before: Statistics | None = None  # those where the last step began
        self.steps, self.gain = 0, 0.0  # how many in a row have gained, and what the last did

    def learn(self, start: Expectation, end: Expectation) -> None:
        self.gain = end.objective - start.objective
        self.before = start.plain if isinstance(start, Summarised) and self.gain > 0 else None
        self.steps = 0 if self.before is None else self.steps + 1

    def proposal(self, here: Expectation, maximise: MStep) -> Theta | None:
        """None where the statistics have overshot, as those of a component that loses rows fast."""
        if self.before is None or not isinstance(here, Summarised):
            return None
        share = min(self.steps / (self.steps + _LAG), _MOST)
        statistics = here.space.closed_form.blend(here.plain, self.before, 1 + share, -share)
        theta = maximise(here.with_statistics(statistics, here.n))
        if here.space.is_sound(theta) and here.value(theta)[0] > here.q - _RISK * self.gain:
            return theta
        self.steps = 0
        return None

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
