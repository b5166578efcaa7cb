"""The nominal optimum of a nonlinear plant."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.base import Result, Section

_MOST_SHOWN = 20


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OperatingPoint(Result):
    """A strict local optimum, at which the optimality conditions have been checked.

    `objective` has the model's own sign, and for a maximization `bound` is an upper bound. `active` gives,
    for each active constraint, how much the objective improves for each unit that it is relaxed. `values`
    holds every variable. `plant` is the local model, or None where no degree of freedom remains.
    """

    objective: float
    active: "pd.Series[float]"
    values: "pd.Series[float]"
    plant: SteadyStatePlant | None

    @property
    def inputs(self) -> tuple[str, ...]:
        """One input for each remaining degree of freedom."""
        return () if self.plant is None else self.plant.inputs

    def _sections(self) -> list[Section]:
        sections: list[Section] = [
            f"Objective: {self.objective:.6g}\n"
            f"Remaining degrees of freedom: {len(self.inputs)} ({', '.join(self.inputs) or 'none'})",
            self.active.rename_axis("active constraint").to_frame("price")
            if len(self.active)
            else "No constraint is active.",
        ]
        if (plant := self.plant) is not None:
            columns = [f"d/d {name}" for name in (*plant.inputs, *plant.disturbances)]
            gains = pd.concat([pd.DataFrame(plant.Gy), pd.DataFrame(plant.Gyd)], axis=1)
            table = gains.set_axis(columns, axis=1).set_axis(pd.Index(plant.measurements, name="measurement"))
            table.insert(0, "nominal", plant.nominal)
            sections.append(table.head(_MOST_SHOWN))
            if plant.ny > _MOST_SHOWN:
                sections.append(f"and {plant.ny - _MOST_SHOWN} more measurements")
        return sections

    def _fields(self) -> dict[str, Any]:
        local = {"inputs": []} if self.plant is None else self.plant.to_dict()
        return {"objective": self.objective, "active": self.active, "values": self.values} | local
