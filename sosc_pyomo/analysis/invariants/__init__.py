"""Polynomial systems: evaluation, Newton polytopes, resultants and elimination."""
