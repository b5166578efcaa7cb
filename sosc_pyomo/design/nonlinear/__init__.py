"""From a nonlinear Pyomo model to a local model, and back to check a design on it."""
