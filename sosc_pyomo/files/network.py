"""Sensor network files: a stream table, or matrices in labelled blocks."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError
from sosc_pyomo.files.blocks import BlockNames
from sosc_pyomo.files.fields import read_fields, read_sheets, write_fields
from sosc_pyomo.files.sheets import Cell, Sheet
from sosc_pyomo.files.storage import PathLike, as_path, naming
from sosc_pyomo.plants.network import SensorNetwork, require_network
from sosc_pyomo.plants.streams import stream_network

_MATRICES = BlockNames(("A", "C", "sigma", "W", "R", "Juu", "Jud", "cost", "nominal"), {"costs": "cost"})
_TEXT_COLUMNS, _NUMBER_COLUMNS = ("name", "from", "to"), ("flow", "accuracy", "sigma", "cost", "weight")
_ALIASES = {"stream": "name", "tag": "name", "price": "cost"}


def read_network(path: PathLike) -> SensorNetwork:
    """Read a stream table from CSV or xlsx, or a network's matrices from those, JSON or a .mat file."""
    file = as_path(path)
    with naming(file):
        for sheet in read_sheets(file):
            for row, cells in enumerate(sheet.rows):
                if {"from", "to"} <= set(map(_column_name, cells)):
                    return stream_network(_streams(sheet, row))
        fields = read_fields(file, _MATRICES, ("variables", "inputs", "disturbances", "unmeasurable"))
        if not fields.keys() & {"A", "C"}:
            raise InputError(
                "There is no stream table (with the columns name, from and to), and no block A or C."
            )
        return SensorNetwork(**fields)


def write_network(network: SensorNetwork, path: PathLike) -> None:
    """Write a network's matrices as JSON, CSV or xlsx. If that fails, an existing file is left as it was."""
    plain = require_network(network).to_dict()
    tables = {}
    for name, value in plain.items():
        if name in ("sigma", "cost", "nominal"):
            tables[name] = pd.Series(value, None if isinstance(value, dict) else plain["variables"]).to_frame(
                "value"
            )
        elif name != "variables":
            table = pd.DataFrame(np.transpose(value) if name == "A" else value, plain["variables"])
            table.columns = [
                f"{'balance' if name == 'A' else 'column'} {k + 1}" for k in range(table.shape[1])
            ]
            tables[name] = table.T if name == "A" else table
    file = as_path(path)
    with naming(file):
        write_fields(file, plain, tables)


def _column_name(cell: Cell) -> str:
    """A header without its unit, such as "flow" for "Flow (kg/h)"."""
    name = re.split(r"[(\[%]", str(cell))[0].strip().casefold()
    return _ALIASES.get(name, name)


def _streams(sheet: Sheet, header: int) -> pd.DataFrame:
    places: dict[str, int] = {}
    for column, cell in enumerate(sheet.rows[header]):
        name = _column_name(cell)
        if name in (*_TEXT_COLUMNS, *_NUMBER_COLUMNS) and places.setdefault(name, column) != column:
            raise InputError(f"{sheet.place(header, column)}: there is a second column {name!r}.")
    width = len(sheet.rows[header])
    # A single cell is a remark, and a repeated header is where two exports were joined.
    rows = [
        row
        for row in range(header + 1, len(sheet.rows))
        if sum(cell != "" for cell in sheet.rows[row]) > 1 and sheet.rows[row] != sheet.rows[header]
    ]
    for row in rows:
        if len(sheet.rows[row]) > width:
            raise InputError(
                f"{sheet.place(row, width)} is beyond the header. A decimal comma needs ';' between cells."
            )
    cells = [[*cells, *[""] * width] for cells in sheet.rows]
    bare = replace(
        sheet,
        rows=[
            [cell.removesuffix("%").strip() if isinstance(cell, str) else cell for cell in row]
            for row in cells
        ],
    )

    def entry(row: int, name: str) -> str | float:
        column = places[name]
        if name in _TEXT_COLUMNS:
            return sheet.label(cells[row][column])
        if cells[row][column] in ("", "-"):
            return np.nan
        is_percent = "%" in f"{cells[row][column]}{cells[header][column]}"
        if is_percent and name != "accuracy":
            raise InputError(f"{sheet.place(row, column)}: only the accuracy can be a percentage.")
        return bare.number(row, column) / (100 if is_percent else 1)

    return pd.DataFrame({name: [entry(row, name) for row in rows] for name in places})
