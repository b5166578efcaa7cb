"""CSV files and workbooks as grids of cells, read and written."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from sosc_pyomo.errors import InputError
from sosc_pyomo.files.storage import LARGEST_FILE, decode

Cell = str | float
MOST_CELLS = 20_000_000
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_MINUS_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2013", "-"))
# A spreadsheet runs text that starts with one of these as a formula, unless an apostrophe comes first.
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


@dataclass(frozen=True)
class Sheet:
    """Rows of trimmed cells, without trailing empty ones. A CSV file is one sheet with no name."""

    name: str
    rows: list[list[Cell]]
    delimiter: str = ""

    def place(self, row: int, column: int) -> str:
        """A cell's address, as a spreadsheet shows it."""
        from openpyxl.utils import get_column_letter

        cell = f"cell {get_column_letter(column + 1)}{row + 1}" if column < 16384 else f"row {row + 1}"
        return f"sheet {self.name!r}, {cell}" if self.name else cell

    def number(self, row: int, column: int) -> float:
        cell = self.rows[row][column] if column < len(self.rows[row]) else ""
        if isinstance(cell, float):
            return cell
        text = cell.translate(_MINUS_SIGNS)
        if not _NUMBER.fullmatch(text):
            found = f"holds {cell!r}" if cell else "is empty"
            raise InputError(f"{self.place(row, column)} {found}, where a number is needed.")
        if _COULD_BE_THOUSANDS.fullmatch(text) and text[-4] not in self._decimal_marks:
            raise InputError(
                f"{self.place(row, column)} holds {cell!r}, where {text[-4]!r} could mark decimals or "
                "thousands. Save the numbers with one decimal mark and no thousands separator."
            )
        return float(text.replace(",", "."))

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that the sheet's unambiguous numbers use, or else the one that its delimiter implies."""
        texts = (cell.translate(_MINUS_SIGNS) for row in self.rows for cell in row if isinstance(cell, str))
        clear = (
            text for text in texts if _NUMBER.fullmatch(text) and not _COULD_BE_THOUSANDS.fullmatch(text)
        )
        marks = {mark for text in clear for mark in ".," if mark in text}
        return marks or ({","} if self.delimiter == ";" else {"."})

    def label(self, cell: Cell) -> str:
        """A cell as a name."""
        if isinstance(cell, float):
            return str(int(cell)) if cell.is_integer() else str(cell)
        return unicodedata.normalize("NFC", cell.removeprefix("'"))


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or _NUMBER.fullmatch(cell.translate(_MINUS_SIGNS)) is not None


def read_csv(data: bytes) -> Sheet:
    text = decode(data)
    if declared := re.match(r'"?sep=(.)"?(\r\n|\r|\n)', text):
        text, delimiters = "\n" + text[declared.end() :], declared[1]
    else:
        delimiters = "\t;,|"
    try:
        delimiter = max(delimiters, key=lambda mark: _numeric_rows(_split(text[:65536], mark)))
        return Sheet("", _split(text, delimiter), delimiter)
    except csv.Error as cause:
        raise InputError(f"The file is not valid CSV ({cause}).") from None


def read_xlsx(data: bytes) -> list[Sheet]:
    import openpyxl

    sheets, cells = [], 0
    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 2 * LARGEST_FILE:
            raise InputError(f"The workbook unpacks to more than the limit of {LARGEST_FILE // 2**19} MiB.")
        with warnings.catch_warnings(action="ignore"):
            for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                # The size that a sheet declares may be wrong in either direction.
                sheet.reset_dimensions()
                rows = []
                for values in sheet.iter_rows(values_only=True):
                    if (cells := cells + len(values) + 1) > MOST_CELLS:
                        raise InputError(f"The workbook has more than the limit of {MOST_CELLS:,} cells.")
                    rows.append(_trimmed(values))
                sheets.append(Sheet(sheet.title, rows))
    except InputError:
        raise
    except Exception as cause:  # openpyxl raises many kinds of error on a damaged file
        raise InputError(
            f"The file is not a readable xlsx workbook ({cause}). Save it again as .xlsx."
        ) from None
    return sheets


def csv_bytes(rows: Iterable[Sequence[Cell]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    # Excel reads anything but ASCII wrongly unless there is a byte-order mark.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def xlsx_bytes(rows: Iterable[Sequence[Cell]], title: str) -> bytes:
    import openpyxl
    from openpyxl.utils.exceptions import IllegalCharacterError

    workbook = openpyxl.Workbook()
    sheet = workbook.worksheets[0]
    sheet.title = title
    for row_number, row in enumerate(rows, start=1):
        for column, value in enumerate(row, start=1):
            try:
                cell = sheet.cell(row_number, column, value if isinstance(value, str) else repr(value))
            except IllegalCharacterError:
                raise InputError(f"The name {value!r} has a character that a workbook cannot hold.") from None
            # Left to itself, openpyxl writes 16 digits, one too few to read the same number back.
            cell.data_type = "s" if isinstance(value, str) else "n"
    data = io.BytesIO()
    workbook.save(data)
    return data.getvalue()


def as_text(name: str) -> str:
    """A name as a cell that no spreadsheet takes for a formula or a number. `Sheet.label` undoes it."""
    return f"'{name}" if name.startswith(_FORMULA_STARTS) or is_number(name) else name


def _split(text: str, delimiter: str) -> list[list[Cell]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    return [_trimmed(row) for row in reader]


def _numeric_rows(rows: list[list[Cell]]) -> int:
    """How well a delimiter fits: the number of rows that it splits and that then hold a number."""
    return sum(len(row) > 1 and any(map(is_number, row)) for row in rows)


def _trimmed(values: Iterable[object]) -> list[Cell]:
    cells: list[Cell] = [
        float(value)
        if isinstance(value, int | float) and not isinstance(value, bool)
        else ("" if value is None else str(value).strip().strip("\u200b\ufeff"))
        for value in values
    ]
    while cells and cells[-1] == "":
        cells.pop()
    return cells
