"""The file of a steady-state plant."""

from collections.abc import Mapping
from typing import Any, ClassVar

from sosc_pyomo.files.layouts.base import Axes, Layout
from sosc_pyomo.files.reader import DataFile
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.steady_state import SteadyStatePlant

# A dynamic plant's, which may share the file. Unknown keys are ignored, and a delay must never be.
DELAY_ALIASES = {"delay": "input_delay", "dead_time": "input_delay", "OutputDelay": "measurement_delay"}


class SteadyStateLayout(Layout):
    kind = SteadyStatePlant
    example = "evaporator plant.csv"
    axes: ClassVar[Axes] = {
        "Gy": ("measurements", "inputs"),
        "Gyd": ("measurements", "disturbances"),
        "Juu": ("inputs", "inputs"),
        "Jud": ("inputs", "disturbances"),
        "F": ("measurements", "disturbances"),
        "Wd": ("disturbances", "disturbances"),
        "Wn": ("measurements", "measurements"),
        "cost": ("measurements",),
        "nominal": ("measurements",),
    }
    aliases: ClassVar[Mapping[str, str]] = {
        "G": "Gy",
        "Gd": "Gyd",
        "Wny": "Wn",
        "me": "Wn",
        "md": "Wd",
        "costs": "cost",
    }
    marks = ("Gy", "Gyd", "Gd")
    required = ("Gy",)
    keys = ("measurements", "inputs", "disturbances")
    others = (*DynamicPlant.MATRICES, "Wz", "dt", "Ts", "input_delay", "measurement_delay", *DELAY_ALIASES)

    def read(self, file: DataFile) -> Any:
        fields = self.fields(file)
        # A workspace often keeps the F that was computed from these.
        if "Gyd" in fields and "Jud" in fields:
            fields.pop("F", None)
        return SteadyStatePlant(**fields)
