"""Break the core on purpose, in a copy, and check that the tests notice each time."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
RULES = "tests/engine/test_rules.py"
CONTRACT, STATUS = "tests/models/test_contract.py", "tests/engine/test_status.py"
RANKING = "tests/search/test_ranking.py"
LOOP, LARGE = "tests/fitting/test_loop.py", "tests/fitting/test_large.py"


class Mutation(NamedTuple):
    name: str
    file: str
    right: str
    wrong: str
    tests: str


MUTATIONS = [
    Mutation(
        "drop rule 1",
        "homotopy.py",
        "if not is_at(self.r, 1) and delta_kl",
        "if False and delta_kl",
        RULES,
    ),
    Mutation("drop rule 2", "homotopy.py", "if self.xi > self.xi_end and", "if False and", RULES),
    Mutation(
        "let the likelihood fall",
        "homotopy.py",
        "if delta_l < -noise:",
        "if False:",
        "tests/test_homotopy.py",
    ),
    Mutation(
        "ignore r with statistics",
        "engine/passes/dense.py",
        "else logits.mul_(r)",
        "else logits",
        RULES,
    ),
    Mutation(
        "ignore r without them",
        "engine/estep.py",
        "else r * log_joint.T",
        "else log_joint.T",
        RULES,
    ),
    Mutation(
        "ignore the weights",
        "engine/passes/dense.py",
        "weight.to(total.dtype) / total",
        "1 / total",
        CONTRACT,
    ),
    Mutation(
        "flip the barrier's sign",
        "engine/solver/feasible_set.py",
        "float(np.log(slack).sum())",
        "-float(np.log(slack).sum())",
        RULES,
    ),
    Mutation(
        "keep a rejected candidate",
        "engine/estep.py",
        "return self if verdicts[0] is None else before",
        "return self",
        RULES,
    ),
    Mutation("keep any jump", "engine/step.py", "if 0 < g < math.inf", "if g < math.inf", RULES),
    Mutation(
        "let fixed entries move",
        "engine/space.py",
        "self.equalities.hold(raw, batch)",
        "raw",
        "tests/models/test_in_a_network.py",
    ),
    Mutation(
        "drop a thread's rows",
        "engine/passes/dense.py",
        "Tensor.add_, by_block)",
        "Tensor.add_, by_block[1:])",
        "tests/models/test_gaussian.py",
    ),
    Mutation(
        "stop at the first small gain",
        "engine/stopping.py",
        "if gain <= resolution or",
        "if gain <= 1e4 * tolerance or",
        "tests/fitting/test_fit.py",
    ),
    Mutation(
        "call any rest a maximum",
        "engine/status.py",
        'math.sqrt(left) else "stalled"',
        'math.sqrt(left) else "converged"',
        f"{STATUS}::test_a_wrong_maximize",
    ),
    Mutation(
        "make no moves",
        "search/portfolio.py",
        "if now.failures >= patience or",
        "if True or",
        f"{RANKING}::test_moves_free_the_components_that_crowd_a_broad_cluster",
    ),
    Mutation(
        "never rebalance",
        "search/rebalance.py",
        "if not moves:",
        "if True:",
        f"{RANKING}::test_moves_do_the_same_for_a_model_too_large_to_race",
    ),
    Mutation(
        "anneal no start",
        "search/portfolio.py",
        "annealed = count // 4",
        "annealed = 0",
        f"{RANKING}::test_annealed_starts_win_some_races_and_show_their_path",
    ),
    Mutation(
        "rank by likelihood",
        "search/ranking.py",
        "if space.parts.ranking",
        "if False",
        f"{RANKING}::test_the_ranking_prefers_the_true_groups_to_a_higher_likelihood",
    ),
    Mutation(
        "never anneal a large fit",
        "search/stepwise.py",
        "min(max(self._r * factor, _LEAST_R), 1.0)",
        "1.0",
        "tests/search/test_annealing.py",
    ),
    Mutation(
        "count a narrow component's rows twice",
        "models/gaussian/apart.py",
        "z.index_fill_(-2, self._places, 0)",
        "z",
        "tests/models/test_narrow_components.py",
    ),
    Mutation(
        "resume with other random numbers",
        "search/portfolio.py",
        "self._generator.set_state(standing.random_state)",
        "self._generator.manual_seed(0)",
        f"{LOOP}::test_a_search_that_resumes_draws_the_moves_of_an_unbroken_one",
    ),
]


def first_failure(mutation: Mutation) -> str | None:
    with tempfile.TemporaryDirectory() as folder:
        for part in ("torchdhem", "tests"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder, "torchdhem", mutation.file)
        path.write_text(path.read_text("utf-8").replace(mutation.right, mutation.wrong), "utf-8")
        command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", "-m", "", mutation.tests]
        env = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": folder}
        printed = subprocess.run(
            command, cwd=folder, env=env, capture_output=True, text=True
        ).stdout
    failures = (line.split()[1] for line in printed.splitlines() if line.startswith("FAILED"))
    return next(failures, None)


def main() -> int:
    missed = 0
    for mutation in MUTATIONS:
        if sys.argv[1:] and mutation.name not in sys.argv[1:]:
            continue
        failure = first_failure(mutation)
        missed += failure is None
        print(f"{mutation.name:<34}{failure or 'NOT NOTICED'}", flush=True)
    return missed


if __name__ == "__main__":
    sys.exit(main())
