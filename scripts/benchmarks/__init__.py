"""The studies that `benchmark.py` runs. Each returns a Markdown table."""
