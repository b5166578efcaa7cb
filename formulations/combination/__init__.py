"""The combination H of a given set of measurements."""

from sosc_pyomo.formulations.combination._block import CombinationBlock
from sosc_pyomo.formulations.combination._exact_local import exact_local
from sosc_pyomo.formulations.combination._null_space import null_space

__all__ = ["CombinationBlock", "exact_local", "null_space"]
