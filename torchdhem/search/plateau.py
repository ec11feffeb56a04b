"""Telling a maximum from a point where EM only rests.

Where two components coincide, or one is all but empty, EM gains less than rounding error in a
step, for millions of steps. No rule on the gains can see that, so the components are looked at.
"""

from dataclasses import replace

from torchdhem.engine.estep import Expectation, expect
from torchdhem.parameters.theta import Theta
from torchdhem.search.budget import budget
from torchdhem.search.moves import overlaps
from torchdhem.search.portfolio import Portfolio, Standing
from torchdhem.search.race import Race
from torchdhem.search.ranking import CLEAR_GAIN, Start, candidates
from torchdhem.search.relabel import misfit, relabelled
from torchdhem.search.steps import Steps
from torchdhem.search.subset import Subset

_COINCIDE = 0.995  # the cosine between the responsibilities of components that coincide
_EMPTY = 1e-6  # of the rows
_MOST_COMPONENTS = 1024  # for which the K × K overlaps are worth finding
_FREE_STEPS = 30  # without the constraints, to see where they would lead


def way_off_plateau(
    here: Expectation, origin: Theta, seed: int, constrained: bool
) -> Steps[Theta | None]:
    """A clearly better θ, if a component is idle and a move can put it to work.

    Args:
        origin: where M-steps without a closed form start, since gradients may have vanished here.
    """
    space = here.space if constrained else here.space.without_inequalities()
    subset = Subset(space, here.source, here.source.survey.sample)
    if not space.moving or not 1 < subset.components <= _MOST_COMPONENTS:
        return None
    z = subset.log_joint(here.theta).double().softmax(0)
    if not (
        (overlaps(z, subset.weight) > _COINCIDE).any()
        or (z @ subset.weight < _EMPTY * here.n).any()
    ):
        return None
    stuck = candidates(subset, expect(space, subset.source, here.theta), [Start(here.theta)])
    standing = replace(Standing.first(seed), leaders=stuck, constrained=True)
    work = budget(space, here.source, subset.components, False)
    yield from Portfolio(subset, work, origin, standing).improve(patience=1)
    better = (c for c in standing.leaders[:1] if c.objective > stuck[0].objective + CLEAR_GAIN)
    return next((candidate.theta for candidate in better), None)


def way_round_boundary(here: Expectation) -> Steps[Theta | None]:
    """A feasible θ under other labels, if an active constraint only names the components."""
    space = here.space
    if not space.model.component_parameters or space.equalities or space.sizes:
        return None
    subset = Subset(space, here.source, here.source.survey.sample)
    found = yield from Race(space.without_constraints(), subset).run(
        [Start(here.theta)], [_FREE_STEPS]
    )
    thetas = (relabelled(space, c.theta) for c in found if not c.flawed)
    return next((theta for theta in thetas if misfit(space, theta) == 0), None)
