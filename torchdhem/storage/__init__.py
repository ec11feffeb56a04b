"""Saved files: the container, the description of a model, and `save` and `load`."""
