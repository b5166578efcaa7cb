"""The file of a sensor network: a stream table, or matrices in labelled blocks."""

from collections.abc import Mapping
from typing import Any, ClassVar

import pandas as pd

from sosc_pyomo.errors import InputError
from sosc_pyomo.files.layouts.base import Axes, Layout, Tables
from sosc_pyomo.files.reader import DataFile
from sosc_pyomo.files.streams import find_header, read_streams
from sosc_pyomo.plants.network import SensorNetwork
from sosc_pyomo.plants.streams import stream_network


class NetworkLayout(Layout):
    kind = SensorNetwork
    example = "ammonia plant.csv"
    axes: ClassVar[Axes] = {
        "A": ("balances", "variables"),
        "C": ("variables", "columns"),
        "R": ("variables", "columns"),
        "W": ("variables", "variables"),
        "Juu": ("inputs", "inputs"),
        "Jud": ("inputs", "disturbances"),
        "nominal": ("variables",),
        "sigma": ("variables",),
        "cost": ("variables",),
    }
    aliases: ClassVar[Mapping[str, str]] = {"Wn": "sigma", "costs": "cost"}
    marks = ("sigma",)
    keys = ("variables", "inputs", "disturbances", "unmeasurable")

    def is_in(self, file: DataFile) -> bool:
        # Other plants have Wn too, with their gains.
        has_Wn = file.mentions("Wn") and file.mentions("A", "C") and not file.mentions("B", "G", "F")
        return has_Wn or super().is_in(file) or find_header(file.sheets) is not None

    def read(self, file: DataFile) -> Any:
        if header := find_header(file.sheets):
            return stream_network(read_streams(*header))
        fields = self.fields(file)
        if not fields.keys() & {"A", "C"}:
            raise InputError(
                "There is no stream table (with the columns name, from and to), and no block A or C."
            )
        return SensorNetwork(**fields)

    def tables(self, plant: Any) -> Tables:
        given = plant.to_dict()
        variables = given.pop("variables")
        tables: Tables = {}
        for name, value in given.items():
            if name == "A":
                tables[name] = pd.DataFrame(value, _numbered("balance", len(value)), variables)
            elif name in ("C", "R"):
                # A weight of zero has a root with no column.
                matrix = [row or [0.0] for row in value]
                tables[name] = pd.DataFrame(matrix, variables, _numbered("column", len(matrix[0])))
            else:
                tables[name] = pd.Series(value, None if isinstance(value, dict) else variables).to_frame(
                    "value"
                )
        return tables


def _numbered(noun: str, count: int) -> list[str]:
    return [f"{noun} {k + 1}" for k in range(count)]
