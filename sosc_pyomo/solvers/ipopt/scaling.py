"""The units in which Ipopt sees a program. None of them suits every start, so a failure tries the next."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from sosc_pyomo.modeling.casadi_bridge import Program, flat
from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.modeling.reduced_step import Quadratic
from sosc_pyomo.modeling.smooth import SmoothProgram
from sosc_pyomo.modeling.tangents import Tangents, tangent_at

# A starting value below this is a rounded zero, and says nothing of the variable's size.
_ROUNDED_ZERO = 1e-7
# The sizes and the descent are dense in the degrees of freedom.
MOST_FREE = 200
_COLD = {"tol": 1e-10, "bound_relax_factor": 1e-10}
# Ipopt's usual first barrier and pushes would drive a solved flowsheet's traces far from their values.
_WARM = {"tol": 1e-9, "bound_relax_factor": 1e-11, "mu_init": 1e-4, "nlp_scaling_method": "none"}
_WARM |= dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), 1e-9)


@dataclass(frozen=True)
class IpoptScaling:
    """Ipopt gets x / `x`, g / `rows` and f / `cost`. A row's error is judged against its `row_size`."""

    x: Array
    rows: Array
    cost: float
    row_size: Array
    settings: Mapping[str, Any]


def by_start(program: Program, p: Array) -> IpoptScaling:
    """For a rough guess: each variable in units of its starting value."""
    size = np.where(np.abs(program.start) < _ROUNDED_ZERO, 1.0, np.abs(program.start))
    x = casadi.SX.sym("x", len(size))
    f, g = program.function(x * casadi.DM(size), casadi.DM(p))
    direction = casadi.DM(np.random.default_rng(0).uniform(0.5, 1.5, len(size)))
    gradient = casadi.gradient(f, x)
    change = casadi.jtimes(casadi.vertcat(gradient, g), x, casadi.SX(direction))
    probe = casadi.Function("probe", [x], [gradient, g, change])
    slope, value, rate = (np.abs(flat(part)) for part in probe(program.start / size))
    limits = np.nan_to_num(np.abs([program.row_lower, program.row_upper]), posinf=0.0)
    rows = np.max([value, rate[len(slope) :], *limits], axis=0)
    sizes = np.append(rows, np.max([*slope, *rate[: len(slope)]], initial=0.0))
    # Ipopt scales large rows down but no small row up, though its tolerances are absolute.
    units = np.where((sizes > 1e-14) & (sizes < 1e-2), 100 * sizes, 1.0)
    return IpoptScaling(
        size, units[:-1], units[-1], np.fmax(np.nan_to_num(sizes, posinf=0.0), units)[:-1], _COLD
    )


def by_tangent(program: SmoothProgram, here: Tangents) -> IpoptScaling:
    """For a start that nearly solves the equations: the sizes that those give, and a warm start."""
    rows = np.ones(len(program.original.row_names))
    rows[program.sources] = here.unit[0, : len(program.sources)]
    cost = float(Quadratic(program, here).size[0])
    return IpoptScaling(here.size[0], rows, cost if cost > 1e-100 else 1.0, rows, _WARM)


def by_equations(program: Program, p: Array) -> IpoptScaling | None:
    """`by_tangent` at the program's start, or None if its equations are singular or leave too much free."""
    smooth = SmoothProgram(program, [""] * len(program.start))
    if not 0 <= len(program.start) - smooth.n_equations <= MOST_FREE:
        return None
    here = tangent_at(smooth, program.start, p)
    return by_tangent(smooth, here) if here.is_regular[0] else None


def as_written(program: Program, p: Array) -> IpoptScaling:
    """The model's own units, and Ipopt's own defaults."""
    rows = np.ones(len(program.row_names))
    return IpoptScaling(
        np.ones(len(program.start)), rows, 1.0, np.maximum(by_start(program, p).row_size, 1), {}
    )
