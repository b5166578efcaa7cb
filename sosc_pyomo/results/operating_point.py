"""The nominal optimum of a nonlinear plant."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from sosc_pyomo.errors import listing
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.base import Result, Section, records, with_unit

_MOST_SHOWN = 20


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OperatingPoint(Result):
    """A strict local optimum, at which the optimality conditions have been checked.

    Attributes
    ----------
    objective, is_profit
        The optimal value with the model's own sign, and whether it was maximized. `bound` is then an upper
        bound.
    active
        For each active constraint, how much the objective improves for each unit that it is relaxed.
    values
        Every variable, by name.
    plant
        The local model, or None where no degree of freedom remains.
    limits
        A row for each active constraint, with its `side`, `value`, `unit` and `price`. `measurement` is the
        candidate that shows it, with its `setpoint`, and `handle` the input that goes to it, if there are
        any. `package_bound` marks a property package's bound, and `also` lists the other constraints that say
        the same.
    handles
        The optimal value of each input that was given.
    units
        The units that are known, by name.
    """

    objective: float
    active: pd.Series[float]
    values: pd.Series[float]
    plant: SteadyStatePlant | None
    limits: pd.DataFrame = field(default_factory=pd.DataFrame)
    handles: pd.Series[float] = field(default_factory=pd.Series)
    units: Mapping[str, str] = field(default_factory=dict)
    is_profit: bool = False

    @property
    def inputs(self) -> tuple[str, ...]:
        """One input for each remaining degree of freedom."""
        return () if self.plant is None else self.plant.inputs

    def _summary(self) -> list[Section]:
        """The objective and the limits, without the columns that are empty."""
        table = self.active.rename_axis("active constraint").to_frame("price")
        for title, column in (("per", "unit"), ("measured as", "measurement"), ("held with", "handle")):
            if len(self.limits) and self.limits[column].any():
                table[title] = self.limits[column]
        if len(self.limits) and (repeats := self.limits["also"].map(len)).any():
            table["repeated"] = [f"{count} more times" if count else "" for count in repeats]
        objective = f"{self.objective:.6g} {self.units.get('objective', '')}".rstrip()
        return [
            f"Objective: {objective}\n"
            f"Remaining degrees of freedom: {len(self.inputs)} "
            f"({listing(self.inputs, _MOST_SHOWN) or 'none'})",
            table.head(_MOST_SHOWN) if len(table) else "No constraint is active.",
            *(
                [f"and {len(table) - _MOST_SHOWN} more active constraints"]
                if len(table) > _MOST_SHOWN
                else []
            ),
        ]

    def _sections(self) -> list[Section]:
        sections = self._summary()
        if (plant := self.plant) is not None:
            names = [with_unit(name, self.units) for name in plant.measurements]
            columns = [f"d/d {name}" for name in (*plant.inputs, *plant.disturbances)]
            gains = pd.concat([pd.DataFrame(plant.Gy), pd.DataFrame(plant.Gyd)], axis=1)
            table = gains.set_axis(columns, axis=1).set_axis(pd.Index(names, name="measurement"))
            table.insert(0, "nominal", plant.nominal)
            sections.append(table.head(_MOST_SHOWN))
            if plant.ny > _MOST_SHOWN:
                sections.append(f"and {plant.ny - _MOST_SHOWN} more measurements")
        return sections

    def _fields(self) -> dict[str, Any]:
        held = {"limits": records(self.limits), "handles": self.handles, "units": self.units}
        local = {"inputs": []} if self.plant is None else self.plant.to_dict()
        return {"objective": self.objective, "active": self.active, "values": self.values} | held | local
