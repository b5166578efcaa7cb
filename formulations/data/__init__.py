"""Models that are built on data: a log of optimal operation, or the runs of a simulator."""

from sosc_pyomo.formulations.data._least_variance import least_variance
from sosc_pyomo.formulations.data._search_step import search_step

__all__ = ["least_variance", "search_step"]
