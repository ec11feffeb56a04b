"""One step of dual-homotopy EM, for every method, model and kind of data."""
