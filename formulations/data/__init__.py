"""Controlled variables from logged optimal operation."""

from sosc_pyomo.formulations.data._least_variance import least_variance

__all__ = ["least_variance"]
