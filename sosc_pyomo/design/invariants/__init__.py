"""Polynomial invariants of a Pyomo model: at steady state, and along singular arcs."""
