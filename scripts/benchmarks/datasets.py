"""The real data of the studies. Any part of an array is a fair sample of the rest."""

import gzip
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.datasets import load_sample_images
from sklearn.decomposition import PCA

from .cache import DataError, cached
from .embedding import embed

FASHION = Path("/usr/share/datasets/fashion-mnist")  # where Debian's package puts it
TEXTS = 40_000
LEAST_SPREAD = 1e-4  # the model leaves a few columns all but constant


def fashion_pixels() -> np.ndarray:
    """(70,000, 784) in [0, 1]. The last seventh is the published test set."""
    return cached("fashion-pixels", lambda: _fashion("images-idx3", 16).reshape(-1, 784) / 255)


def fashion_classes() -> np.ndarray:
    return cached("fashion-classes", lambda: _fashion("labels-idx1", 8)).astype(np.int64)


def fashion_components(count: int) -> np.ndarray:
    """The leading principal components of all the images, not whitened."""
    pca = PCA(count, svd_solver="covariance_eigh")
    return cached(f"fashion-pca{count}", lambda: pca.fit_transform(fashion_pixels().astype(float)))


def fashion_training_components() -> np.ndarray:
    """(70,000, 128), along the principal axes of the first 60,000 images alone."""

    def build() -> np.ndarray:
        x = fashion_pixels()
        centred = x - x[:60_000].mean(0)
        axes = np.linalg.eigh(np.cov(centred[:60_000].T))[1][:, ::-1][:, :128]
        return centred @ axes.astype(np.float32)

    return cached("fashion-training-pca128", build)


def colours() -> np.ndarray:
    """(546,560, 3) in [0, 1]."""
    return cached("colours", lambda: _photographs()[0])


def patches() -> np.ndarray:
    """(220,000, 36): grey squares of 6 × 6 pixels."""
    return cached("patches", lambda: _photographs()[1])


def _photographs() -> tuple[np.ndarray, np.ndarray]:
    """Colours and patches. Without the jitter, components would collapse onto equal pixels."""
    try:
        levels = np.array(load_sample_images().images)
    except ImportError:
        raise DataError("the sample images need Pillow: pip install pillow") from None
    rng = np.random.default_rng(0)
    images = ((levels + rng.random(levels.shape)) / 256).astype(np.float32)
    squares = sliding_window_view(images.mean(3), (6, 6), (1, 2)).reshape(-1, 36)
    return rng.permutation(images.reshape(-1, 3)), rng.permutation(squares)[:220_000]


def embeddings() -> np.ndarray:
    """Of Debian's package descriptions, so they vary a little with the machine's package lists."""
    return cached("embeddings", lambda: _varying(embed(descriptions(TEXTS))))


def sentences() -> np.ndarray:
    """The sweep's embeddings: of descriptions as they are written, cut to 24 tokens."""

    def build() -> np.ndarray:
        rng = np.random.default_rng(0)
        texts = _sample(set(_listed("Description: ")), TEXTS, rng)
        return rng.permutation(_varying(embed(sorted(texts, key=len), most_tokens=24)))

    return cached("sentences", build)


def descriptions(count: int) -> list[str]:
    """Short descriptions of packages, in random order, that differ by more than case or spacing."""
    lines = _listed("Description(?:-en)?:")
    texts = {" ".join(line.lower().split()) for line in lines} - {""}  # an uncased model
    return _sample(texts, count, np.random.default_rng(0))


def _listed(field: str) -> list[str]:
    """What follows that pattern at the start of a line, in Debian's package lists."""
    if not shutil.which("apt-cache"):
        raise DataError("the texts come from apt-cache, which needs Debian or a relative of it")
    # `apt-cache search .` gives the same, but takes minutes if the lists are compressed.
    records = subprocess.run(["apt-cache", "dumpavail"], capture_output=True).stdout
    return re.findall(f"^{field}(.*)", records.decode(errors="replace"), re.MULTILINE)


def _sample(texts: set[str], count: int, rng: np.random.Generator) -> list[str]:
    if len(texts) < count:
        raise DataError(
            f"apt-cache knows {len(texts):,} descriptions, and {count:,} are needed: "
            "run apt-get update"
        )
    ordered = sorted(texts)
    return [ordered[i] for i in rng.permutation(len(texts))[:count]]


def _varying(x: np.ndarray) -> np.ndarray:
    return x[:, x.std(axis=0, dtype=np.float64) >= LEAST_SPREAD]


def _fashion(kind: str, header_bytes: int) -> np.ndarray:
    paths = [FASHION / f"{part}-{kind}-ubyte.gz" for part in ("train", "t10k")]
    try:
        contents = [gzip.decompress(path.read_bytes()) for path in paths]
    except (OSError, EOFError) as error:
        raise DataError(
            f"cannot read Fashion-MNIST ({error}): run apt-get install dataset-fashion-mnist"
        ) from None
    return np.concatenate([np.frombuffer(c, np.uint8, offset=header_bytes) for c in contents])
