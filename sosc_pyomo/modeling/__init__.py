"""What Pyomo lacks, stated in general terms. Nothing here knows of control."""

from sosc_pyomo.modeling.formulation import Formulation, Refinable

__all__ = ["Formulation", "Refinable"]
