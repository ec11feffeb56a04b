"""What the models' torch distributions need, and torch lacks."""
