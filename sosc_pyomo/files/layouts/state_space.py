"""The files of plants in state-space form."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sosc_pyomo.files.layouts.base import Axes, Layout, Tables
from sosc_pyomo.files.layouts.steady_state import DELAY_ALIASES, SteadyStateLayout
from sosc_pyomo.files.reader import DataFile
from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.generalized import GeneralizedPlant


class _StateSpaceLayout(Layout):
    keys = tuple(DynamicPlant.AXES)

    def tables(self, plant: Any) -> Tables:
        """A feedthrough matrix of zeros is left out, and so is the row of a bound that is absent."""
        tables: Tables = {}
        for name, table in super().tables(plant).items():
            if not isinstance(table, pd.DataFrame):
                tables[name] = table
                continue
            finite = np.isfinite(table.to_numpy()).all(axis=1)
            if finite.any() and (table.to_numpy().any() or not name.startswith(("D", "Zd"))):
                tables[name] = table[finite]
        return tables


class DynamicLayout(_StateSpaceLayout):
    kind = DynamicPlant
    example = "column-a plant.csv --kind dynamic"
    axes: ClassVar[Axes] = {
        "dt": (),
        **DynamicPlant.MATRICES,
        "Wd": ("disturbances", "disturbances"),
        "Wz": ("outputs", "outputs"),
        "input_delay": ("inputs",),
        "measurement_delay": ("measurements",),
    }
    # Unknown keys are ignored, and a sampled plant that lost its Ts would be read as a continuous one.
    aliases: ClassVar[Mapping[str, str]] = {
        "E": "Bd",
        "Ts": "dt",
        "md": "Wd",
        **DELAY_ALIASES,
    }
    newer = ("input_delay", "measurement_delay")
    marks = ("Bd",)
    required = ("A", "B", "Bd", "C")
    others = (*SteadyStateLayout.axes, *(name for name in SteadyStateLayout.aliases if name != "md"))

    def is_in(self, file: DataFile) -> bool:
        return super().is_in(file) or all(map(file.mentions, "ABCE"))


class GeneralizedLayout(_StateSpaceLayout):
    kind = GeneralizedPlant
    example = "column-a plant.csv --kind feedback"
    axes: ClassVar[Axes] = {"dt": (), **GeneralizedPlant.MATRICES}
    aliases: ClassVar[Mapping[str, str]] = {"B2": "B", "C2": "C", "Ts": "dt"}
    marks = ("B1", "C1")
    required = ("A", "B1", "B", "C1", "C")

    def is_in(self, file: DataFile) -> bool:
        return all(map(file.mentions, self.marks))


class BackoffLayout(_StateSpaceLayout):
    kind = BackoffPlant
    example = "evaporator plant.csv --kind backoff"
    axes: ClassVar[Axes] = {
        "dt": (),
        "profit": (),
        **BackoffPlant.MATRICES,
        "Sigma_d": ("disturbances", "disturbances"),
        "z_nominal": ("outputs",),
        "z_min": ("outputs",),
        "z_max": ("outputs",),
        "Jx": ("states",),
        "Ju": ("inputs",),
        "Juu": ("inputs", "inputs"),
        "C": ("measurements", "states"),
        "sigma_v": ("measurements",),
        "cost": ("measurements",),
    }
    aliases: ClassVar[Mapping[str, str]] = {"Ts": "dt"}
    marks = ("Zx", "Sigma_d", "z_nominal")
    required = ("A", "B", "G", "Sigma_d", "Zx", "z_nominal")
