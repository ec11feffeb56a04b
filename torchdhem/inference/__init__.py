"""Standard errors, and the choice between models."""
