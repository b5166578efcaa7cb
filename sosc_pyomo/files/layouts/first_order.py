"""The file of a transfer matrix: tables of gains, time constants and delays."""

from collections.abc import Mapping
from typing import Any, ClassVar

import pandas as pd

from sosc_pyomo.errors import InputError
from sosc_pyomo.files.layouts.base import Axes, Layout, Tables
from sosc_pyomo.files.reader import DataFile
from sosc_pyomo.plants.first_order import TABLES, FirstOrderPlant
from sosc_pyomo.plants.labelled import Axis

# On a sheet, each of these is a block with a 1 beside the name of every row or column that has the role.
_ROLES = ("outputs", "disturbances")


class FirstOrderLayout(Layout):
    kind = FirstOrderPlant
    example = "slow-disturbance plant.csv --kind first-order"
    axes: ClassVar[Axes] = dict.fromkeys(TABLES, ("measurements", "inputs"))
    aliases: ClassVar[Mapping[str, str]] = {
        "gains": "gain",
        **dict.fromkeys(("time_constants", "tau", "tau1"), "time_constant"),
        **dict.fromkeys(("delays", "dead_time", "dead_times", "time_delay", "time_delays", "theta"), "delay"),
        **dict.fromkeys(("second_time_constants", "tau2"), "second_time_constant"),
        "leads": "lead",
    }
    required = ("gain",)
    keys = ("outputs", "measurements", "inputs", "disturbances")
    newer = TABLES[3:]

    def is_in(self, file: DataFile) -> bool:
        if not file.sheets and file.mentions("gain"):
            return not all(map(file.mentions, "ABC"))
        dynamics = [name for name in (*TABLES, *self.aliases) if not name.startswith("gain")]
        return file.mentions("gain", "gains") and file.mentions(*dynamics)

    def read(self, file: DataFile) -> Any:
        fields = _OnSheets().fields(file) if file.sheets else self.fields(file)
        for role in fields.keys() & _ROLES if file.sheets else ():
            if not isinstance(marks := fields[role], pd.DataFrame) or marks.shape[1] != 1:
                raise InputError(f"{role} must have a row for each name, with a 1 beside it.")
            fields[role] = [name for name, mark in marks.iloc[:, 0].items() if mark]
        if file.disturbances is None:
            return FirstOrderPlant(**fields)
        plant = FirstOrderPlant(**fields)
        columns = Axis("column", plant.inputs + plant.disturbances)
        d = columns.picked(file.disturbances, "disturbances")
        u = [k for k in range(len(columns)) if k not in d]
        tables = {name: getattr(plant, name)[:, u + d] for name in TABLES}
        return plant.replace(
            **tables, inputs=[columns.names[k] for k in u], disturbances=[columns.names[k] for k in d]
        )

    def tables(self, plant: Any) -> Tables:
        given, names = (
            plant.to_dict(),
            (plant.outputs + plant.measurements, plant.inputs + plant.disturbances),
        )
        tables: Tables = {
            name: pd.DataFrame(given[name], list(names[0]), list(names[1]))
            for name in TABLES
            if name in given
        }
        return tables | {role: pd.DataFrame({"value": 1.0}, given[role]) for role in _ROLES if given[role]}


class _OnSheets(FirstOrderLayout):
    axes: ClassVar[Axes] = {**FirstOrderLayout.axes, **{role: (role,) for role in _ROLES}}
