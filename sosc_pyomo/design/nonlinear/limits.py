"""The limits to hold at the optimum, in an engineer's terms: at what, measured how, and with which handle."""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.linalg import qr
from scipy.optimize import linear_sum_assignment

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.units import UnitReader
from sosc_pyomo.modeling.expressions import is_number
from sosc_pyomo.plants.labelled import Array

COLUMNS = ["side", "value", "unit", "price", "measurement", "setpoint", "handle", "package_bound", "also"]
_SAME = 1e-6
# A smaller scaled effect, of a handle on a limit or of a limit on a measurement, is none.
_NO_EFFECT = 1e-9


def limit_table(nominal: Nominal) -> pd.DataFrame:
    """A row for each active limit; see `OperatingPoint.limits`."""
    program, optimum, units = nominal.program, nominal.optimum, UnitReader(nominal)
    y, handles = dict(zip(nominal.plant.measurements, nominal.y, strict=True)), limit_handles(nominal)
    rows = {}
    for row, measurement in zip(optimum.active, _measurements(nominal), strict=True):
        side, value, limited = statement(nominal, row)
        rows[program.rows[row]] = (
            *(side, value, "" if limited is None else units(limited), optimum.multipliers[row]),
            *(measurement, y.get(measurement, np.nan), handles.get(row, ""), row in nominal.package_rows),
            tuple(program.rows[other] for other in optimum.repeats[row]),
        )
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="limit"), COLUMNS)


def limit_handles(nominal: Nominal) -> dict[int, str]:
    """Of a flowsheet's handles, the one that goes to each active limit's row, as far as there are enough.

    Each limit takes the handle that moves it most for the least change elsewhere in the plant, provided that
    the handles left over can still make every move that the limits leave free.
    """
    optimum, names = nominal.optimum, list(nominal.input_positions)
    count = min(len(optimum.active), len(names) - optimum.free.shape[1])
    if nominal.plant._streams is None or count <= 0:
        return {}
    positions = list(nominal.input_positions.values())
    by_handle = np.linalg.pinv((optimum.moves / optimum.size[:, None])[positions], _NO_EFFECT)
    directness = np.abs(_normals(nominal) @ by_handle) / np.maximum(np.linalg.norm(by_handle, axis=0), TINY)
    strain = -np.log(np.maximum(directness, 1e-12))
    free = (optimum.free / optimum.size[:, None])[positions]

    def paired(handles: list[int]) -> list[tuple[int, int]]:
        pairs = [
            (int(i), handles[k]) for i, k in zip(*linear_sum_assignment(strain[:, handles]), strict=True)
        ]
        return sorted(pairs, key=strain.__getitem__)[:count]

    pairs = paired(list(range(len(names))))
    left = np.delete(free, [handle for _, handle in pairs], axis=0)
    if free.size and np.linalg.matrix_rank(left, 1e-6) < free.shape[1]:
        pairs = paired(qr(free.T, mode="r", pivoting=True)[1][free.shape[1] :].tolist())
    return {optimum.active[i]: names[handle] for i, handle in pairs if directness[i, handle] > _NO_EFFECT}


def _normals(nominal: Nominal) -> Array:
    limits = [row - nominal.program.n_equations for row in nominal.optimum.active]
    return np.asarray(nominal.optimum.tangent.normals[0, limits])


def statement(nominal: Nominal, row: int) -> tuple[str, float, Any]:
    """The side ("<=" or ">="), the value, and what is limited. One between two expressions has no value."""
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


def _measurements(nominal: Nominal) -> list[str]:
    """For each limit, the first candidate that stays constant exactly when that limit is held, or ""."""
    optimum, nd = nominal.optimum, len(nominal.d)
    gains = nominal.gains(np.vstack([optimum.moves, np.zeros((nd, optimum.moves.shape[1]))]))
    length = np.linalg.norm(gains, axis=1)
    reach = np.abs(optimum.forced / optimum.size[:, None]).max(axis=0, initial=0.0)
    is_still = (
        np.abs(nominal.gains(np.vstack([optimum.forced, np.eye(nd)]))) <= _SAME * np.outer(length, reach)
    ).all(axis=1)
    is_usable = is_still & (length > _NO_EFFECT * np.abs(nominal.y))
    names = np.array(list(nominal.plant.measurements))
    found = []
    for normal in _normals(nominal):
        across = np.linalg.norm(gains - np.outer(gains @ normal, normal), axis=1)
        found.append(str(next(iter(names[is_usable & (across < _SAME * length)]), "")))
    return found
