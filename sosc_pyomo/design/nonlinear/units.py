"""The units of a model's quantities, as text."""

from importlib.util import find_spec
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError

from sosc_pyomo.design.nonlinear.nominal import Nominal

# IDAES states everything in base units.
_USUAL_NAMES = {
    "kg/m/s**2": "Pa",
    "kg*m**2/s**3": "W",
    "kg*m**2/s**2": "J",
    "kg*m**2/mol/s**2": "J/mol",
    "m**2/s**2": "J/kg",
    "dimensionless": "",
}


class UnitReader:
    """Calling it gives an expression's unit. That is "" unless the model has units and they agree."""

    def __init__(self, nominal: Nominal) -> None:
        self._nominal = nominal
        parts = [*nominal.reading.variables.values(), *nominal.plant.disturbances.values()]
        has_units = any(part.parent_component().get_units() is not None for part in parts)
        self._is_known = has_units and find_spec("pint") is not None

    def __call__(self, expression: Any) -> str:
        if not self._is_known:
            return ""
        try:
            text = str(pyo.units.get_units(expression))
        except (UnitsError, TypeError):
            return ""
        return _USUAL_NAMES.get(text, text).replace("**", "^")

    def by_name(self) -> dict[str, str]:
        """For the inputs, the disturbances, the measurements and the "objective", where they have one."""
        plant, objective = self._nominal.plant, self._nominal.reading.objective.expr
        parts = {**(plant.inputs or {}), **plant.disturbances, **plant.measurements}
        units = {name: self(part) for name, part in parts.items()}
        # Prices are mostly plain numbers, which would give a cost the unit of a duty or of a flow.
        if self._is_known and (unit := self(objective)):
            is_money = "currency" in str(pyo.units.get_units(objective)._get_pint_unit().dimensionality)
            if is_money or not objective.is_expression_type():
                units.setdefault("objective", unit)
        return {name: unit for name, unit in (units | dict(plant.units)).items() if unit}
