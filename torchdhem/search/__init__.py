"""Finding starts: one quickly, or the best of many."""
