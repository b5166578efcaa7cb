from sosc_pyomo.design.nonlinear.dynamics import linearize_dynamics as linearize_dynamics
from sosc_pyomo.design.nonlinear.linearize import linearize as linearize
from sosc_pyomo.design.nonlinear.linearize import operating_point as operating_point
from sosc_pyomo.design.nonlinear.refine import refine as refine
from sosc_pyomo.design.nonlinear.regions import map_regions as map_regions
from sosc_pyomo.design.nonlinear.simulate import simulate_loops as simulate_loops
from sosc_pyomo.design.nonlinear.validate import validate as validate
from sosc_pyomo.plants.nonlinear import NonlinearPlant as NonlinearPlant
