"""Many small problems at once, as a leading axis through the same step."""
