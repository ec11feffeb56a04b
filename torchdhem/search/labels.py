"""Naming a start's components to suit constraints that tell them apart."""

import itertools
import math

import numpy as np
import torch

from torchdhem.constraints import Ordered
from torchdhem.constraints.base import select
from torchdhem.engine.space import Space
from torchdhem.parameters.module import Values

_MOST_TRIALS = 400


def misfit(space: Space, values: Values) -> float:
    """How far values are from the fixed entries and the feasible set; 0 if they need no change."""
    total = 0.0
    for name, (fixed, held) in space.pins.items():
        gaps = (values[name] - space.slots[name].domain.natural(held)).abs()
        total += gaps[fixed].log1p().sum().item() + 1e-300
    space.write(values)
    slack = space.slack()
    total += float(np.log1p(-slack.clip(max=0)).sum()) + 1e-300 * (slack <= 0).sum()
    return total if math.isfinite(total) else math.inf


def labellings(space: Space, values: Values, count: int = 1) -> list[Values]:
    """Up to `count` relabellings that the constraints tell apart, those that fit best first."""
    names = space.model.component_parameters
    if not names or not (space.pins or space.inequalities):
        return [values]
    k = len(values[names[0]])
    costs: dict[tuple[int, ...], float] = {}

    def permuted(order: tuple[int, ...]) -> Values:
        return values | {name: values[name][list(order)] for name in names}

    def cost(order: tuple[int, ...]) -> float:
        if order not in costs:
            costs[order] = float(f"{misfit(space, permuted(order)):.9g}")
        return costs[order]

    best = min([tuple(range(k)), *_sorting_orders(space, values, k)], key=cost)
    while cost(best) > 0 and len(costs) < _MOST_TRIALS:
        swaps = itertools.islice(itertools.combinations(range(k), 2), _MOST_TRIALS)
        nearby = min([best, *(_swapped(best, i, j) for i, j in swaps)], key=cost)
        if nearby == best:
            break
        best = nearby
    orders = {value: order for order, value in reversed(costs.items())}
    return [permuted(orders[value]) for value in sorted(orders)[:count]]


def _swapped(order: tuple[int, ...], i: int, j: int) -> tuple[int, ...]:
    return (*order[:i], order[j], *order[i + 1 : j], order[i], *order[j + 1 :])


def _sorting_orders(space: Space, values: Values, k: int) -> list[tuple[int, ...]]:
    """The order that each `Ordered` asks for, which swaps alone can miss."""
    orders = []
    for constraint in space.inequalities:
        if isinstance(constraint, Ordered) and constraint.name in values:
            entries = select(values[constraint.name], constraint.index, constraint)
            if entries.shape[:1] == (k,):
                orders.append(tuple(torch.argsort(entries.reshape(k, -1).sum(1)).tolist()))
    return orders
