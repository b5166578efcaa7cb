"""A grid of cells from a CSV file or a workbook, and what each cell means as a number or a name."""

import re
import unicodedata
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from sosc_pyomo.errors import InputError

Cell = str | float
Row = Sequence[Cell]
# A spreadsheet runs text that starts with one of these as a formula, unless an apostrophe comes first.
FORMULA_STARTS = ("=", "+", "-", "@")
_MINUS_SIGNS = "\u2212\u2013\u2012\u2011\u2010\uff0d"
_SIGN = f"[-+{_MINUS_SIGNS}]?"
_NUMBER = re.compile(rf"{_SIGN}(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE]{_SIGN}\d+)?", re.ASCII)
_COULD_BE_THOUSANDS = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}")
_AS_PYTHON = str.maketrans({",": ".", **dict.fromkeys(_MINUS_SIGNS, "-")})
_INVISIBLE = "\u200b\ufeff"


class Percentage(float):
    """A number that a workbook shows as a percentage: 0.02 for 2%."""


@dataclass(frozen=True)
class Sheet:
    """Rows of trimmed cells, without trailing empty ones. A CSV file is one sheet with no name.

    A part of a sheet has the sheet that it is `cut_from`, and the `columns` that it took.
    """

    name: str
    rows: list[list[Cell]]
    delimiter: str = ""
    cut_from: "Sheet | None" = None
    columns: Sequence[int] = ()

    def part(self, columns: Sequence[int]) -> "Sheet":
        """These columns, in rising order, alone. Each cell keeps its address."""
        rows = [
            _without_empty_end([row[k] for k in columns[: bisect_left(columns, len(row))]])
            for row in self.rows
        ]
        return Sheet(self.name, rows, self.delimiter, self, columns)

    @property
    def whole(self) -> "Sheet":
        return self if self.cut_from is None else self.cut_from.whole

    def place(self, row: int, column: int) -> str:
        """A cell's address, as a spreadsheet shows it."""
        if self.cut_from is not None:
            last = min(column, len(self.columns) - 1)
            return self.cut_from.place(row, self.columns[last] + column - last)
        letters, rest = "", column + 1
        while rest:
            rest, letter = divmod(rest - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return (f"sheet {self.name!r}, " if self.name else "") + f"cell {letters}{row + 1}"

    def number(self, row: int, column: int) -> float:
        cell = self.rows[row][column] if column < len(self.rows[row]) else ""
        if isinstance(cell, float):
            return cell
        if not _NUMBER.fullmatch(cell):
            found = f"holds {cell[:60]!r}" if cell else "is empty"
            raise InputError(f"{self.place(row, column)} {found}, where a number is needed.")
        if _COULD_BE_THOUSANDS.fullmatch(cell) and cell[-4] != self._decimal_mark:
            raise InputError(
                f"{self.place(row, column)} holds {cell!r}, where {cell[-4]!r} could mark decimals or "
                "thousands. Save the numbers with one decimal mark and no thousands separator."
            )
        return float(cell if cell.isascii() and "," not in cell else cell.translate(_AS_PYTHON))

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark of the sheet's unambiguous numbers, or else that of its delimiter. None if both occur."""
        if self.cut_from is not None:
            return self.cut_from._decimal_mark

        def is_used(mark: str) -> bool:
            marked = (cell for row in self.rows for cell in row if isinstance(cell, str) and mark in cell)
            return any(_NUMBER.fullmatch(cell) and not _COULD_BE_THOUSANDS.fullmatch(cell) for cell in marked)

        marks = [mark for mark in ".," if is_used(mark)] or ["," if self.delimiter == ";" else "."]
        return marks[0] if len(marks) == 1 else None


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or _NUMBER.fullmatch(cell) is not None


def as_name(cell: Cell) -> str:
    """A cell as a name. After an apostrophe it is taken letter for letter."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else str(cell)
    if cell.startswith("'"):
        return cell[1:-1] if _ends_in_space(cell[1:]) else cell[1:]
    return unicodedata.normalize("NFC", cell)


def as_cell(name: str) -> str:
    """A name as a cell that is not taken for a formula or a number, nor trimmed. `as_name` undoes it."""
    if _ends_in_space(name):
        return f"'{name}'"
    is_plain = not name.startswith(FORMULA_STARTS) and not is_number(name) and as_name(_text(name)) == name
    return name if is_plain else f"'{name}"


def trimmed(values: Iterable[object]) -> list[Cell]:
    """A row as a `Sheet` holds it."""
    return _without_empty_end([_text(value) if isinstance(value, str) else _cell(value) for value in values])


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value if isinstance(value, float) else float(value)
    return "" if value is None else str(value)


def _text(text: str) -> str:
    return text.strip() if text.isascii() else text.strip().strip(_INVISIBLE).strip()


def _ends_in_space(text: str) -> bool:
    last = text.rstrip("'")[-1:]
    return last.isspace() or last in tuple(_INVISIBLE)


def _without_empty_end(cells: list[Cell]) -> list[Cell]:
    while cells and cells[-1] == "":
        cells.pop()
    return cells
