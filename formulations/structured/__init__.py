"""Controlled variables that may each use only some measurements.

With `n` or a `budget`, a block also chooses the measurements, and has the `use` of a selection block.
"""

from sosc_pyomo.formulations.structured._admm_steps import admm_step
from sosc_pyomo.formulations.structured._approximations import approximation_1, approximation_2
from sosc_pyomo.formulations.structured._block import SingularCombination
from sosc_pyomo.formulations.structured._nonconvex import nonconvex
from sosc_pyomo.formulations.structured._relaxation import relaxation

__all__ = [
    "SingularCombination",
    "admm_step",
    "approximation_1",
    "approximation_2",
    "nonconvex",
    "relaxation",
]
