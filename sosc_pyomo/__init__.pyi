from sosc_pyomo import casestudies as casestudies
from sosc_pyomo import formulations as formulations
from sosc_pyomo._api_backoff import *  # noqa: F403
from sosc_pyomo._api_feedback import *  # noqa: F403
from sosc_pyomo._api_inferential import *  # noqa: F403
from sosc_pyomo._api_invariants import *  # noqa: F403
from sosc_pyomo._api_nonlinear import *  # noqa: F403
from sosc_pyomo.analysis.combination import min_singular_value as min_singular_value
from sosc_pyomo.analysis.evaluate import evaluate as evaluate
from sosc_pyomo.analysis.loss import loss as loss
from sosc_pyomo.analysis.networks import reconcile as reconcile
from sosc_pyomo.design.combine import combine as combine
from sosc_pyomo.design.selection.select import select as select
from sosc_pyomo.design.selection.select import sweep as sweep
from sosc_pyomo.design.sensors.design import design_sensors as design_sensors
from sosc_pyomo.design.sensors.tradeoff import sweep_sensors as sweep_sensors
from sosc_pyomo.errors import InfeasibleError as InfeasibleError
from sosc_pyomo.errors import InputError as InputError
from sosc_pyomo.errors import SolverError as SolverError
from sosc_pyomo.errors import SoscError as SoscError
from sosc_pyomo.files.network import read_network as read_network
from sosc_pyomo.files.network import write_network as write_network
from sosc_pyomo.files.plant import read_plant as read_plant
from sosc_pyomo.files.plant import write_plant as write_plant
from sosc_pyomo.plants.network import SensorNetwork as SensorNetwork
from sosc_pyomo.plants.rules import Group as Group
from sosc_pyomo.plants.steady_state import SteadyStatePlant as SteadyStatePlant
from sosc_pyomo.plants.streams import stream_network as stream_network
from sosc_pyomo.plants.structure import block_diagonal as block_diagonal
from sosc_pyomo.plants.structure import triangular as triangular
from sosc_pyomo.results.base import Result as Result
from sosc_pyomo.solvers.choice import solver_table as solver_table
from sosc_pyomo.solvers.solve import solve as solve

__version__: str
