"""How each kind of plant is laid out in a file."""

from sosc_pyomo.files.layouts.base import Layout
from sosc_pyomo.files.layouts.first_order import FirstOrderLayout
from sosc_pyomo.files.layouts.network import NetworkLayout
from sosc_pyomo.files.layouts.state_space import BackoffLayout, DynamicLayout, GeneralizedLayout
from sosc_pyomo.files.layouts.steady_state import SteadyStateLayout
from sosc_pyomo.files.layouts.uncertain import UncertainLayout

# A file is taken for the first kind that it has the marks of.
LAYOUTS: tuple[Layout, ...] = (
    SteadyStateLayout(),
    BackoffLayout(),
    GeneralizedLayout(),
    UncertainLayout(),
    FirstOrderLayout(),
    DynamicLayout(),
    NetworkLayout(),
)
