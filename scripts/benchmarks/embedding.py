"""Sentence embeddings, made in an environment of their own so that the tests need no model."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .cache import DataError, folder

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
PACKAGES = ["torch==2.13.0", "transformers==5.27.1", "numpy"]
BATCH = 128


def embed(texts: list[str], most_tokens: int | None = None) -> np.ndarray:
    """A row of unit length for each text."""
    python = _python()
    print(f"Embedding {len(texts):,} texts with {MODEL}", file=sys.stderr)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "rows.npy")
        done = subprocess.run(
            [python, "-m", __name__, path],
            cwd=Path(__file__).resolve().parents[1],
            input=json.dumps([texts, most_tokens]),
            text=True,
        )
        if done.returncode:
            raise DataError(f"{MODEL} did not run; its first use downloads it from huggingface.co")
        return np.load(path)


def _python() -> Path:
    """The interpreter of the model's environment, which is made on first use."""
    home = folder() / "venv-embedding"
    python, stamp = home / "bin" / "python", home / "stamp"
    if not stamp.exists() or stamp.read_text() != " ".join(PACKAGES):
        print(f"Installing {', '.join(PACKAGES)} in {home}", file=sys.stderr)
        if subprocess.run([sys.executable, "-m", "venv", home]).returncode:
            raise DataError(f"cannot make {home}; on Debian, run apt-get install python3-venv")
        if subprocess.run([python, "-m", "pip", "install", "--quiet", *PACKAGES]).returncode:
            raise DataError(f"pip could not install {', '.join(PACKAGES)} in {home}")
        stamp.write_text(" ".join(PACKAGES))
    return python


def _encode(texts: list[str], most_tokens: int | None) -> np.ndarray:
    """The mean over the tokens, normalised, as sentence-transformers defines this model."""
    import torch
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModel.from_pretrained(MODEL)
    order = np.argsort([len(ids) for ids in tokenizer(texts).input_ids])  # for the least padding
    rows = np.empty((len(texts), model.config.hidden_size), np.float32)
    for first in range(0, len(texts), BATCH):
        batch = order[first : first + BATCH]
        own = [texts[i] for i in batch]
        tokens = tokenizer(
            own, padding=True, truncation=True, max_length=most_tokens, return_tensors="pt"
        )
        with torch.inference_mode():
            sums = (model(**tokens).last_hidden_state * tokens.attention_mask[..., None]).sum(1)
        rows[batch] = torch.nn.functional.normalize(sums).numpy()
    return rows


if __name__ == "__main__":
    np.save(sys.argv[1], _encode(*json.load(sys.stdin)))
