"""A `Program` compiled once for CasADi's Ipopt, to be solved for any values of its parameters."""

from dataclasses import dataclass
from threading import RLock
from typing import Any

import casadi
import numpy as np

from sosc_pyomo._clock import Termination
from sosc_pyomo.errors import SolverError, listing
from sosc_pyomo.modeling.casadi_bridge import Program, flat
from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.solvers.base import NoSolutionFound, SolveOptions
from sosc_pyomo.solvers.ipopt.scaling import IpoptScaling

_TERMINATIONS: dict[str, Termination] = {
    "Solve_Succeeded": "solved",
    "Solved_To_Acceptable_Level": "solved",
    "Feasible_Point_Found": "solved",
    "Maximum_WallTime_Exceeded": "limit",
    "Maximum_CpuTime_Exceeded": "limit",
    "Maximum_Iterations_Exceeded": "limit",
    # CasADi turns Ctrl-C into an exception inside Ipopt.
    "NonIpopt_Exception_Thrown": "cancelled",
    "User_Requested_Stop": "cancelled",
}
_SETTINGS = {
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-7,
    "honor_original_bounds": "yes",
    # Approximate minimum degree that sets dense rows aside: a flow that enters every stage is one.
    "mumps_pivot_order": 6,
    "sb": "yes",
}
_LEAN = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
_FEASIBLE, _WRONG = 1e-7, 1e-4
# Not every build of CasADi and MUMPS is safe in threads.
CASADI_LOCK = RLock()


@dataclass(frozen=True)
class IpoptIterate:
    """Where Ipopt stopped, and its `status` there. The Lagrangian is f + row_multipliers' g + the bounds.

    `termination` is None after a failure, which `failure` then explains.
    """

    status: str
    termination: Termination | None
    failure: NoSolutionFound | None
    is_feasible: bool
    x: Array
    objective: float
    row_multipliers: Array

    @property
    def is_out_of_iterations(self) -> bool:
        return self.status == "Maximum_Iterations_Exceeded"


class CompiledIpopt:
    """Ipopt for one program, in one scaling."""

    def __init__(self, program: Program, scaling: IpoptScaling, options: SolveOptions) -> None:
        self._program, self._scaling = program, scaling
        settings: dict[str, Any] = {**_SETTINGS, **scaling.settings, "print_level": 5 if options.tee else 0}
        if options.time_limit is not None:
            settings["max_wall_time"] = max(options.time_limit, 1e-9)
        settings |= options.native
        with CASADI_LOCK:
            scaled, p = program.function.sx_in()
            f, g = program.function(scaled * casadi.DM(scaling.x), p)
            nlp = {"x": scaled, "p": p, "f": f / scaling.cost, "g": g / casadi.DM(scaling.rows)}
            try:
                self._solver = casadi.nlpsol("nlp", "ipopt", nlp, {**_LEAN, "ipopt": settings})
            except RuntimeError as cause:
                raise SolverError(f"ipopt failed: {str(cause).strip().splitlines()[-1]}") from cause

    def solve(self, p: Array, start: Array | None = None) -> IpoptIterate:
        program, scaling = self._program, self._scaling
        if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
            raise NoSolutionFound(
                "ipopt cannot start: a lower bound lies above its upper bound.", "infeasible"
            )
        with CASADI_LOCK:
            found = self._solver(
                x0=(program.start if start is None else start) / scaling.x,
                p=p,
                lbx=program.lower / scaling.x,
                ubx=program.upper / scaling.x,
                lbg=program.row_lower / scaling.rows,
                ubg=program.row_upper / scaling.rows,
            )
            status = self._solver.stats()["return_status"]
        x = np.clip(flat(found["x"]) * scaling.x, program.lower, program.upper)
        f, excess = self._evaluate(x, p)
        if _TERMINATIONS.get(status) == "solved" and not (excess <= _WRONG).all():
            # It has exploited the slack that it allows itself in the bounds.
            status = "Infeasible_Problem_Detected"
        return IpoptIterate(
            status,
            _TERMINATIONS.get(status),
            None if status in _TERMINATIONS else self._explain(status, f, excess),
            bool(np.isfinite(f) and (excess <= _FEASIBLE).all()),
            x,
            f,
            flat(found["lam_g"]) * scaling.cost / scaling.rows,
        )

    def cost_of_start(self, p: Array) -> float:
        """The cost at the program's start if that is feasible, and else infinity."""
        program = self._program
        f, excess = self._evaluate(np.clip(program.start, program.lower, program.upper), p)
        return f if np.isfinite(f) and (excess <= _FEASIBLE).all() else np.inf

    def _evaluate(self, x: Array, p: Array) -> tuple[float, Array]:
        program = self._program
        with CASADI_LOCK:
            f, g = map(flat, program.function(x, p))
        with np.errstate(invalid="ignore"):
            return float(f[0]), np.maximum(
                program.row_lower - g, g - program.row_upper
            ) / self._scaling.row_size

    def _explain(self, status: str, f: float, excess: Array) -> NoSolutionFound:
        names = self._program.row_names
        if status == "Invalid_Number_Detected":
            undefined = [names[row] for row in np.flatnonzero(np.isnan(excess) | np.isposinf(excess))]
            where = listing(undefined + (["the objective"] if not np.isfinite(f) else [])) or "a derivative"
            return NoSolutionFound(
                f"ipopt could not evaluate {where}. Start the variables where it is defined, and bound them."
            )
        if status == "Diverging_Iterates":
            return NoSolutionFound(
                "ipopt diverged: the objective may be unbounded. Bound the variables in it.", "unbounded"
            )
        if status == "Not_Enough_Degrees_Of_Freedom":
            return NoSolutionFound("ipopt cannot start: there are more equations than free variables.")
        if status == "Infeasible_Problem_Detected":
            worst = [names[row] for row in np.argsort(-excess)[:4] if excess[row] > 1e-3 * excess.max()]
            return NoSolutionFound(
                f"ipopt found no feasible point near its start; furthest from holding: {listing(worst)}. "
                "That does not prove that there is none. Check these, or try other starting values.",
                "infeasible",
            )
        return NoSolutionFound(
            f"ipopt ended with the status '{status}'. Try other starting values, or tighter bounds."
        )
