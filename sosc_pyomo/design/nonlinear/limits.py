"""The limits to hold at the optimum, in an engineer's terms: at what, measured how, and with which handle."""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.optimize import linear_sum_assignment

from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.units import Units
from sosc_pyomo.modeling.expressions import is_number
from sosc_pyomo.plants.labelled import Array

COLUMNS = ["side", "value", "unit", "price", "measurement", "handle", "package_bound", "also"]
_SAME = 1e-6


def limit_table(nominal: Nominal, free_inputs: tuple[str, ...]) -> pd.DataFrame:
    """A row for each active limit; see `OperatingPoint.limits`."""
    program, optimum, units = nominal.program, nominal.optimum, Units(nominal)
    normals = optimum.tangent.normals[0, [row - program.n_equations for row in optimum.active]]
    rows = {}
    for row, measurement, handle in zip(
        optimum.active, _measurements(nominal, normals), _handles(nominal, normals, free_inputs), strict=True
    ):
        side, value, limited = _statement(nominal, row)
        rows[program.rows[row]] = (
            *(side, value, "" if limited is None else units(limited), optimum.multipliers[row]),
            *(measurement, handle, row in nominal.package_rows),
            tuple(program.rows[other] for other in optimum.repeats[row]),
        )
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="limit"), COLUMNS)


def _statement(nominal: Nominal, row: int) -> tuple[str, float, Any]:
    """ "<=" or ">=", the value, and what is limited. A limit between two expressions has no value."""
    if row in nominal.bounded:
        name, side = nominal.bounded[row]
        lower, upper = nominal.model.x[name].bounds
        variable = nominal.reading.variables[name]
        return (">=", lower, variable) if side == "lower" else ("<=", upper, variable)
    name = nominal.program.rows[row]
    constraint = nominal.reading.constraints.get(name.removesuffix(" (lower)").removesuffix(" (upper)"))
    if constraint is None:
        return "", np.nan, None
    lower, body, upper = constraint.to_bounded_expression()
    is_lower = upper is None or (lower is not None and name.endswith(" (lower)"))
    if all(not is_number(part) and part.is_potentially_variable() for part in constraint.expr.args):
        return "", np.nan, body
    return (">=", pyo.value(lower), body) if is_lower else ("<=", pyo.value(upper), body)


def _measurements(nominal: Nominal, normals: Array) -> list[str]:
    """For each limit, the first candidate that stays constant exactly when that limit is held, or ""."""
    optimum, nd = nominal.optimum, len(nominal.d)
    gains = nominal.gains(np.vstack([optimum.moves, np.zeros((nd, optimum.moves.shape[1]))]))
    length = np.linalg.norm(gains, axis=1)
    reach = np.abs(optimum.forced / optimum.size[:, None]).max(axis=0, initial=0.0)
    is_still = (
        np.abs(nominal.gains(np.vstack([optimum.forced, np.eye(nd)]))) <= _SAME * np.outer(length, reach)
    ).all(axis=1)
    is_usable = is_still & (length > 1e-9 * np.abs(nominal.y))
    names = np.array(list(nominal.plant.measurements))
    found = []
    for normal in normals:
        across = np.linalg.norm(gains - np.outer(gains @ normal, normal), axis=1)
        found.append(str(next(iter(names[is_usable & (across < _SAME * length)]), "")))
    return found


def _handles(nominal: Nominal, normals: Array, free_inputs: tuple[str, ...]) -> list[str]:
    """The handle that goes to each limit, paired by relative gains, or ""."""
    optimum, positions = nominal.optimum, nominal.input_positions
    spare, paired = [name for name in positions if name not in free_inputs], [""] * len(normals)
    if not spare or not len(normals):
        return paired
    moves = optimum.moves / optimum.size[:, None]
    # How far each spare handle must go to move each limit, with the free inputs kept where they are.
    kept = [nominal.program.variables.index(name) for name in free_inputs if name not in positions]
    kept += [positions[name] for name in free_inputs if name in positions]
    effort = moves[[positions[name] for name in spare]] @ np.linalg.inv(np.vstack([normals, moves[kept]]))
    effort = effort[:, : len(normals)]
    relative_gains = effort * np.linalg.pinv(effort, 1e-9).T
    distance = np.abs(np.log(np.maximum(relative_gains, 1e-12)))
    for handle, limit in zip(*linear_sum_assignment(distance), strict=True):
        if abs(effort[handle, limit]) > 1e-9 * np.abs(effort[:, limit]).max():
            paired[limit] = spare[handle]
    return paired
