"""A process as step tests give it: a table of gains, lags and dead times."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.errors import InputError, require_amount
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import PlantData, plain_list
from sosc_pyomo.plants.delayed import DelayedSystem
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.labelled import Array, Axis, Data, as_names, labels_of
from sosc_pyomo.plants.perturbation import Complex
from sosc_pyomo.plants.state_space import StateSpace, series, side_by_side
from sosc_pyomo.plants.weight import Weight

_ROLES = ("outputs", "measurements", "inputs", "disturbances")
_FURTHER = ("second_time_constant", "lead", "integrating")
TABLES = ("gain", "time_constant", "delay", *_FURTHER)
# Scaled gains whose singular values are further apart are dependent.
_RANK = 1e-12


@dataclass(frozen=True, init=False, eq=False)
class FirstOrderPlant(PlantData):
    """A plant from step tests, as tables of gains, time constants and dead times.

    A transfer matrix whose elements are gain * exp(-delay s) / (time_constant s + 1), or a little more.

    The rows are the `outputs` and then the `measurements`. The columns are the `inputs` and then the
    `disturbances`. Labelled tables may be in any order, and one number serves for a whole table.

    Parameters
    ----------
    gain, time_constant, delay
        What a step test shows of each element.
    second_time_constant, lead
        A further factor (lead s + 1) / (second_time_constant s + 1). A negative lead is an inverse response.
    integrating
        1 where an element also has the factor 1 / s, as a level has. Its gain is then a slope.
    measurements, inputs
        Their names; by default the labels of `gain`, or y1, y2, ... and u1, u2, ...
    outputs, disturbances
        What control should keep small, and what upsets it. `tune` needs neither: it then takes the
        measurements, and loads on the inputs. Screening and the filters need both.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> gain, lag = [[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]]
    >>> column = sp.FirstOrderPlant(gain=gain, time_constant=lag, delay=[[1, 3], [7, 3]])
    >>> column.measurements, column.inputs
    (('y1', 'y2'), ('u1', 'u2'))
    """

    gain: Array
    time_constant: Array
    delay: Array
    second_time_constant: Array
    lead: Array
    integrating: Array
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
        second_time_constant: Data = 0.0,
        lead: Data = 0.0,
        integrating: Data = 0.0,
        outputs: Iterable[str] = (),
        measurements: Iterable[str] = (),
        inputs: Iterable[str] = (),
        disturbances: Iterable[str] = (),
    ) -> None:
        tables = dict(
            zip(TABLES, (gain, time_constant, delay, second_time_constant, lead, integrating), strict=True)
        )
        for role, names in zip(_ROLES, (outputs, measurements, inputs, disturbances), strict=True):
            vars(self)[role] = as_names(names, role)
        vars(self)["measurements"] = self.measurements or _the_rest(gain, 0, self.outputs, "measurement", "y")
        vars(self)["inputs"] = self.inputs or _the_rest(gain, 1, self.disturbances, "input", "u")
        rows = Axis(
            "output and measurement" if self.outputs else "measurement", self.outputs + self.measurements
        )
        columns = Axis(
            "input and disturbance" if self.disturbances else "input", self.inputs + self.disturbances
        )

        def refuse(name: str, wrong: Any, fault: str) -> None:
            if wrong.any():
                i, j = np.argwhere(wrong)[0]
                raise InputError(f"{name}[{rows.names[i]}, {columns.names[j]}] {fault}")

        for name, value in tables.items():
            array = labelled.numbers(name, value)
            table = np.full((len(rows), len(columns)), array) if array.ndim == 0 else value
            vars(self)[name] = matrix = labelled.matrix(name, table, rows, columns)
            refuse(name, (matrix < 0) & (name not in ("gain", "lead")), "is negative.")
        refuse("integrating", ~np.isin(self.integrating, (0, 1)), "must be 0 or 1.")
        poles = self.time_constant + self.second_time_constant + self.integrating
        refuse("lead", (self.lead * self.gain != 0) & (poles == 0), "needs a time constant beside it.")

    def replace(self, **changes: Any) -> Self:
        """A plant with some of the constructor's arguments changed.

        Parameters
        ----------
        changes
            Any of the constructor's arguments.

        Returns
        -------
        Self
            A new one. This one stays as it is.
        """
        return type(self)(**(self._stated() | changes))

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments, as plain lists."""
        return {name: plain_list(value) for name, value in self._stated().items()}

    def measuring(self, measurements: Iterable[str]) -> Self:
        """The plant with only these measurements, in this order.

        Parameters
        ----------
        measurements
            The names to keep.

        Returns
        -------
        FirstOrderPlant
            A new plant.
        """
        chosen = Axis("measurement", self.measurements).positions(measurements, "The plant")
        if not chosen:
            raise InputError("The plant has no measurements. List their names.")
        rows = [*range(len(self.outputs)), *(len(self.outputs) + row for row in chosen)]
        tables = {name: getattr(self, name)[rows] for name in TABLES}
        return self.replace(**tables, measurements=[self.measurements[row] for row in chosen])

    def element(self, row: int, column: int) -> Weight:
        """One element of the table, unless it integrates.

        Parameters
        ----------
        row, column
            Its position in the table, from 0.

        Returns
        -------
        Weight
            Its transfer function, with the delay.
        """
        if self.integrating[row, column] and self.gain[row, column]:
            raise InputError("That element integrates, and a Weight must be stable.")
        return Weight(*self._fraction(row, column), delay=self.delay[row, column])

    def response(self, frequencies: Array) -> Complex:
        """The table's frequency response.

        Parameters
        ----------
        frequencies
            In radians per unit of time.

        Returns
        -------
        numpy.ndarray
            A complex matrix for each frequency.
        """
        s = 1j * np.asarray(frequencies)[:, None, None]
        lags = (self.time_constant * s + 1) * (self.second_time_constant * s + 1)
        lags = lags * np.where(self.integrating * self.gain != 0, s, 1.0)
        return np.asarray(self.gain * (self.lead * s + 1) * np.exp(-self.delay * s) / lags)

    def sampled(self, dt: float) -> DynamicPlant:
        """The exact model for inputs and disturbances that are held for `dt` at a time.

        Parameters
        ----------
        dt
            The sampling time.

        Returns
        -------
        DynamicPlant
            In discrete time.
        """
        self._require_all_roles("A sampled model")
        system = self._system().sampled(require_amount("dt", dt, positive=True)).absorbed()
        return DynamicPlant._of(system, **{role: getattr(self, role) for role in _ROLES})

    def _require_all_roles(self, purpose: str) -> None:
        for role in _ROLES:
            if not getattr(self, role):
                raise InputError(f"{purpose} needs {role}, and the plant has no {role}. List their names.")

    def _stated(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _FURTHER or value.any()}

    def _fraction(self, i: int, j: int) -> tuple[Array, Array]:
        """The numerator and denominator of an element, but for its integrator and its delay."""
        lags = np.convolve([self.time_constant[i, j], 1], [self.second_time_constant[i, j], 1])
        return self.gain[i, j] * np.array([self.lead[i, j], 1]), np.trim_zeros(lags, "f")

    def _system(
        self, rows: Sequence[int] | None = None, columns: Sequence[int] | None = None
    ) -> DelayedSystem:
        """From these columns to these rows, by default all. Elements that can share an integrator do."""
        rows = range(len(self.gain)) if rows is None else rows
        columns = range(self.gain.shape[1]) if columns is None else columns
        table = np.ix_(rows, columns)
        gain, delay, integrating = self.gain[table], self.delay[table], self.integrating[table]
        ports = [(j, late) for j in range(len(columns)) for late in np.unique(delay[gain[:, j] != 0, j])]
        ports += [(j, 0.0) for j in np.flatnonzero(~gain.any(axis=0)).tolist()]
        elements = np.argwhere(gain != 0)
        parts, slopes = [], np.zeros((len(rows), len(ports)))
        into = np.eye(len(ports))[[ports.index((j, delay[i, j])) for i, j in elements]]
        for (i, j), port in zip(elements, into, strict=True):
            top, bottom = self._fraction(rows[i], columns[j])
            if integrating[i, j]:
                slopes[i] += gain[i, j] * port
                top = np.polysub(top, gain[i, j] * bottom)[:-1]
            parts.append(StateSpace.of_fraction(top, bottom))
        size = np.where(slopes.any(axis=1), abs(slopes).max(axis=1), 1.0)[:, None]
        count = _rank(slopes)
        levels = np.linalg.svd(slopes / size)[0][:, :count]
        parts.append(
            StateSpace(np.zeros((count, count)), levels.T @ (slopes / size), size * levels, 0 * slopes)
        )
        out = np.hstack([np.eye(len(rows))[:, elements[:, 0]], np.eye(len(rows))])
        A, B, C, D, _ = series(StateSpace.static(np.vstack([into, np.eye(len(ports))])), side_by_side(parts))
        source, before = (np.array(part) for part in zip(*ports, strict=True))
        spare = count - _rank(gain * integrating)
        return DelayedSystem(StateSpace(A, B, out @ C, out @ D), source, before, np.zeros(len(rows)), spare)


def _the_rest(gain: Any, side: int, others: tuple[str, ...], noun: str, prefix: str) -> tuple[str, ...]:
    """The names of the rows or the columns of `gain` that are not among `others`."""
    if (labels := labels_of(gain, side)) is None or np.ndim(gain) != 2:
        size = np.atleast_2d(labelled.numbers("gain", gain)).shape[side]
        labels = tuple(f"{prefix}{k + 1}" for k in range(size - len(others)))
    if not (rest := tuple(label for label in labels if label not in others)):
        raise InputError(f"The plant has no {noun}s. List their names.")
    return rest


def _rank(matrix: Array) -> int:
    """The rank, whatever the units of the rows and columns."""
    for axis in (1, 0):
        matrix = matrix / np.maximum(abs(matrix).max(axis=axis, keepdims=True), TINY)
    return int(np.linalg.matrix_rank(matrix, rtol=_RANK))
