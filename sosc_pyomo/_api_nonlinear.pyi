from sosc_pyomo.design.nonlinear.linearize import linearize as linearize
from sosc_pyomo.design.nonlinear.linearize import operating_point as operating_point
from sosc_pyomo.plants.nonlinear import NonlinearPlant as NonlinearPlant
