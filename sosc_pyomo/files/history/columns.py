"""The named columns of a table on a sheet, among titles, units and repeated headers."""

import io
import re
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError, listing, require_choice
from sosc_pyomo.files import limits
from sosc_pyomo.files.formats import delimited
from sosc_pyomo.files.reader import SHEET_TYPES, sheets_or_text
from sosc_pyomo.files.sheets import Cell, Sheet, as_name, is_number, trimmed
from sosc_pyomo.files.storage import PathLike, file_type, naming, read_bytes
from sosc_pyomo.plants.history.clocks import is_time_name
from sosc_pyomo.plants.history.tags import is_tag_name, is_value_name
from sosc_pyomo.plants.streams import is_unit

_STAMP = re.compile(
    r"\d{1,2}:\d\d|\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{1,2}[- ][^\W\d]{3,}\.?[- ]\d\d"
    r"|[^\W\d]{3,} \d{1,2}, \d{4}|\d{8}T\d{4}"
)
_GROUPED_DIGITS = re.compile(r"[+-]?\d{1,3}([,.'\s\u2019]\d{3})+([.,]\d+)?")
# So many first lines of a long file show its layout, and pandas reads the rest.
_HEAD = 60
_LINE_END = re.compile("\n")


class LogColumn(NamedTuple):
    """Its `values` are numbers, text and NaN. Those of a column of times are text, or empty."""

    name: str
    values: Any
    is_time: bool
    place: str


def tables_in(file: Path, sheet: str | None, encoding: str | None) -> dict[str, list[LogColumn]]:
    """The columns of each sheet that holds numbers, or of the one that is named."""
    suffix = file_type(file, (*SHEET_TYPES, ".dat", ".prn"), "read")
    content = sheets_or_text(str(file), suffix, read_bytes(file), encoding)
    if isinstance(content, str):
        if sheet is not None:
            raise InputError(f"A CSV file has no sheets, so there is no sheet {sheet!r}.")
        if (columns := _by_pandas(content)) is not None:
            return {"": columns}
        content = [_closed_up(delimited.read(content))]
    elif sheet is not None:
        require_choice("sheet", sheet, [grid.name for grid in content])
    filled = [
        grid
        for grid in content
        if sheet in (None, grid.name) and any(any(map(is_number, row)) for row in grid.rows)
    ]
    if not filled:
        raise InputError("There are no numbers. Export a row for each time and a column for each tag.")
    try:
        return {grid.name: _columns(grid)[0] for grid in filled}
    except InputError as error:
        if len(filled) == 1:
            raise
        raise InputError(
            f"Several sheets hold numbers ({listing(grid.name for grid in filled)}). Name one. {error}"
        ) from None


def read_table(path: PathLike, encoding: str | None) -> pd.DataFrame:
    """The one table of a file, with no meaning given to its columns."""
    with naming(path) as file:
        columns, *others = (tables := tables_in(file, None, encoding)).values()
        if others:
            raise InputError(
                f"Several sheets hold numbers ({listing(tables)}). Keep the runs alone in the file."
            )
        return as_frame([column._replace(is_time=False) for column in columns if column.name])


def as_frame(columns: list[LogColumn]) -> pd.DataFrame:
    """The tags' columns, indexed by the columns of times, such as a date and a time of day."""
    stamps, tags = [column.values for column in columns if column.is_time], {}
    for column in (column for column in columns if not column.is_time):
        if column.name in tags:
            raise InputError(f"{column.place}: {column.name!r} is repeated. Each column needs its own name.")
        tags[column.name] = column.values
    if len(stamps) > 1:
        stamps = [[" ".join(dict.fromkeys(filter(None, parts))) for parts in zip(*stamps, strict=True)]]
    return pd.DataFrame(
        tags, index=pd.Index([time or None for time in stamps[0]], name="time") if stamps else None
    )


def _columns(grid: Sheet) -> tuple[list[LogColumn], list[int], list[Cell]]:
    """The columns that are filled or named, the places that they have, and the header."""
    top = _header_row(grid)
    header = grid.rows[top]
    if header[0] == "Gy" and any(row[:1] == ["Juu"] for row in grid.rows):
        raise InputError("This is a plant file, where a log with a row for each time is needed.")
    # Long exports repeat the header on every page.
    body = [number for number in range(top + 1, len(grid.rows)) if grid.rows[number] not in ([], header)]
    body = body[next((place for place, number in enumerate(body) if _is_sample(grid.rows[number])), 0) :]
    limits.require_length("The table", "measurements", len(header))
    limits.require_cells(len(body) * len(header))
    if (long := next((number for number in body if len(grid.rows[number]) > len(header)), None)) is not None:
        raise InputError(
            f"{grid.place(long, len(grid.rows[long]) - 1)} is filled, but its column has no name in row "
            f"{top + 1}. Name it, or check for a delimiter inside a number."
        )
    columns: list[LogColumn] = []
    places = []
    for place, name in enumerate(map(as_name, header)):
        cells = [grid.rows[number][place] if place < len(grid.rows[number]) else "" for number in body]
        filled = [cell for cell in cells if cell != ""]
        is_time = 2 * sum(map(_is_stamp, filled[:200])) > len(filled[:200])
        values: list[Any]
        if is_time and not _lists_tags(name, header):
            values = [str(cell) if _is_stamp(cell) else "" for cell in cells]
        elif is_time := bool(filled) and is_time_name(name):
            values = [as_name(cell) if re.search(r"\d", str(cell)) else "" for cell in cells]
        elif _lists_tags(name, header):
            values = [as_name(cell) or np.nan for cell in cells]
        elif name:
            values = [_value(grid, row, place, cell) for row, cell in zip(body, cells, strict=True)]
        elif filled and columns:
            raise InputError(f"{grid.place(top, place)} is empty, but its column is not. Name the column.")
        else:
            continue
        columns.append(LogColumn(name, values, is_time, grid.place(top, place)))
        places.append(place)
    return columns, places, header


def _by_pandas(text: str) -> list[LogColumn] | None:
    """The columns of a long file whose rows, after its first ones, are plain.

    None if any needs a closer look.
    """
    end = next(
        (line.end() for number, line in enumerate(_LINE_END.finditer(text)) if number == _HEAD), len(text)
    )
    if end == len(text) or text.count('"', 0, end) % 2:
        return None
    try:
        head = delimited.read(text[:end])
        columns, places, header = (
            _columns(head) if any(any(map(is_number, row)) for row in head.rows) else ([], [], [])
        )
    except InputError:
        return None
    if not columns or head.delimiter == " " or (mark := head._decimal_mark) is None or mark == head.delimiter:
        return None
    limits.require_cells(text.count("\n") * len(header))
    as_text = {
        place: object
        for place, column in zip(places, columns, strict=True)
        if column.is_time or _lists_tags(column.name, header)
    }
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            rest = pd.read_csv(
                io.BytesIO(text[end:].encode()), sep=head.delimiter, decimal=mark, names=range(len(header)),
                dtype=as_text, index_col=False, keep_default_na=False, na_values=[""], skipinitialspace=True,
                low_memory=False,
            )  # fmt: skip
    except (ValueError, pd.errors.ParserWarning):
        return None
    if rest.drop(columns=places).notna().any(axis=None) or rest.isna().all(axis=1).any():
        return None
    whole = []
    for place, column in zip(places, columns, strict=True):
        more = (
            _plain_times(rest[place])
            if column.is_time
            else _plain_values(rest[place], mark, place in as_text)
        )
        if more is None:
            return None
        whole.append(
            column._replace(
                values=np.concatenate(
                    [
                        pd.Series(
                            column.values, dtype=more.dtype if more.dtype == object else None
                        ).to_numpy(),
                        more,
                    ]
                )
            )
        )
    return whole


def _plain_times(cells: "pd.Series[Any]") -> Any:
    """The stamps, if each is as long as one that has been looked at, and so is of its form."""
    stamps = cells.to_numpy(dtype=object, na_value="")
    examples = dict(zip(map(len, stamps), stamps, strict=True)).values()
    return (
        stamps
        if all(each == each.strip() and (_is_stamp(each) or is_number(each)) for each in examples)
        else None
    )


def _plain_values(cells: "pd.Series[Any]", mark: str, are_names: bool) -> Any:
    """The numbers, with any words such as Bad; or None if a cell could be a number in another notation."""
    if cells.dtype.kind in "fiu":
        return cells.to_numpy(dtype=float)
    codes, texts = pd.factorize(cells.map(str, na_action="ignore") if cells.dtype.kind == "b" else cells)
    values: list[Any] = []
    for text in map(str, texts):
        (cell,) = trimmed([text]) or [""]
        if are_names:
            values.append(as_name(cell) or np.nan)
        elif not is_number(cell) and not _GROUPED_DIGITS.fullmatch(str(cell)):
            values.append(cell or np.nan)
        elif is_number(cell) and str(cell).isascii() and ",."[mark == ","] not in str(cell):
            values.append(float(str(cell).replace(",", ".")))
        else:
            return None
    return np.array([*values, np.nan], dtype=object)[codes]


def _closed_up(grid: Sheet) -> Sheet:
    """Where spaces part the cells, a date and its time are one cell, and the header may be a comment."""
    if grid.delimiter != " ":
        return grid
    rows = [row[1:] if row[:1] in (["#"], ["%"]) else row for row in grid.rows]
    names = max((len(row) for row in rows if not _is_sample(row)), default=0)
    is_split = [len(row) > max(names, 1) and _is_stamp(row[0]) and _is_stamp(row[1]) for row in rows]
    return replace(
        grid,
        rows=[
            [f"{row[0]} {row[1]}", *row[2:]] if split else row
            for row, split in zip(rows, is_split, strict=True)
        ],
    )


def _header_row(grid: Sheet) -> int:
    """Of the rows of names that are as wide as the samples, the one that names the time, or the first."""
    samples = [row for row in grid.rows if any(map(is_number, row))]
    width = Counter(sum(cell != "" for cell in row) for row in samples).most_common(1)[0][0]
    wide: list[int] = []
    for number, row in enumerate(grid.rows):
        names = sum(cell != "" for cell in row)
        # The column of time stamps often has no name.
        if names + (row[:1] == [""]) >= width and names > 1:
            if _heads_times(row[0]) and not any(map(_is_stamp, row)):
                are_units = 2 * sum(is_unit(str(cell)) for cell in row[1:]) > names - 1
                return wide[-1] if wide and are_units else number
            if not _is_sample(row):
                wide.append(number)
            elif wide or sum(map(is_number, row)) > 1:
                break
    if not wide:
        raise InputError(
            "No row of tag names stands above the numbers. Add one, with a name for each column."
        )
    return wide[0]


def _lists_tags(name: str, header: list[Cell]) -> bool:
    return is_tag_name(name) and any(is_value_name(str(cell)) for cell in header)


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
