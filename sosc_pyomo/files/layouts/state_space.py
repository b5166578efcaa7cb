"""The files of plants in state-space form."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.files.block_names import folded
from sosc_pyomo.files.formats.matlab import Variables
from sosc_pyomo.files.layouts import workspace
from sosc_pyomo.files.layouts.base import Axes, Layout, Tables
from sosc_pyomo.files.layouts.steady_state import DELAY_ALIASES, SteadyStateLayout
from sosc_pyomo.files.reader import DataFile
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.generalized import GeneralizedPlant


class _StateSpaceLayout(Layout):
    keys = tuple(DynamicPlant.AXES)

    def fields(self, file: DataFile, required: tuple[str, ...] | None = None) -> dict[str, Any]:
        may_be_Bd = self.kind is DynamicPlant and not file.mentions("Bd")
        if isinstance(variables := file.entries, Variables):
            others = workspace.without_other_models(variables, file.warn)
            file = replace(
                file,
                entries=variables.without(
                    [*others, *(["Ts", "dt"] if file.mentions("sampling_time") else [])]
                ),
            )
        if isinstance(variables, Variables) or (self.kind is DynamicPlant and not may_be_Bd):
            workspace.require_no_descriptor(variables, may_be_Bd=may_be_Bd)
        return super().fields(file, required)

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
        "sampling_time": "dt",
        "md": "Wd",
        **DELAY_ALIASES,
    }
    newer = ("input_delay", "measurement_delay")
    marks = ("Bd",)
    required = ("A", "B", "C")
    others = (*SteadyStateLayout.axes, *(name for name in SteadyStateLayout.aliases if name != "md"))

    def is_in(self, file: DataFile) -> bool:
        return super().is_in(file) or all(map(file.mentions, "ABCE"))

    def read(self, file: DataFile) -> Any:
        fields = self.fields(file)
        if "Bd" in fields and file.disturbances is not None:
            raise InputError(
                "It has its disturbances in Bd, so none are columns of B. Leave that argument out."
            )
        return DynamicPlant(**fields if "Bd" in fields else _with_disturbances(fields, file))


def _with_disturbances(fields: dict[str, Any], file: DataFile) -> dict[str, Any]:
    """The arguments of a plant that has its disturbances among the columns of B, and of D and Dz."""
    B = np.atleast_2d(labelled.numbers("B", fields["B"]))
    columns = labelled.make_axis(
        "column of B", fields.pop("inputs", None), [labelled.labels_of(fields["B"], 1)], B.shape[1], "u"
    )
    if file.disturbances is None:
        twin = " (the Bd beside Ad is the sampled B)" if file.mentions("Bd") else ""
        raise InputError(
            f"Bd is missing{twin}. Say which columns of B are disturbances, with "
            f"disturbances=[{columns.names[-1]!r}] or --disturbances {columns.names[-1]}. They are "
            f"{listing(columns.names)}. For a load on each input, save Bd = B."
        )
    d = columns.picked(file.disturbances, "disturbances")
    u = [k for k in range(len(columns)) if k not in d]
    for whole, part in (("B", "Bd"), ("D", "Dd"), ("Dz", "Dzd")):
        if np.any(value := fields.pop(whole, 0)):
            table = pd.DataFrame(value if np.ndim(value) == 2 else np.atleast_2d(value))
            if table.shape[1] != len(columns):
                raise InputError(
                    f"{whole} has {table.shape[1]} column(s), but needs {len(columns)}, as B has."
                )
            if (labels := labelled.labels_of(table, 1)) is not None:
                table = table.iloc[:, columns.order_of(labels, f"The columns of {whole}")]
            table = table.set_axis(list(columns.names), axis=1)
            fields |= {whole: table.iloc[:, u], part: table.iloc[:, d]}
    if np.size(delays := fields.get("input_delay", 0)) == len(columns):
        # A disturbance that comes later changes no loop.
        fields["input_delay"] = labelled.magnitudes("input_delay", delays, columns)[u]
    return fields | {"inputs": [columns.names[k] for k in u], "disturbances": [columns.names[k] for k in d]}


class GeneralizedLayout(_StateSpaceLayout):
    kind = GeneralizedPlant
    example = "column-a plant.csv --kind feedback"
    axes: ClassVar[Axes] = {"dt": (), **GeneralizedPlant.MATRICES}
    aliases: ClassVar[Mapping[str, str]] = {
        "Bd": "B1",
        "B2": "B",
        "C2": "C",
        "Ts": "dt",
        "sampling_time": "dt",
    }
    marks = ("B1", "C1")
    required = ("A", "B1", "B", "C1", "C")

    def is_in(self, file: DataFile) -> bool:
        # A dynamic plant has Bd too, and its workspace may hold some other C1.
        has_Bd = file.mentions("Bd") and (bool(file.sheets) or file.mentions("D11", "D12", "D21"))
        return file.mentions("C1") and (file.mentions("B1") or has_Bd)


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
        "hessian": ("inputs", "inputs"),
        "C": ("measurements", "states"),
        "sigma_v": ("measurements",),
        "cost": ("measurements",),
    }
    aliases: ClassVar[Mapping[str, str]] = {"Bd": "G", "Wn": "sigma_v", "Ts": "dt", "sampling_time": "dt"}
    marks = ("Zx", "Sigma_d", "z_nominal")
    required = ("A", "B", "G", "Sigma_d", "Zx", "z_nominal")

    def read(self, file: DataFile) -> Any:
        if isinstance(file.entries, Variables) and not file.mentions("C"):
            # With no sensors, a workspace's wn is something else, such as a natural frequency.
            file = replace(file, entries=file.entries.without([k for k in file.entries if folded(k) == "wn"]))
        return super().read(file)
