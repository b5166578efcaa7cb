"""Model predictive control."""

from sosc_pyomo.formulations.mpc._linear import linear

__all__ = ["linear"]
