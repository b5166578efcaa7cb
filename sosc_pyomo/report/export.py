"""A result as a file: data, a page or a picture, by the file's suffix."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from sosc_pyomo.errors import InputError
from sosc_pyomo.files.encoding import encode
from sosc_pyomo.files.formats import delimited, json_text, workbook
from sosc_pyomo.files.reader import ALL_TYPES, opened
from sosc_pyomo.files.sheets import Row, is_number
from sosc_pyomo.files.storage import RESULT_VERSION, PathLike, file_type, naming, write_bytes
from sosc_pyomo.plants.base import PlantData
from sosc_pyomo.report import pages
from sosc_pyomo.report.plots._figure import image
from sosc_pyomo.report.tables import as_tables
from sosc_pyomo.results.base import Result

RESULT_TYPES = (".json", ".csv", ".xlsx", ".html", ".txt")
PLOT_TYPES = (".png", ".svg", ".pdf")


def write_result(result: Result, path: PathLike) -> None:
    """Save any result. If that fails, an existing file is left as it was.

    .json has `to_dict()`, and .csv and .xlsx have the same as tables. .txt has the printed form. .html is
    one page that needs no other file. .png, .svg and .pdf have the plot.

    Parameters
    ----------
    result
        What any function has returned.
    path
        The file's name. Its ending chooses the format.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("column-a")
    >>> sp.write_result(sp.select(plant, 3), "best.json")
    """
    if not isinstance(result, Result):
        hint = " For a plant, use sp.write_plant." if isinstance(result, PlantData) else ""
        raise InputError(f"Expected a result, not {type(result).__name__}.{hint}")
    with naming(path) as file:
        suffix = file_type(file, (*RESULT_TYPES, *PLOT_TYPES), "written")
        if suffix in PLOT_TYPES:
            data = image(result.plot(), suffix[1:])
        elif suffix == ".html":
            data = encode(pages.page(result))
        else:
            data = _data(str(result), result.to_dict(), suffix)
        write_bytes(file, data)


def write_listing(text: str, rows: list[Any], path: PathLike) -> None:
    """Save a list of records, whose printed form is `text`."""
    with naming(path) as file:
        suffix = file_type(file, RESULT_TYPES, "written")
        data = (
            encode(pages.listing_page(file.stem, rows))
            if suffix == ".html"
            else _data(text, {"table": rows}, suffix)
        )
        write_bytes(file, data)


def may_hold_input(path: Path) -> bool:
    """Whether a file could be a plant or a log, even a faulty one. A saved result cannot."""
    if path.suffix.lower() not in ALL_TYPES or not path.stat().st_size:
        return False
    try:
        with opened(path, "latin-1") as file:
            rows = [row for sheet in file.sheets for row in sheet.rows if row]
            starts = {*file.entries, *(str(row[0]) for row in rows)}
    except InputError:
        return True
    if path.suffix.lower() == ".txt":
        # The printed forms of results end in their status, and those of listings are aligned with spaces.
        has_status = any(start.startswith("Status:") for start in starts)
        return not has_status and (file.mentions("Gy", "A") or sum(map(_is_record, rows)) > len(rows) / 2)
    return "format_version" not in starts or starts.isdisjoint(("status", "table"))


def _is_record(row: Row) -> bool:
    return sum(map(is_number, row)) >= len(row) / 2


def _data(text: str, fields: dict[str, Any], suffix: str) -> bytes:
    if suffix == ".txt":
        return encode(text + "\n")
    fields = {"format_version": RESULT_VERSION, **fields}
    if suffix == ".json":
        return json_text.write(fields)
    tables = as_tables(fields)
    if suffix == ".xlsx":
        return workbook.write(tables)
    return delimited.write(row for table in tables.values() for row in (*table, []))
