"""Every limit of a plant to first order, with the sensor that shows it and that sensor's error."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.design.nonlinear.limits import limit_table, statement
from sosc_pyomo.design.nonlinear.linearize import free_inputs, sensitivity
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.errors import InputError, require_amount, suggestion

_SAME = 1e-6
# A gain below this share of its terms is zero.
_CANCELLED = 1e-11


class Sensor(NamedTuple):
    """What shows a limit: the `name` of a candidate or of the limited quantity, which is `side` `value`."""

    name: str
    side: str
    value: float
    error: float
    is_known: bool


class Limits:
    """g = -`slack` + `Gu` du + `Gd` dd for each row of the program, with the nominally active limits held.

    `errors` is a number, or a mapping by limit or by sensor. What it leaves out has its candidate's Wn.
    """

    def __init__(self, nominal: Nominal, errors: Any) -> None:
        self.nominal, program, optimum, nd = nominal, nominal.program, nominal.optimum, len(nominal.d)
        self.inputs = free_inputs(nominal)
        by_x = program.pattern.matrix(optimum.tangent.entries[0])
        by_d = np.nan_to_num(program.by_parameters(optimum.x, nominal.d), posinf=0.0, neginf=0.0)
        moves, nu = sensitivity(nominal, list(self.inputs.values())), len(self.inputs)
        gains = by_x @ moves + np.pad(by_d, ((0, 0), (nu, 0)))
        gains[np.abs(gains) < _CANCELLED * (abs(by_x) @ np.abs(moves))] = 0.0
        self.Gu, self.Gd = gains[:, :nu], gains[:, nu:]
        self.slack = -program.first_order(optimum.x[None], nominal.d[None])[1][0]

        # A sensor must follow its limit in every move that keeps the equations, even off the held limits.
        reach = np.abs(optimum.forced / optimum.size[:, None]).max(axis=0, initial=0.0)
        every = np.block(
            [[optimum.moves, optimum.forced], [np.zeros((nd, optimum.moves.shape[1])), np.eye(nd)]]
        )
        every[:, every.shape[1] - nd :] /= np.where(reach > 0, reach, 1.0)
        self._motion = by_x @ every[: len(optimum.x)] + by_d @ every[len(optimum.x) :]
        self._measured, self._by_d = nominal.gains(every), by_d
        self._errors = errors if isinstance(errors, Mapping | pd.Series) else _one_error(errors)
        if isinstance(errors, Mapping | pd.Series):
            self._require_known(errors)

    def sensor(self, row: int) -> Sensor:
        nominal, plant, name = self.nominal, self.nominal.plant, self.nominal.program.rows[row]
        side, value, _ = statement(nominal, row)
        own = nominal.bounded[row][0] if row in nominal.bounded else name
        sensor = Sensor(own, side or "<=", value if side else 0.0, 0.0, self.clamped_input(row) is not None)
        orientation = -1 if side == ">=" else 1
        miss = np.linalg.norm(self._measured - orientation * self._motion[row], axis=1)
        names, is_same = list(plant.measurements), miss < _SAME * np.linalg.norm(self._motion[row])
        if candidates := sorted(np.flatnonzero(is_same).tolist(), key=lambda k: names[k] != own):
            k = candidates[0]
            value = value if names[k] == own else float(nominal.y[k] + orientation * self.slack[row])
            sensor = Sensor(names[k], sensor.side, value, self._noise(k), True)
        given = self._errors
        if isinstance(given, Mapping | pd.Series):
            given = next((given[key] for key in (name, sensor.name, own) if key in given), None)
        if given is not None:
            return sensor._replace(error=float(given), is_known=True)
        if not sensor.is_known and (found := self._in_other_units(row)) is not None:
            k, factor = found
            by_name = self._errors if isinstance(self._errors, Mapping | pd.Series) else {}
            return sensor._replace(error=float(by_name.get(names[k], self._noise(k))) / factor, is_known=True)
        return sensor

    def _noise(self, k: int) -> float:
        Wn = self.nominal.plant.Wn
        return float(Wn[k] if Wn.ndim == 1 else np.linalg.norm(Wn[k]))

    def _in_other_units(self, row: int) -> tuple[int, float] | None:
        """A candidate that moves with the limit, as T does with T / 360 <= 1, and how many times as fast."""
        motion, sizes = self._motion[row], np.linalg.norm(self._measured, axis=1)
        factors = self._measured @ motion / (motion @ motion + TINY)
        is_along = np.linalg.norm(self._measured - np.outer(factors, motion), axis=1) < _SAME * sizes
        return next(((int(k), abs(float(factors[k]))) for k in np.flatnonzero(is_along)), None)

    def moved_by(self, row: int) -> list[str]:
        """The disturbances that the limit itself is written in."""
        return [
            name
            for name, slope in zip(self.nominal.plant.disturbances, self._by_d[row], strict=True)
            if slope
        ]

    def clamped_input(self, row: int) -> int | None:
        """Which input the row is a bound of, if any."""
        variable = self.nominal.bounded.get(row, ("",))[0]
        names = [self.nominal.program.variables[position] for position in self.inputs.values()]
        return names.index(variable) if variable in names else None

    def is_repeat(self, row: int, other: int) -> bool:
        """Whether two limits say the same, as one bound on two joined streams does."""
        first, second = (np.append(self._motion[k], self.slack[k]) for k in (row, other))
        return bool(np.linalg.norm(first / np.linalg.norm(first) - second / np.linalg.norm(second)) < _SAME)

    def held_table(self, back_off: float) -> tuple[pd.DataFrame, list[str]]:
        """The limits that are always held, with their back-offs' prices; and those with no known error."""
        table, rows, unknown = limit_table(self.nominal), {}, []
        for row, (name, limit) in zip(self.nominal.optimum.active, table.iterrows(), strict=True):
            sensor = self.sensor(row)
            distance = back_off * sensor.error
            setpoint = sensor.value + (distance if sensor.side == ">=" else -distance)
            rows[name] = (
                sensor.name,
                setpoint,
                limit["handle"],
                limit["price"],
                sensor.error,
                distance,
                limit["price"] * distance,
            )
            unknown += [] if sensor.is_known else [str(name)]
        columns = ["sensor", "setpoint", "handle", "price", "error", "back_off", "cost"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="limit"), columns), unknown

    def _require_known(self, errors: Any) -> None:
        nominal = self.nominal
        limits = nominal.program.rows[nominal.program.n_equations :]
        known = {
            *limits,
            *nominal.plant.measurements,
            *(variable for variable, _ in nominal.bounded.values()),
        }
        for name, error in errors.items():
            if name not in known:
                raise InputError(f"limit_errors has {name!r}, which is no limit. {suggestion(name, limits)}")
            require_amount(f"The error of {name}", error)


def _one_error(error: Any) -> float | None:
    return None if error is None else require_amount("limit_errors", error)
