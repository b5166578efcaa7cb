"""The models made from a `NonlinearPlant`."""

from sosc_pyomo.formulations.nonlinear._steady_state import steady_state

__all__ = ["steady_state"]
