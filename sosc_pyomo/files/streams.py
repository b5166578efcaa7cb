"""A stream table on a sheet: a row for each stream, with the units that it joins."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError
from sosc_pyomo.files import limits
from sosc_pyomo.files.sheets import Cell, Percentage, Sheet, as_name, is_number
from sosc_pyomo.plants.streams import UNIT_COLUMNS

_TEXT_COLUMNS, _NUMBER_COLUMNS = ("name", "from", "to"), ("flow", "accuracy", "sigma", "cost", "weight")
_ALIASES = {
    **dict.fromkeys(("stream", "tag", "stream name"), "name"),
    **dict.fromkeys(("source", "origin", "from unit"), "from"),
    **dict.fromkeys(("destination", "target", "sink", "to unit"), "to"),
    **dict.fromkeys(("flow rate", "flowrate"), "flow"),
    **dict.fromkeys(UNIT_COLUMNS, "unit"),
    "price": "cost",
    "wn": "sigma",
}
_NO_VALUE = ("", "-", "\u2013", "\u2014", "n/a", "n.a.", "na", "none", "#n/a")
_PLUS_MINUS = re.compile(r"^(\u00b1|\+/?-) ?")
_SHARE_OF_FLOW = re.compile(
    r"(\u00b1|\+/?-)? ?(|[-\u2013]|1|%|per ?cent|pct|fraction|frac\.?|rel\.?|relative)"
    r"( of (the )?(flow|reading|rate))?"
)


def find_header(sheets: list[Sheet]) -> tuple[Sheet, int] | None:
    """The sheet and the row that name the columns of a stream table, if there is one."""
    for sheet in sheets:
        for row, cells in enumerate(sheet.rows):
            if not any(map(is_number, cells)) and _is_header(set(map(_column_name, cells))):
                return sheet, row
    return None


def read_streams(sheet: Sheet, header: int) -> pd.DataFrame:
    places: dict[str, int] = {}
    for column, cell in enumerate(sheet.rows[header]):
        name = _column_name(cell)
        if (
            name != _written(cell)
            and name in map(_written, sheet.rows[header])
            and name in ("from", "to", "flow", "sigma")
        ):
            # Beside a column "to", one called "target" is something else.
            continue
        if name == "unit":
            places.setdefault(name, column)
        elif name in (*_TEXT_COLUMNS, *_NUMBER_COLUMNS) and places.setdefault(name, column) != column:
            raise InputError(f"{sheet.place(header, column)}: there is a second column {name!r}.")
    heads = sheet.rows[header]
    if "name" not in places:
        raise InputError(f"{sheet.place(header, 0)}: the stream table lacks the column name.")
    rows = [row for row in range(header + 1, len(sheet.rows)) if _is_stream(sheet.rows[row], heads, places)]
    above = range(header, rows[0] if rows else 0)
    in_percent = {
        name: _is_in_percent(sheet, above, places[name], name) for name in places.keys() & _NUMBER_COLUMNS
    }
    limits.require_length("The stream table", "variables", len(rows))
    for row in rows:
        if len(sheet.rows[row]) > len(heads):
            raise InputError(
                f"{sheet.place(row, len(heads))} is beyond the header. "
                "A decimal comma needs ';' between cells."
            )
    bare = replace(
        sheet,
        rows=[
            [
                _PLUS_MINUS.sub("", cell).removesuffix("%").strip() if isinstance(cell, str) else cell
                for cell in row
            ]
            for row in sheet.rows
        ],
    )

    def entry(row: int, name: str) -> str | float:
        column = places[name]
        cell = sheet.rows[row][column] if column < len(sheet.rows[row]) else ""
        if name == "name" and cell == "":
            raise InputError(f"{sheet.place(row, column)} is empty, where the stream's name is needed.")
        if name in (*_TEXT_COLUMNS, "unit"):
            return as_name(cell)
        if str(cell).casefold() in _NO_VALUE:
            return np.nan
        is_percent = in_percent[name] or "%" in str(cell)
        if is_percent and name != "accuracy":
            raise InputError(f"{sheet.place(row, column)}: only the accuracy can be a percentage.")
        if isinstance(cell, Percentage):
            return float(cell)
        return bare.number(row, column) / (100 if is_percent else 1)

    return pd.DataFrame({name: [entry(row, name) for row in rows] for name in places})


def _is_in_percent(sheet: Sheet, rows: range, column: int, name: str) -> bool:
    """What the unit says, in the header or in the `rows` below it. An accuracy can have no other unit."""
    is_percent = False
    for row in (row for row in rows if column < len(sheet.rows[row])):
        text = str(sheet.rows[row][column]).casefold()
        unit = (text.removeprefix(name) if row == rows[0] else text).strip("()[] ")
        is_percent |= "%" in unit or unit.startswith(("percent", "per cent", "pct"))
        if name == "accuracy" and not _SHARE_OF_FLOW.fullmatch(unit):
            raise InputError(
                f"{sheet.place(row, column)}: the accuracy is a share of the flow, and cannot be in "
                f"{unit[:40]!r}. For a standard deviation in the unit of the flow, name the column sigma."
            )
    return is_percent


def _is_header(columns: set[str]) -> bool:
    return {"from", "to"} <= columns and not columns.isdisjoint(("name", *_NUMBER_COLUMNS))


def _is_stream(cells: list[Cell], heads: list[Cell], places: dict[str, int]) -> bool:
    """A remark, the header where two exports were joined, and a row of units or totals are no streams."""
    name, *ends = (cells[places[key]] if places[key] < len(cells) else "" for key in _TEXT_COLUMNS)
    is_units = not any(is_number(str(cell).removesuffix("%")) for cell in cells) and name in ("", "-")
    is_total = str(name).casefold() in ("total", "totals", "sum") and ends == ["", ""]
    return sum(cell != "" for cell in cells) > 1 and cells != heads and not is_units and not is_total


def _column_name(cell: Cell) -> str:
    return _ALIASES.get(_written(cell), _written(cell))


def _written(cell: Cell) -> str:
    """A header without its unit, such as "flow" for "Flow (kg/h)"."""
    return re.split(r"[(\[%]", str(cell))[0].strip().casefold()
