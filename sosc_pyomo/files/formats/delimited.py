"""CSV files, with any of the usual delimiters."""

import csv
import io
import re
from collections.abc import Iterable

from sosc_pyomo.errors import InputError
from sosc_pyomo.files import limits
from sosc_pyomo.files.encoding import encode
from sosc_pyomo.files.sheets import Cell, Row, Sheet, is_number, trimmed

_DELIMITERS = "\t;,|"
_SAMPLE = 65536


def read(text: str) -> Sheet:
    if declared := re.match(r'"?sep=([^"\r\n])"?[;,]*(\r\n|\r|\n)', text):
        text = "\n" + text[declared.end() :]
    else:
        declared = re.match(rf'"?format_version"?([{_DELIMITERS}])"?\d', text)
    try:
        delimiter = declared[1] if declared else _likeliest_delimiter(text)
        limits.require_cells(text.count(delimiter) + max(text.count("\n"), text.count("\r")))
        rows = _split(text, delimiter)
        if text.count('"') % 2 and rows and rows[-1] and "\n" in str(rows[-1][-1]):
            raise csv.Error(f"row {len(rows)} runs to the end of the file")
        return Sheet("", rows, delimiter)
    except csv.Error as cause:
        raise InputError(f"The file is not valid CSV ({cause}). Is a quotation mark left open?") from None


def write(rows: Iterable[Row]) -> bytes:
    def field(cell: Cell) -> str:
        # The csv module quotes only its own delimiter, and a reader elsewhere may split at another.
        text = str(cell)
        return '"' + text.replace('"', '""') + '"' if re.search(f'[{_DELIMITERS}"\r\n]', text) else text

    text = "".join(",".join(map(field, row)) + "\n" for row in rows)
    # Excel reads anything but ASCII wrongly unless there is a byte-order mark.
    return encode(text, "utf-8" if text.isascii() else "utf-8-sig")


def _likeliest_delimiter(text: str) -> str:
    """The one that splits the most rows so that they hold a number. Spaces count only if no other does."""
    # The header of a wide table can be longer than the sample.
    sample = text[: _SAMPLE + min(max(text.find("\n", _SAMPLE // 2), 0), 64 * _SAMPLE)]

    def fit(mark: str) -> int:
        try:
            return sum(len(row) > 1 and any(map(is_number, row)) for row in _split(sample, mark))
        except csv.Error:
            return 0

    fits = {mark: fit(mark) for mark in _DELIMITERS}
    if any(fits.values()):
        return max(fits, key=fits.__getitem__)
    return " " if fit(" ") else max(_DELIMITERS, key=sample.count)


def _split(text: str, delimiter: str) -> list[list[Cell]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    return [trimmed(row) for row in reader]
