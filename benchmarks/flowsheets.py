"""A scenario on each stock flowsheet, against the two warm-started Ipopt solves that it stands for."""

import warnings

import casadi
import numpy as np

from benchmarks._timing import cpu_timed, header, row, seconds
from sosc_pyomo.design.nonlinear.closed_loop import ClosedLoop
from sosc_pyomo.design.nonlinear.designs import HeldCombination
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.optima import Optima
from tests.flowsheets import cases

WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "nlp_scaling_method": "none",
    "tol": 1e-9,
    "max_iter": 100,
}
WARM |= dict.fromkeys(("warm_start_bound_push", "warm_start_bound_frac", "warm_start_mult_bound_push"), 1e-9)
WARM |= {
    "warm_start_slack_bound_push": 1e-9,
    "warm_start_slack_bound_frac": 1e-9,
    "bound_relax_factor": 1e-11,
}


def main():
    if cases.MISSING:
        print(f"Skipped: {', '.join(cases.MISSING)} is not installed.")
        return
    warnings.simplefilter("ignore")
    header(
        "Flowsheet",
        "Variables",
        "Optima",
        "Closed loops",
        "A scenario",
        "By Ipopt",
        "Ipopt's",
        "Ratio",
        "Largest difference",
    )
    for name in cases.NAMES:
        compare(name)


def compare(name):
    nominal, known = Nominal(cases.plant(name), "auto"), cases.reference(name)
    rows = [known["measurements"].index(each) for each in known.get("best", [])]
    d = np.array(known["scenarios"]["d"])
    targets = -np.reshape(known["scenarios"]["error"], (len(d), -1))
    loop = ClosedLoop(nominal, HeldCombination(rows, np.eye(len(rows)), np.zeros(len(rows))))
    ours, answers = cpu_timed(lambda: [Optima(nominal).at(d, None), loop(np.hstack([d, targets]))], 3)
    costs = np.array([[np.nan if answer is None else answer.cost for answer in each] for each in answers])

    solvers = warm_ipopt(nominal, None), warm_ipopt(nominal, rows)
    theirs, expected = cpu_timed(lambda: np.array([list(map(solve, d, targets)) for solve in solvers]), 3)
    solved = [(~np.isnan(part)).sum(axis=1) for part in (costs, expected)]
    times = seconds(ours / len(d)), seconds(theirs / len(d))
    difference = np.nanmax(np.abs(costs / expected - 1))
    row(
        name,
        len(nominal.optimum.x),
        *solved[0],
        *times,
        "{}, {}".format(*solved[1]),
        f"{ours / theirs:.2f}",
        f"{difference:.0e}",
    )


def warm_ipopt(nominal, held_measurements):
    """Compiled beforehand, with our sizes, and started from the nominal point and its multipliers."""
    program, optimum, size = nominal.program, nominal.optimum, nominal.optimum.size
    z, d = casadi.SX.sym("x", len(size)), casadi.SX.sym("d", len(nominal.d))
    target = casadi.SX.sym("c", nominal.optimum.free.shape[1])
    f, c = program.values(z * size, d)
    c, multipliers = c / nominal.row_size, optimum.multipliers * nominal.row_size / optimum.cost_size
    if held_measurements is None:
        count = len(program.sources)
        on_bounds = np.zeros(len(size))
        for bound, (variable, side) in nominal.bounded.items():
            on_bounds[program.variables.index(variable)] += multipliers[bound] * (
                1 if side == "upper" else -1
            )
        g = c[:count]
        given = {
            "lbx": program.original.lower / size,
            "ubx": program.original.upper / size,
            "lbg": np.where(np.arange(count) < program.n_equations, 0, -np.inf),
            "lam_g0": multipliers[:count],
            "lam_x0": on_bounds,
        }
    else:
        y = nominal.y[held_measurements]
        g = casadi.vertcat(
            c[nominal.held], (nominal.measure(z * size, d)[held_measurements, 0] - y - target) / y
        )
        given = {"lbg": 0, "lam_g0": np.append(multipliers[nominal.held], 0 * y)}
    options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    options["ipopt"] = WARM | {"print_level": 0, "sb": "yes"}
    nlp = {"x": z, "p": casadi.vertcat(d, target), "f": f / optimum.cost_size, "g": g}
    solver = casadi.nlpsol("peer", "ipopt", nlp, options)
    given = {key: casadi.DM(value) for key, value in (given | {"x0": optimum.x / size, "ubg": 0}).items()}

    def solve(disturbances, targets):
        cost = solver(p=np.append(disturbances, targets), **given)["f"]
        return float(cost) * optimum.cost_size if solver.stats()["success"] else np.nan

    return solve
