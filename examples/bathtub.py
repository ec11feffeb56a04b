"""Early, random and wear-out failures, from a fleet in which many units are still running.

`bathtub()` holds one Weibull shape below 1, one at 1 and one above, so each component keeps its
meaning. The fleet is simulated, so the estimates can be set beside the truth.
"""

import torch

import torchdhem as dh

UNITS = 20_000

torch.manual_seed(0)
truth = dh.WeibullMixture(3).assign(
    weights=[0.1, 0.3, 0.6], shapes=[0.7, 1.0, 5.0], scales=[1.0, 25.0, 80.0]
)
life = truth.sample(UNITS)  # in months
age = 20 + 100 * torch.rand(UNITS)  # of each unit on the day of the study
data = {"time": life.minimum(age), "event": life <= age}

model = dh.WeibullMixture.bathtub()
result = dh.fit(model, data)
print(f"{(life > age).double().mean():.0%} of {UNITS:,} units are still running\n")
print(result.summary(standard_errors=dh.standard_errors(model, data)))

print(f"\n{'':<28}{'fitted':>8}{'true':>8}")
for month in (1, 30, 90):
    label = f"hazard in month {month}"
    print(f"{label:<28}{model.hazard(month):8.4f}{truth.hazard(month):8.4f}")
print(f"{'months until 10% fail':<28}{model.quantile(0.1):8.2f}{truth.quantile(0.1):8.2f}")
print(f"{'share that lasts 5 years':<28}{model.survival(60):8.3f}{truth.survival(60):8.3f}")
