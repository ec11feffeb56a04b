"""The M-step under constraints. It sees Q and the feasible set, and no row or path."""
