"""Three kinds of iris, kept apart by a constraint, with the whole path logged to TensorBoard."""

import argparse
import time
from pathlib import Path

from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score

import torchdhem as dh
from torchdhem.constraints import GreaterThan, MeanSeparation

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--log-dir", type=Path, default=Path("runs/iris"))
log_dir = parser.parse_args().log_dir

x, species = load_iris(return_X_y=True)
model = dh.GaussianMixture(3, 4, constraints=[MeanSeparation(12.0), GreaterThan("weights", 0.1)])
# From one start, the fit follows the whole path from r = 0.1 to 1, which is the run worth seeing.
result = dh.fit(model, x, init="quick", log_dir=log_dir / time.strftime("%Y%m%d-%H%M%S"))

print(result.summary())
agreement = adjusted_rand_score(species, model.predict(x))
print(f"\nAdjusted Rand index against the species: {agreement:.3f}")
print(f"\nTo see the run: .venv/bin/tensorboard --logdir {log_dir}")
print("Then open http://localhost:6006/#custom_scalars")
