"""Watching a fit: a progress bar, TensorBoard, and checkpoints."""
