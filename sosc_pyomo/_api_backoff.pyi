# Public names
from sosc_pyomo.design.backoff.back_off import back_off as back_off
from sosc_pyomo.design.backoff.mpc import back_off_mpc as back_off_mpc
from sosc_pyomo.design.backoff.mpc import mpc_weights as mpc_weights
from sosc_pyomo.design.backoff.sensors import back_off_sensors as back_off_sensors
from sosc_pyomo.design.backoff.simulate import simulate_back_off as simulate_back_off
from sosc_pyomo.files.backoff import read_backoff_plant as read_backoff_plant
from sosc_pyomo.files.backoff import write_backoff_plant as write_backoff_plant
from sosc_pyomo.operation.mpc import LinearMPC as LinearMPC
from sosc_pyomo.plants.backoff import BackoffPlant as BackoffPlant
from sosc_pyomo.plants.mpc_problem import MPCProblem as MPCProblem
from sosc_pyomo.results.backoff import BackoffResult as BackoffResult
from sosc_pyomo.results.backoff import BackoffSensorsResult as BackoffSensorsResult
from sosc_pyomo.results.backoff import BackoffSimulation as BackoffSimulation
from sosc_pyomo.results.backoff import MPCWeightsResult as MPCWeightsResult
