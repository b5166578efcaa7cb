"""A process historian's export: a row for each time, and a column for each tag."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError, listing, require_choice
from sosc_pyomo.files import limits
from sosc_pyomo.files.block_names import folded
from sosc_pyomo.files.reader import SHEET_TYPES, opened
from sosc_pyomo.files.sheets import Cell, Sheet, as_name, is_number
from sosc_pyomo.files.storage import PathLike
from sosc_pyomo.plants.history import is_time_name

_STAMP = re.compile(
    r"\d{1,2}:\d\d|\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{1,2}[- ][^\W\d]{3,}\.?[- ]\d\d"
    r"|[^\W\d]{3,} \d{1,2}, \d{4}|\d{8}T\d{4}"
)
_TAG_COLUMNS = ("tag", "tagname", "name")
_GROUPED_DIGITS = re.compile(r"[+-]?\d{1,3}([,.'\s\u2019]\d{3})+([.,]\d+)?")


def read_history(path: PathLike, *, sheet: str | None = None, encoding: str | None = None) -> pd.DataFrame:
    """Read a CSV or xlsx export into a table for `from_data`, indexed by its time stamps.

    A gap becomes NaN, and text such as "Bad" stays text. The stamps stay as they were written, since
    nothing depends on their order. Titles above the tag names and units below them are skipped. An
    export with the columns time, tag and value is turned into one column a tag. `sheet` names the sheet
    of a workbook that has several with numbers. `encoding` is as for `read_plant`.
    """
    with opened(path, encoding, SHEET_TYPES) as file:
        return _one_column_a_tag(_table(_chosen(file.sheets, sheet)))


def _chosen(grids: list[Sheet], name: str | None) -> Sheet:
    if name is not None:
        if not grids[0].name:
            raise InputError(f"A CSV file has no sheets, so there is no sheet {name!r}.")
        require_choice("sheet", name, [grid.name for grid in grids])
        grids = [grid for grid in grids if grid.name == name]
    filled = [grid for grid in grids if any(any(map(is_number, row)) for row in grid.rows)]
    if not filled:
        raise InputError("There are no numbers. Export a row for each time and a column for each tag.")
    if len(filled) > 1:
        raise InputError(f"Several sheets hold numbers ({listing(grid.name for grid in filled)}). Name one.")
    return filled[0]


def _table(grid: Sheet) -> pd.DataFrame:
    top = _header_row(grid)
    header = grid.rows[top]
    if header[0] == "Gy" and any(row[:1] == ["Juu"] for row in grid.rows):
        raise InputError("This is a plant file, where a log with a row for each time is needed.")
    roles = [folded(cell) for cell in header]
    # Long exports repeat the header on every page.
    body = [number for number in range(top + 1, len(grid.rows)) if grid.rows[number] not in ([], header)]
    first = next((place for place, number in enumerate(body) if _is_sample(grid.rows[number])), 0)
    body = body[first:]
    limits.require_length("The table", "measurements", len(header))
    limits.require_cells(len(body) * len(header))
    if (long := next((number for number in body if len(grid.rows[number]) > len(header)), None)) is not None:
        raise InputError(
            f"{grid.place(long, len(grid.rows[long]) - 1)} is filled, but its column has no name in row "
            f"{top + 1}. Name it, or check for a delimiter inside a number."
        )
    stamps: list[list[str]] = []
    tags: dict[str, list[float | str]] = {}
    own_stamps = False
    for column, heading in enumerate(header):
        cells = [grid.rows[number][column] if column < len(grid.rows[number]) else "" for number in body]
        filled = [cell for cell in cells if cell != ""]
        name = as_name(heading)
        if 2 * sum(map(_is_stamp, filled[:200])) > len(filled[:200]):
            stamps.append([str(cell) if _is_stamp(cell) else "" for cell in cells])
            own_stamps |= bool(tags) and len(stamps) > 1 and stamps[-1] != stamps[0]
        elif filled and is_time_name(name):
            stamps.append([as_name(cell) if re.search(r"\d", str(cell)) else "" for cell in cells])
        elif name:
            if own_stamps:
                raise InputError(
                    f"{name} has time stamps of its own, so a row is not one moment. Export values that are "
                    "interpolated to common times."
                )
            if name in tags:
                raise InputError(
                    f"{grid.place(top, column)}: {name!r} is repeated. Each column needs its own name."
                )
            if roles[column] in _TAG_COLUMNS and "value" in roles:
                tags[name] = [as_name(cell) or np.nan for cell in cells]
            else:
                tags[name] = [_value(grid, row, column, cell) for row, cell in zip(body, cells, strict=True)]
        elif filled and (tags or stamps):
            raise InputError(f"{grid.place(top, column)} is empty, but its column is not. Name the column.")
    times = [" ".join(dict.fromkeys(filter(None, parts))) or None for parts in zip(*stamps, strict=True)]
    return pd.DataFrame(tags, index=pd.Index(times, name="time") if stamps else None)


def _header_row(grid: Sheet) -> int:
    """Of the rows of names that are as wide as the samples, the one that names the time, or the first."""
    samples = [row for row in grid.rows if any(map(is_number, row))]
    width = Counter(sum(cell != "" for cell in row) for row in samples).most_common(1)[0][0]
    wide = []
    for number, row in enumerate(grid.rows):
        names = sum(cell != "" for cell in row)
        # The column of time stamps often has no name.
        if names + (row[:1] == [""]) >= width and names > 1:
            if _heads_times(row[0]) and not any(map(_is_stamp, row)):
                return number
            if not _is_sample(row):
                wide.append(number)
            elif wide or sum(map(is_number, row)) > 1:
                break
    if not wide:
        raise InputError(
            "No row of tag names stands above the numbers. Add one, with a name for each column."
        )
    return wide[0]


def _heads_times(cell: Cell) -> bool:
    """In a row of units, the column of times has a dash or a zone."""
    return is_time_name(name := as_name(cell)) and name.casefold() not in ("-", "utc", "local")


def _is_stamp(cell: Cell) -> bool:
    return isinstance(cell, str) and _STAMP.search(cell) is not None


def _is_sample(row: list[Cell]) -> bool:
    return any(map(is_number, row)) or any(isinstance(cell, str) and _STAMP.match(cell) for cell in row)


def _value(grid: Sheet, row: int, column: int, cell: Cell) -> float | str:
    if is_number(cell):
        return grid.number(row, column)
    if _GROUPED_DIGITS.fullmatch(str(cell)):
        raise InputError(
            f"{grid.place(row, column)} holds {cell!r}. Export the numbers with no thousands separator."
        )
    return cell or np.nan


def _one_column_a_tag(table: pd.DataFrame) -> pd.DataFrame:
    role = {folded(name): name for name in table.columns}
    tag = next((role[name] for name in _TAG_COLUMNS if name in role), None)
    if tag is None or "value" not in role or table.index.name is None:
        return table
    table = table[table[tag].notna() & ~pd.isna(table.index)]
    values = table[role["value"]].astype(object)
    for name in {"quality", "status"} & role.keys():
        # Numeric quality codes differ between historians, so only words are read.
        flagged = [
            isinstance(word, str) and not word.casefold().startswith("good") for word in table[role[name]]
        ]
        values = values.mask(np.array(flagged), table[role[name]])
    pairs = pd.MultiIndex.from_arrays([table.index, table[tag]])
    if pairs.has_duplicates:
        time, repeated = pairs[pairs.duplicated()].tolist()[0]
        raise InputError(f"{repeated} has two values at {time}. Export in UTC, or remove one of them.")
    limits.require_cells(table.index.nunique() * table[tag].nunique())
    wide = values.set_axis(pairs).unstack().rename_axis(columns=None)
    ordered: pd.DataFrame = wide.loc[table.index.unique(), table[tag].unique()]
    return ordered.infer_objects()
