"""The studies that `benchmark.py` runs. Each returns a Markdown table."""

import os


def let_openblas_choose() -> None:
    """To be called before NumPy loads. Kernels that the environment forces on it slow the peers."""
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)
