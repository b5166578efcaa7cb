"""A process as step tests give it: a table of first-order lags with dead time."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sosc_pyomo.errors import InputError, require_amount
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import PlantData, plain_list
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.labelled import Array, Axis, Data, as_names
from sosc_pyomo.plants.perturbation import Complex
from sosc_pyomo.plants.weight import Weight

_ROLES = ("outputs", "measurements", "inputs", "disturbances")


@dataclass(frozen=True, init=False, eq=False)
class FirstOrderPlant(PlantData):
    """Each element is gain * exp(-delay s) / (time_constant s + 1).

    The rows are the `outputs` to be controlled and then the `measurements`. The columns are the
    `inputs` and then the `disturbances`. Labelled tables may be in any order.
    """

    gain: Array
    time_constant: Array
    delay: Array
    outputs: tuple[str, ...]
    measurements: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]

    def __init__(
        self,
        *,
        gain: Data | None = None,
        time_constant: Data = 0.0,
        delay: Data = 0.0,
        outputs: Iterable[str] = (),
        measurements: Iterable[str] = (),
        inputs: Iterable[str] = (),
        disturbances: Iterable[str] = (),
    ) -> None:
        given = locals()
        for role in _ROLES:
            vars(self)[role] = as_names(given[role], role)
            if not getattr(self, role):
                raise InputError(f"The plant has no {role}. List their names.")
        rows = Axis("output and measurement", self.outputs + self.measurements)
        columns = Axis("input and disturbance", self.inputs + self.disturbances)
        for name in ("gain", "time_constant", "delay"):
            value, array = given[name], labelled.numbers(name, given[name])
            table = np.full((len(rows), len(columns)), array) if array.ndim == 0 else value
            vars(self)[name] = matrix = labelled.matrix(name, table, rows, columns)
            if name != "gain" and (matrix < 0).any():
                i, j = np.argwhere(matrix < 0)[0]
                raise InputError(f"{name}[{rows.names[i]}, {columns.names[j]}] is negative.")

    def replace(self, **changes: Any) -> Self:
        """A plant with some of the constructor's arguments changed."""
        return type(self)(**(vars(self) | changes))

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments, as plain lists."""
        return {name: plain_list(value) for name, value in vars(self).items()}

    def measuring(self, measurements: Iterable[str]) -> Self:
        """The plant with only these measurements, in this order."""
        chosen = Axis("measurement", self.measurements).positions(measurements, "The plant")
        rows = [*range(len(self.outputs)), *(len(self.outputs) + row for row in chosen)]
        tables = {name: getattr(self, name)[rows] for name in ("gain", "time_constant", "delay")}
        return self.replace(**tables, measurements=[self.measurements[row] for row in chosen])

    def element(self, row: int, column: int) -> Weight:
        at = row, column
        return Weight(self.gain[at], [self.time_constant[at], 1], delay=self.delay[at])

    def response(self, frequencies: Array) -> Complex:
        """The table at each frequency."""
        s = 1j * np.asarray(frequencies)[:, None, None]
        return np.asarray(self.gain * np.exp(-self.delay * s) / (self.time_constant * s + 1))

    def sampled(self, dt: float) -> DynamicPlant:
        """The exact model for inputs and disturbances that are held for `dt` at a time."""
        dt = require_amount("dt", dt, positive=True)
        whole = np.floor(self.delay / dt + 1e-9).astype(int)
        rest = np.where(self.delay / dt - whole > 1e-9, self.delay / dt - whole, 0.0)
        # The states are each column's past values, and then the elements' lags.
        depth = ((whole + (rest > 0)) * (self.gain != 0)).max(axis=0)
        first = np.cumsum([0, *depth])
        lags = [(i, j) for i, j in np.argwhere(self.gain != 0) if self.time_constant[i, j]]
        nx = max(int(first[-1]) + len(lags), 1)

        def past(column: int, age: int) -> int:
            return int(first[column] + age - 1 if age else nx + column)

        update, read = (np.zeros((size, nx + len(depth))) for size in (nx, len(self.gain)))
        for column, ages in enumerate(depth):
            for age in range(1, ages + 1):
                update[past(column, age), past(column, age - 1)] = 1
        for state, (i, j) in enumerate(lags, start=int(first[-1])):
            pole, late = np.exp(-dt / self.time_constant[i, j] * np.array([1, 1 - rest[i, j]]))
            update[state, state], read[i, state] = pole, self.gain[i, j]
            update[state, past(j, whole[i, j])] = 1 - late
            if rest[i, j]:
                update[state, past(j, whole[i, j] + 1)] = late - pole
        for i, j in np.argwhere((self.gain != 0) & (self.time_constant == 0)):
            read[i, past(j, whole[i, j] + (rest[i, j] > 0))] = self.gain[i, j]

        cuts, nz = [nx, nx + len(self.inputs)], len(self.outputs)
        blocks = (*np.hsplit(update, cuts), *np.hsplit(read[nz:], cuts), *np.hsplit(read[:nz], cuts))
        fields: dict[str, Any] = dict(zip(DynamicPlant.MATRICES, blocks, strict=True))
        return DynamicPlant(**fields, **{role: getattr(self, role) for role in _ROLES}, dt=dt)
