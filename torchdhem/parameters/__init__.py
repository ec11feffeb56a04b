"""Natural parameters, their domains, and the unconstrained raw tensors behind them."""
