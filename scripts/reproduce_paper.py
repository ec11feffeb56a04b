"""Reproduce the studies of Choi and Oh's paper. See docs/paper.md, or run with --help."""

import importlib.util
import os
import sys

if __name__ == "__main__":
    # The problems are tiny, so each process gets one thread. This must precede importing torch.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    if not all(map(importlib.util.find_spec, ("torchdhem", "matplotlib", "sklearn"))):
        sys.exit("Error: this script needs torchdhem and two extras: pip install '.[plot,sklearn]'")
    sys.stdout.reconfigure(encoding="utf-8")  # the tables have Greek letters

    from paper.command import main

    sys.exit(main())
