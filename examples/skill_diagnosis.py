"""Tell from a short test which skills each pupil has, with the DINA model.

The Q-matrix says which skills each item needs. The pupils are simulated, and each skips a tenth of
the items, so the diagnosis can be scored against the skills that they really have.
"""

import torch

import torchdhem as dh

PUPILS, SKILLS = 2_000, ["add", "multiply", "simplify"]
Q_MATRIX = torch.tensor(
    [[1, 0, 0], [0, 1, 0], [0, 0, 1]] * 3 + [[1, 1, 0], [1, 0, 1], [0, 1, 1]] * 2
)
SLIP, GUESS = 0.1, 0.2

torch.manual_seed(0)
ability = torch.randn(PUPILS, 1)
has_skill = ability + torch.randn(PUPILS, 3) > torch.tensor([-0.8, 0.0, 0.6])
can_solve = (has_skill[:, None] >= Q_MATRIX).all(-1)
answers = torch.bernoulli(torch.where(can_solve, 1 - SLIP, GUESS))
answers[torch.rand_like(answers) < 0.1] = torch.nan

model = dh.DINA(Q_MATRIX)
result = dh.fit(model, answers)
mastery = model.posterior(answers) @ model.profiles.float()  # (pupils, skills)

print(f"{result.status}, with {result.n_parameters} free parameters")
print(f"mean slip  {model.slip.mean():.3f} (true {SLIP})")
print(f"mean guess {model.guess.mean():.3f} (true {GUESS})")

print(f"\n{'skill':<10}{'mastered':>9}{'true':>8}{'diagnosed rightly':>20}")
for name, chance, truth in zip(SKILLS, mastery.T, has_skill.T, strict=True):
    right = ((chance > 0.5) == truth).float().mean()
    print(f"{name:<10}{chance.mean():9.1%}{truth.float().mean():8.1%}{right:20.1%}")

print("\nanswers (. is skipped) and the chance of each skill")
for row, chances in zip(answers[:4], mastery[:4], strict=True):
    marks = "".join("." if answer.isnan() else f"{answer:.0f}" for answer in row)
    print(marks, *(f"{name} {p:.2f}" for name, p in zip(SKILLS, chances, strict=True)), sep="   ")
