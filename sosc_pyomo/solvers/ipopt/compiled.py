"""A `Program` compiled once for CasADi's Ipopt, to be solved for any values of its parameters."""

from dataclasses import dataclass
from threading import RLock
from typing import Any

import casadi
import numpy as np

from sosc_pyomo.errors import SolverError, listing
from sosc_pyomo.modeling.casadi_bridge import Program, flat
from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.solvers.base import SolveOptions, Termination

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
    "tol": 1e-10,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 1e-10,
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
class Iterate:
    """Where Ipopt stopped. The Lagrangian is f + row_multipliers' g + bound_multipliers' x."""

    termination: Termination
    is_feasible: bool
    x: Array
    objective: float
    row_multipliers: Array
    bound_multipliers: Array


class CompiledIpopt:
    """Ipopt for one program, scaled at its starting point and the parameter values `p`."""

    def __init__(self, program: Program, p: Array, options: SolveOptions) -> None:
        self._program, self._size = program, program.sizes(program.start)
        settings: dict[str, Any] = _SETTINGS | {"print_level": 5 if options.tee else 0}
        if options.time_limit is not None:
            settings["max_wall_time"] = max(options.time_limit, 1e-9)
        settings |= options.native
        with CASADI_LOCK:
            scaled, parameters = casadi.SX.sym("x", len(self._size)), casadi.SX.sym("p", len(p))
            f, g = program.function(scaled * casadi.DM(self._size), parameters)
            sizes = self._output_sizes(scaled, parameters, f, g, p)
            # Ipopt scales large rows down but no small row up, though its tolerances are absolute.
            units = np.where((sizes > 1e-14) & (sizes < 1e-2), 100 * sizes, 1.0)
            self._f_size, self._g_size = float(units[-1]), units[:-1]
            self._row_size = np.fmax(np.nan_to_num(sizes, posinf=0.0), units)[:-1]
            nlp = {"x": scaled, "p": parameters, "f": f / self._f_size, "g": g / casadi.DM(self._g_size)}
            try:
                self._solver = casadi.nlpsol("nlp", "ipopt", nlp, {**_LEAN, "ipopt": settings})
            except RuntimeError as cause:
                raise SolverError(f"ipopt failed: {str(cause).strip().splitlines()[-1]}") from cause

    def solve(self, p: Array, start: Array | None = None) -> Iterate:
        """Raises `SolverError` unless Ipopt converged or was stopped."""
        program, size = self._program, self._size
        start = program.start if start is None else start
        if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
            raise SolverError("ipopt cannot start: a lower bound lies above its upper bound.")
        with CASADI_LOCK:
            found = self._solver(
                x0=start / size,
                p=p,
                lbx=program.lower / size,
                ubx=program.upper / size,
                lbg=program.row_lower / self._g_size,
                ubg=program.row_upper / self._g_size,
            )
            status = self._solver.stats()["return_status"]
            x = np.clip(flat(found["x"]) * size, program.lower, program.upper)
            f, g = map(flat, program.function(x, p))
        excess = np.maximum(program.row_lower - g, g - program.row_upper) / self._row_size
        if _TERMINATIONS.get(status) == "solved" and not (excess <= _WRONG).all():
            # It has exploited the slack that it allows itself in the bounds.
            status = "Infeasible_Problem_Detected"
        if status not in _TERMINATIONS:
            raise SolverError(self._explain(status, f, excess))
        return Iterate(
            _TERMINATIONS[status],
            bool(np.isfinite(f[0]) and (excess <= _FEASIBLE).all()),
            x,
            float(f[0]),
            flat(found["lam_g"]) * self._f_size / self._g_size,
            flat(found["lam_x"]) * self._f_size / size,
        )

    def _output_sizes(self, x: Any, parameters: Any, f: Any, g: Any, p: Array) -> Array:
        """The magnitude of each row at the start, and last that of the objective's derivatives."""
        direction = casadi.DM(np.random.default_rng(0).uniform(0.5, 1.5, x.numel()))
        gradient = casadi.gradient(f, x)
        change = casadi.jtimes(casadi.vertcat(gradient, g), x, casadi.SX(direction))
        probe = casadi.Function("probe", [x, parameters], [gradient, g, change])
        slope, value, rate = (np.abs(flat(part)) for part in probe(self._program.start / self._size, p))
        limits = np.nan_to_num(np.abs([self._program.row_lower, self._program.row_upper]), posinf=0.0)
        rows = np.max([value, rate[len(slope) :], *limits], axis=0)
        return np.append(rows, np.max([*slope, *rate[: len(slope)]], initial=0.0))

    def _explain(self, status: str, f: Array, excess: Array) -> str:
        names = self._program.row_names
        if status == "Invalid_Number_Detected":
            undefined = [names[row] for row in np.flatnonzero(np.isnan(excess) | np.isposinf(excess))]
            where = listing(undefined + ["the objective"] * (not np.isfinite(f[0]))) or "a derivative"
            return (
                f"ipopt could not evaluate {where}. Start the variables where it is defined, and bound them."
            )
        if status == "Diverging_Iterates":
            return "ipopt diverged: the objective may be unbounded. Bound the variables in it."
        if status == "Not_Enough_Degrees_Of_Freedom":
            return "ipopt cannot start: there are more equations than free variables."
        if status == "Infeasible_Problem_Detected":
            worst = [names[row] for row in np.argsort(-excess)[:4] if excess[row] > 1e-3 * excess.max()]
            return (
                f"ipopt found no feasible point near its start; furthest from holding: {listing(worst)}. "
                "That does not prove that there is none. Check these, or try other starting values."
            )
        return f"ipopt ended with the status '{status}'. Try other starting values, or tighter bounds."
