"""The real data of the whole-fit study. Any part of an array is a fair sample of the rest."""

import gzip
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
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


def colours() -> np.ndarray:
    """(546,560, 3) in [0, 1]. Without the jitter, components would collapse onto equal pixels."""

    def build() -> np.ndarray:
        try:
            images = load_sample_images().images
        except ImportError:
            raise DataError("the sample images need Pillow: pip install pillow") from None
        levels = np.concatenate([image.reshape(-1, 3) for image in images])
        rng = np.random.default_rng(0)
        return rng.permutation((levels + rng.random(levels.shape)) / 256)

    return cached("colours", build)


def embeddings() -> np.ndarray:
    """Of Debian's package descriptions, so they vary a little with the machine's package lists."""

    def build() -> np.ndarray:
        x = embed(descriptions(TEXTS))
        return x[:, x.std(axis=0, dtype=np.float64) >= LEAST_SPREAD]

    return cached("embeddings", build)


def descriptions(count: int) -> list[str]:
    """Short descriptions of packages, in random order, that differ by more than case or spacing."""
    if not shutil.which("apt-cache"):
        raise DataError("the texts come from apt-cache, which needs Debian or a relative of it")
    # `apt-cache search .` gives the same, but takes minutes if the lists are compressed.
    records = subprocess.run(["apt-cache", "dumpavail"], capture_output=True).stdout
    lines = re.findall(r"^Description(?:-en)?:(.*)", records.decode(errors="replace"), re.MULTILINE)
    texts = sorted({" ".join(line.lower().split()) for line in lines} - {""})  # an uncased model
    if len(texts) < count:
        raise DataError(
            f"apt-cache knows {len(texts):,} descriptions, and {count:,} are needed: "
            "run apt-get update"
        )
    return [texts[i] for i in np.random.default_rng(0).permutation(len(texts))[:count]]


def _fashion(kind: str, header_bytes: int) -> np.ndarray:
    paths = [FASHION / f"{part}-{kind}-ubyte.gz" for part in ("train", "t10k")]
    try:
        contents = [gzip.decompress(path.read_bytes()) for path in paths]
    except (OSError, EOFError) as error:
        raise DataError(
            f"cannot read Fashion-MNIST ({error}): run apt-get install dataset-fashion-mnist"
        ) from None
    return np.concatenate([np.frombuffer(c, np.uint8, offset=header_bytes) for c in contents])
