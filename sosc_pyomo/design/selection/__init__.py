"""Choose the measurements: `select` for one size, and `sweep` for many."""
