# Public names
from sosc_pyomo.operation.mpc import LinearMPC as LinearMPC
from sosc_pyomo.plants.mpc_problem import MPCProblem as MPCProblem
