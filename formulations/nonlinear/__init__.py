"""The models made from a `NonlinearPlant`."""

from sosc_pyomo.formulations.nonlinear._average_loss import Scenario as Scenario
from sosc_pyomo.formulations.nonlinear._average_loss import average_loss as average_loss
from sosc_pyomo.formulations.nonlinear._closed_loop import closed_loop
from sosc_pyomo.formulations.nonlinear._steady_state import SteadyStateView as SteadyStateView
from sosc_pyomo.formulations.nonlinear._steady_state import all_rows as all_rows
from sosc_pyomo.formulations.nonlinear._steady_state import steady_state

# The others take the row numbers and scales that `refine` works with, so they are not public.
__all__ = ["closed_loop", "steady_state"]
