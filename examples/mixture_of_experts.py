"""A mixture of linear experts under a softmax gate, written as a custom model.

One regime of the simulated data has no noise at all, so the likelihood is unbounded: its expert's
noise would fall to 0. A floor on the noise makes the maximum exist.
"""

import torch
from torch import Tensor, nn
from torch.distributions import Normal, constraints

import torchdhem as dh
from torchdhem.constraints import GreaterThan


class Experts(dh.LatentModel):
    """p(y | x) = Σₖ gateₖ(x) · N(y | expertₖ(x), noiseₖ²)."""

    def __init__(self, n_experts: int, n_features: int, noise_floor: float) -> None:
        super().__init__(constraints=[GreaterThan("noise", noise_floor)])
        self.gate = nn.Linear(n_features, n_experts, dtype=torch.float64)
        self.experts = nn.Linear(n_features, n_experts, dtype=torch.float64)
        self.register_constrained("noise", [1.0] * n_experts, constraints.positive)

    def log_joint(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        x, y = batch
        fit = Normal(self.experts(x), self.noise).log_prob(y[:, None])
        return self.gate(x).log_softmax(-1) + fit


torch.manual_seed(0)
x = 4 * torch.rand(600, 1, dtype=torch.float64) - 2
right = torch.rand(600) < torch.sigmoid(3 * x[:, 0])
y = torch.where(right, 2 * x[:, 0] + 1 + 0.3 * torch.randn(600), -x[:, 0] - 1)

model = Experts(n_experts=2, n_features=1, noise_floor=0.05)
result = dh.fit(model, (x, y))

print(f"{result.status}; active constraints: {result.active_constraints}")
print("truth:  y = -1.00 x -1.00, noise 0.000")
print("truth:  y = +2.00 x +1.00, noise 0.300")
slopes, intercepts = model.experts.weight[:, 0], model.experts.bias
for k in slopes.argsort():
    print(f"expert: y = {slopes[k]:+.2f} x {intercepts[k]:+.2f}, noise {model.noise[k]:.3f}")
agreement = ((model.predict((x, y)) == slopes.argmax()) == right).double().mean()
print(f"rows given to the right expert: {agreement:.1%}")
