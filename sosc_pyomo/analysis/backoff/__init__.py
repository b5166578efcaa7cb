"""Closed forms for economic back-off: units, Riccati equations, and the check of a design."""
