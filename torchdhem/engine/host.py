"""Keeping θ and its algebra on the host, while a device takes the passes.

That algebra is hundreds of small float64 operations that branch on their results. A GPU would spend
its time being launched and waited for, and some have no float64 at all.
"""

import copy

import torch
from torch import Tensor

from torchdhem.constraints import Constraint
from torchdhem.models.base import LatentModel, keeps_its_density
from torchdhem.numerics import wide, widest
from torchdhem.ownership import ours
from torchdhem.parameters.module import ParameterModule
from torchdhem.parameters.theta import Theta


def host_copy(model: LatentModel) -> LatentModel:
    """A copy on the host, or else the model itself: a user's own may be a large network."""
    device = model.device
    built_in = model._placeholders is not None and keeps_its_density(model)
    if device.type in ("cpu", "meta") or not built_in and widest(device) == torch.float64:
        return model
    on_host = copy.deepcopy(model).cpu().eval()
    for holder in (*on_host.modules(), *on_host.constraints):
        own = vars(holder)
        own.update({name: value.cpu() for name, value in own.items() if isinstance(value, Tensor)})
    return on_host


def for_copy(
    constraint: Constraint, original: Constraint, on_host: LatentModel, owner: LatentModel
) -> Constraint:
    """The copy's own constraint, unless that uses tensors which have stayed on the device."""
    try:
        return constraint if constraint.slack(on_host).is_cpu else _OnDevice(original, owner)
    except RuntimeError:
        return _OnDevice(original, owner)


class _OnDevice(Constraint):
    """Has the model on the device work out the slacks for the copy's θ."""

    def __init__(self, constraint: Constraint, owner: LatentModel) -> None:
        self.constraint, self.owner = constraint, owner

    def slack(self, model: ParameterModule) -> Tensor:
        theta: Theta = vars(model).get("_dhem_theta") or ours(model).from_raw(model.parameters())
        with self.owner.at(theta.to(self.owner.device)):
            return wide(self.constraint.slack(self.owner).cpu())

    def __repr__(self) -> str:
        return repr(self.constraint)
