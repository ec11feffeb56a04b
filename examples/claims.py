"""Insurance claims with exposure, where some customers never claim whatever happens.

A zero-inflated Poisson regression, under a rule of the tariff: no rating factor may lower the
rate. The portfolio is simulated, so the estimates can be set beside the truth.
"""

import torch

import torchdhem as dh
from torchdhem.constraints import GreaterThan

POLICIES = 20_000
TRUTH = {"base rate": 0.4, "young driver": 1.8, "city": 1.3, "engine power": 1.2}

torch.manual_seed(0)
young, city = torch.rand(POLICIES) < 0.2, torch.rand(POLICIES) < 0.5
x = torch.stack([young, city, torch.randn(POLICIES)], dim=1).double()
high_excess = (torch.rand(POLICIES) < 0.3).double()
years = 0.25 + 2.75 * torch.rand(POLICIES)

coefficients = torch.tensor(list(TRUTH.values())).double().log()
rate = years * (coefficients[0] + x @ coefficients[1:]).exp()
never_claims = torch.rand(POLICIES) < torch.sigmoid(-1 + 1.5 * high_excess)
claims = torch.poisson(rate) * ~never_claims
data = {"y": claims, "x": x, "z": high_excess, "offset": years.log()}

no_discounts = GreaterThan("count_coef", 0.0, index=slice(1, None))
model = dh.ZeroInflatedPoissonRegression(3, n_zero_features=1, constraints=[no_discounts])
result = dh.fit(model, data)
errors = dh.standard_errors(model, data)
print(result.summary(standard_errors=errors))

print(f"\n{'factor':<14}{'true':>6}{'fitted':>8}   95% interval")
for name, value, error in zip(TRUTH, model.count_coef, errors["count_coef"], strict=True):
    low, high = (value - 1.96 * error).exp(), (value + 1.96 * error).exp()
    print(f"{name:<14}{TRUTH[name]:6.2f}{value.exp():8.2f}   {low:.2f} to {high:.2f}")

fitted, true = model.posterior(data)[:, 0].mean(), never_claims.double().mean()
print(f"\ncustomers who never claim: fitted {fitted:.1%}, true {true:.1%}")
