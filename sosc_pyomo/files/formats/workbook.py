"""xlsx workbooks. A formula counts with the value that was saved for it, and macros are never read."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from sosc_pyomo.errors import InputError
from sosc_pyomo.files import limits
from sosc_pyomo.files.sheets import FORMULA_STARTS, Percentage, Row, Sheet, as_name, is_number, trimmed

_MOST_ROWS, _MOST_COLUMNS, _LONGEST_TEXT = 2**20, 2**14, 2**15 - 1
# XML cannot hold these, or does not give them back as they were.
_NOT_STORABLE = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_x[0-9A-Fa-f]{4}_")
# A program that writes formulas without computing them leaves this. An empty text is a value.
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*>[^<>]*</f>(<v ?/>|<v></v>)?</c>')


def read(data: bytes, warn: Callable[[str], None]) -> list[Sheet]:
    import openpyxl

    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("The workbook has a password, or is in the old .xls format. Save it as plain .xlsx.")
    sheets, cells = [], 0
    try:
        _inspect(zipfile.ZipFile(io.BytesIO(data)), warn)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            for sheet in book.worksheets:
                # The size that a sheet declares may be wrong in either direction.
                sheet.reset_dimensions()
                rows = []
                for row in sheet.iter_rows():
                    limits.require_cells(cells := cells + len(row) + 1)
                    rows.append(trimmed(map(_value, row)))
                    if len(rows) > _MOST_ROWS:
                        raise InputError(f"Sheet {sheet.title!r} has more than {_MOST_ROWS:,} rows.")
                sheets.append(Sheet(sheet.title, rows))
    except InputError:
        raise
    except Exception as cause:  # openpyxl raises many kinds of error on a damaged file
        raise InputError(
            f"The file is not a readable xlsx workbook ({cause}). Save it again as .xlsx."
        ) from None
    return sheets


def write(sheets: Mapping[str, Iterable[Row]]) -> bytes:
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.worksheets[0])
    for title, rows in sheets.items():
        sheet = book.create_sheet(re.sub(r"[^\w .-]", "_", title)[:28])
        sheet.column_dimensions["A"].width = 22
        for number, row in enumerate(rows, start=1):
            if number > _MOST_ROWS or len(row) > _MOST_COLUMNS:
                raise InputError("A table is too large for a workbook. Write it as .csv or .json.")
            for column, value in enumerate(row, start=1):
                if value != "":
                    _fill(sheet.cell(number, column), value)
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def _value(cell: Any) -> object:
    value = cell.value
    return Percentage(value) if isinstance(value, float) and "%" in cell.number_format else value


def _fill(cell: Any, value: str | float) -> None:
    if not isinstance(value, str):
        # Left to itself, openpyxl writes 16 digits, one too few to read the same number back.
        cell.value, cell.data_type = repr(value), "n"
        return
    if _NOT_STORABLE.search(value) or len(value) > _LONGEST_TEXT:
        raise InputError(f"A workbook cannot hold the text {value[:60]!r}. Write it as .csv or .json.")
    # A workbook has a mark of its own for text, so a name that looks like a formula needs no apostrophe.
    bare = value.removeprefix("'")
    if bare.startswith(FORMULA_STARTS) and not is_number(bare) and as_name(bare) == as_name(value):
        value, cell.quotePrefix = bare, True
    cell.value, cell.data_type = value, "s"


def _inspect(archive: zipfile.ZipFile, warn: Callable[[str], None]) -> None:
    """Judge the workbook by its bytes, since parsing gigabytes of XML would take minutes."""
    entries = archive.infolist()
    # zipfile reads no further than the size that an entry declares.
    size = sum(entry.file_size for entry in entries)
    limits.require_bytes("The workbook unpacks to", size, limits.LARGEST_WORKBOOK)
    cells, uncomputed = 0, None
    for entry in entries:
        if entry.filename.endswith((".xml", ".rels")):
            with archive.open(entry) as part:
                while chunk := part.read(2**22):
                    if b"<!ENTITY" in chunk.replace(b"\0", b""):
                        raise InputError("The workbook defines XML entities, which no spreadsheet does.")
                    limits.require_cells(cells := cells + chunk.count(b"<c") + chunk.count(b"<row"))
                    uncomputed = uncomputed or (b"</f>" in chunk and _UNCOMPUTED.search(chunk))
    if uncomputed:
        warn(
            f"The formula in a cell {uncomputed[1].decode()} has no saved value, and counts as empty. "
            "Open the workbook in a spreadsheet program, and save it."
        )
