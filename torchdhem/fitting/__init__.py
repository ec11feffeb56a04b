"""A whole fit: the search, the growth of a sample and the final climb, as one loop of steps."""
