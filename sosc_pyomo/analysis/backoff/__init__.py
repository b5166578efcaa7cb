"""Closed forms for economic back-off: its units, its regulators, and the check of a design."""
