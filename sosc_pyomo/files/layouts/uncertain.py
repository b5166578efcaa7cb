"""The file of a plant with its uncertainty and weights. Those are not matrices, so it is JSON only."""

from collections.abc import Mapping
from typing import Any, ClassVar

from sosc_pyomo.errors import InputError, suggestion
from sosc_pyomo.files.block_names import BlockNames
from sosc_pyomo.files.layouts.base import Axes, Layout, Tables
from sosc_pyomo.files.layouts.first_order import FirstOrderLayout
from sosc_pyomo.files.layouts.state_space import DynamicLayout
from sosc_pyomo.files.reader import DataFile
from sosc_pyomo.plants.first_order import FirstOrderPlant
from sosc_pyomo.plants.uncertain import UncertainPlant, Uncertainty


class UncertainLayout(Layout):
    """The keys are the arguments of `UncertainPlant`. Those of its `plant` may stand beside them instead."""

    kind = UncertainPlant
    example = "shell-fractionator plant.json"
    axes: ClassVar[Axes] = {}
    marks = ("uncertainty", "Wp", "Wu", "common_noise", "analysers")
    keys = (*marks, "Wd", "Wn", "plant")

    def is_in(self, file: DataFile) -> bool:
        return not file.sheets and super().is_in(file)

    def tables(self, plant: Any) -> Tables:
        raise self._not_on_sheets()

    def version(self, plant: Any) -> int:
        return (FirstOrderLayout() if isinstance(plant.plant, FirstOrderPlant) else DynamicLayout()).version(
            plant.plant
        )

    def _not_on_sheets(self) -> InputError:
        return InputError(
            f"This kind of plant needs a .json file. `sosc template {self.example}` writes one."
        )

    def read(self, file: DataFile) -> Any:
        if file.sheets:
            raise self._not_on_sheets()
        fields = self.fields(file)
        entries = fields.pop("plant", None)
        if not isinstance(entries, Mapping):
            # Beside the weights, Wd is one of them.
            weight = BlockNames(("Wd",))
            entries = {key: file.entries[key] for key in file.entries if not weight.match(key)}
        process = DataFile(file.name, entries=entries)
        if process.mentions("gain") == process.mentions("A"):
            raise InputError("Give either gain, time_constant and delay, or the matrices A, B, Bd and C.")
        layout = FirstOrderLayout() if process.mentions("gain") else DynamicLayout()
        errors = fields.pop("uncertainty", [])
        uncertainty = [_uncertainty(error) for error in (errors if isinstance(errors, list) else [errors])]
        return UncertainPlant(layout.read(process), uncertainty=uncertainty, **fields)


def _uncertainty(entry: Any) -> Uncertainty:
    if not isinstance(entry, Mapping) or not {"kind", "weight"} <= set(entry):
        raise InputError(
            f'Each uncertainty must be like {{"kind": "input", "weight": 0.1}}, not {entry!r:.80}.'
        )
    for key in entry:
        if key not in (known := Uncertainty.__dataclass_fields__):
            raise InputError(f"An uncertainty has no {key!r}. {suggestion(key, known)}")
    return Uncertainty(**entry)
