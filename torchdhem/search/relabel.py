"""Naming a start's components to suit constraints that tell them apart."""

import itertools
import math

import numpy as np
import torch

from torchdhem.constraints import Ordered
from torchdhem.constraints.base import select
from torchdhem.engine.space import Space
from torchdhem.parameters.theta import Theta

Order = tuple[int, ...]
_MOST_TRIALS = 400  # orders, each of which costs an evaluation of the constraints
_MOST_CELLS = 2**20  # of parameters, in all those orders


def misfit(space: Space, theta: Theta) -> float:
    """How far θ is from all that the constraints ask; 0 if it needs no change."""
    total = 0.0
    for name, (mask, held) in space.fixed.items():
        gaps = (theta[name] - space.slots[name].domain.natural(held)).abs()
        total += (gaps * mask).log1p().sum().item() + 1e-300
    for name, ties in space.equalities.ties.items():
        total += (theta[name] - ties.mean(theta[name])).abs().log1p().sum().item()
    total += float(np.log1p(np.abs(space.feasible.residuals.slack(theta))).sum())
    if space.sizes is not None and "weights" in space.model.component_parameters:
        shares = theta["weights"].cpu()
        total += (shares - shares.clamp(space.sizes.low, space.sizes.high)).square().sum().item()
    stores = space.equalities or space.is_generic
    slack = space.feasible.slack(space.stored(theta) if stores and space.inequalities else theta)
    total += float(np.log1p(-slack.clip(max=0)).sum()) + 1e-300 * (slack <= 0).sum()
    return total if math.isfinite(total) else math.inf


def permuted(space: Space, theta: Theta, order: Order) -> Theta:
    if order == tuple(range(len(order))):
        return theta
    index = torch.tensor(order, device=theta.device)
    values = {name: theta[name][index] for name in space.model.component_parameters}
    values = space.parts.relabelling.permuted(theta, index) if space.parts.relabelling else values
    return space.without_constraints().with_values(theta, values)  # which sets no fixed entry


def relabelled(space: Space, theta: Theta) -> Theta:
    return permuted(space, theta, best_orders(space, theta)[0])


def only_orders(space: Space) -> bool:
    orders = all(isinstance(constraint, Ordered) for constraint in space.inequalities)
    return orders and not (space.equalities or space.sizes)


def without_mere_names(space: Space, theta: Theta) -> Space:
    """Without an order that renaming the components can meet, and that would only hinder them."""
    for order in space.inequalities:
        if isinstance(order, Ordered) and order.name in space.model.component_parameters:
            alone = space.without_inequalities(order)
            rest = space.without_inequalities(*(c for c in space.inequalities if c is not order))
            if misfit(alone, relabelled(alone, theta)) == 0 and len(best_orders(rest, theta)) == 1:
                return rest
    return space


def best_orders(space: Space, theta: Theta) -> list[Order]:
    """Orders of the components that the constraints tell apart, those that fit best first.

    A component that the data's labels name keeps its place.
    """
    names, own = space.model.component_parameters, space.parts.relabelling
    if not (names or own) or not space.is_constrained:
        return [()]
    k = own.components if own else len(theta[names[0]])
    costs: dict[Order, float] = {}

    def allowed(order: Order) -> bool:
        return all(order[i] == i for i in space.labelled_components)

    def cost(order: Order) -> float:
        if not allowed(order):
            return math.inf
        if order not in costs:
            costs[order] = float(f"{misfit(space, permuted(space, theta, order)):.9g}")
        return costs[order]

    sorting = _sorting_orders(space, theta, k)
    best = min([tuple(range(k)), *sorting, _nearest_to_fixed(space, theta, k)], key=cost)
    # A swap and a rotation generate every order, so if neither matters, none is likely to.
    generators = [_swapped(best, 0, k - 1), (*best[1:], best[0])] if k > 1 else []
    alike = not space.fixed and all(cost(order) == cost(best) for order in generators)
    trials = min(_MOST_TRIALS, _MOST_CELLS // space.size)
    alike |= only_orders(space) and len(space.inequalities) == 1 and sorting == [best]
    while cost(best) > 0 and len(costs) < trials and not alike:
        swaps = itertools.islice(itertools.combinations(range(k), 2), trials)
        nearby = min([best, *(_swapped(best, i, j) for i, j in swaps)], key=cost)
        if nearby == best:
            break
        best = nearby
    orders = {value: order for order, value in reversed(costs.items())}
    return [orders[value] for value in sorted(orders)]


def _swapped(order: Order, i: int, j: int) -> Order:
    return (*order[:i], order[j], *order[i + 1 : j], order[i], *order[j + 1 :])


def _sorting_orders(space: Space, theta: Theta, k: int) -> list[Order]:
    """The order that each `Ordered` asks for, which swaps alone can miss."""
    orders = []
    for constraint in space.inequalities:
        if isinstance(constraint, Ordered) and constraint.name in theta:
            entries = select(theta[constraint.name], constraint.places(space.model), constraint)
            if entries.shape[:1] == (k,):
                orders.append(tuple(torch.argsort(entries.reshape(k, -1).sum(1)).tolist()))
    return orders


def _nearest_to_fixed(space: Space, theta: Theta, k: int) -> Order:
    """Each place with fixed entries takes the nearest component, the closest pairs first."""
    costs: dict[int, torch.Tensor] = {}
    for name in space.fixed.keys() & set(space.model.component_parameters):
        mask, held = space.fixed[name]
        mask, known = mask.expand_as(theta[name]), space.slots[name].domain.natural(held)
        for place in mask.reshape(k, -1).any(1).nonzero()[:, 0].tolist():
            gaps = ((theta[name] - known[place]) * mask[place]).reshape(k, -1)
            costs[place] = costs.get(place, 0) + gaps.abs().log1p().sum(1)
    places, order = sorted(costs), dict[int, int]()
    table = np.array([costs[place].tolist() for place in places])
    for _ in places:
        row, component = divmod(int(np.nan_to_num(table, nan=1e300).argmin()), k)
        order[places[row]] = component
        table[row], table[:, component] = np.inf, np.inf
    rest = iter(sorted({*range(k)} - {*order.values()}))
    return tuple(order[place] if place in order else next(rest) for place in range(k))
