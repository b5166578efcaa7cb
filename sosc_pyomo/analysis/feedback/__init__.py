"""Closed forms for linear dynamic systems: stability, norms, reduction, interaction and responses."""
