"""The ways over the rows, for a family with sufficient statistics."""
