"""A whole control structure: the limits to hold, the loops, and the selectors that override them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sosc_pyomo._tolerances import CANCELLED
from sosc_pyomo.errors import listing
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.results.base import Result, Section, records
from sosc_pyomo.results.controlled_variables import CombinationResult, linear_form

CRITERION = "The status is that of the selection"


class Selector(NamedTuple):
    """A "min" or "max" block before an `input`, through which a second controller keeps a `limit`.

    That controller holds the `sensor` at the `setpoint`, which is `back_off` inside the limit. `error` is the
    sensor's standard deviation, and `gain` how it moves with the input while the other loops are closed. The
    `side` of the limit is "<=" or ">=". One that `is_clamp` limits the input itself, and needs no controller.
    """

    limit: str
    input: str
    kind: str
    sensor: str
    side: str
    setpoint: float
    error: float
    back_off: float
    gain: float
    is_clamp: bool


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ControlStructure(CombinationResult):
    """Everything that an engineer must configure. It is a `CombinationResult`.

    c = H y less its `setpoints` estimates the gradient of the cost in the inputs, so H Gy = Juu. Each input's
    loop holds a row of `projection` times c, and `loops` has those written out.

    Attributes
    ----------
    selectors
        They follow the loop's controller in the order given, so of two that conflict the later one wins.
    held_limits
        For each limit that is always held: its price, its sensor, its back-off and the `cost` of that.
    loss
        What the selection minimized, and what the status refers to. `validate` gives the true loss.
    local_loss
        The local loss of H. `loss` adds a term for the change of the gains, if `allows_for_gain_changes`.
    allows_for_gain_changes
        Whether the selection allowed for the change of the gains over the disturbances.
    interaction
        The largest factor by which the other loops change a loop's gain.
    """

    held_limits: pd.DataFrame
    selectors: tuple[Selector, ...]
    local_loss: float
    allows_for_gain_changes: bool
    interaction: float
    _projection: Array
    _setpoints: Array
    _values: pd.Series[float]

    @property
    def held(self) -> tuple[str, ...]:
        """The names of the limits that are always held."""
        return tuple(self.held_limits.index)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The inputs that the loops move."""
        return self.plant.inputs

    @property
    def setpoints(self) -> pd.Series[float]:
        return pd.Series(self._setpoints.copy(), self.H.index)

    @property
    def projection(self) -> pd.DataFrame:
        """For each input's loop, the row that picks what it holds out of c."""
        return pd.DataFrame(self._projection.copy(), list(self.inputs), self.H.index)

    @cached_property
    def loop_H(self) -> pd.DataFrame:
        """For each input, the combination of the measurements that its loop holds."""
        H = self._projection @ self._H
        H[abs(H) <= CANCELLED * (abs(self._projection) @ abs(self._H))] = 0.0
        return pd.DataFrame(H, list(self.inputs), list(self.selected))

    @cached_property
    def loops(self) -> pd.DataFrame:
        """For each input: what its loop `holds`, the `setpoint`, and its steady-state `gain`."""
        H = self.loop_H.to_numpy()
        columns = {
            "holds": [linear_form(row, self.selected, self._digits + 1) for row in H],
            "setpoint": self._projection @ self._setpoints,
            "gain": np.diag(H @ self.plant.Gy[self.plant.positions(self.selected)]),
        }
        return pd.DataFrame(columns, pd.Index(self.inputs, name="input"))

    @property
    def limit_sensors(self) -> pd.Series[float]:
        """The sensors that the limits need beside `selected`, with their prices; NaN where there is none."""
        needed = [*self.held_limits["sensor"], *(each.sensor for each in self.selectors if not each.is_clamp)]
        prices = (
            {}
            if self.plant.cost is None
            else dict(zip(self.plant.measurements, self.plant.cost, strict=True))
        )
        return pd.Series(
            {name: prices.get(name, np.nan) for name in needed if name not in self.selected}, dtype=float
        )

    @property
    def back_off_cost(self) -> float:
        """The cost of backing off from the limits that are always held. It is not part of any loss."""
        return float(self.held_limits["cost"].sum())

    @property
    def _own_notes(self) -> tuple[str, ...]:
        """For a page that gives the status in its own words."""
        return tuple(note for note in self.notes if not note.startswith(CRITERION))

    def _sections(self) -> list[Section]:
        held = self.held_limits.rename_axis("always held").loc[:, lambda table: table.astype(bool).any()]
        sections: list[Section] = [held] if len(self.held) else ["No limit is always held."]
        sections += [f"Measurements: {', '.join(self.selected)}", self.loops]
        if self.selectors:
            columns = ["input", "kind", "limit", "sensor", "setpoint", "back_off", "gain"]
            sections += [pd.DataFrame(self.selectors)[columns]]
        else:
            sections += ["No other limit is within reach, so there is no selector."]
        lines = [f"Predicted loss: {self.loss:.6g} {self.plant.units.get('objective', '')}".rstrip()]
        if len(self.held):
            lines += [f"Back-off from the held limits, not part of that: {self.back_off_cost:.6g}"]
        if self.cost is not None:
            lines += [f"Cost of the measurements: {self.cost:.6g}"]
        if len(sensors := self.limit_sensors):
            priced = (
                name if np.isnan(price) else f"{name} (costs {price:g})" for name, price in sensors.items()
            )
            lines += [f"Further sensors, for the limits: {listing(priced, 20)}"]
        return [*sections, "\n".join(lines)]

    def _fields(self) -> dict[str, Any]:
        names = (
            "held",
            "back_off_cost",
            "local_loss",
            "allows_for_gain_changes",
            "interaction",
            "projection",
        )
        return (
            super()._fields()
            | {name: getattr(self, name) for name in (*names, "loop_H", "limit_sensors")}
            | {"held_limits": records(self.held_limits), "loops": records(self.loops)}
            | {"selectors": [selector._asdict() for selector in self.selectors]}
        )


def structure_in(design: Any) -> ControlStructure | None:
    """The control structure that a result is, or has."""
    found = design if isinstance(design, ControlStructure) else getattr(design, "control_structure", None)
    return found if isinstance(design, Result) else None
