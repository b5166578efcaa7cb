"""Where on a sheet each block stands, among titles, remarks and empty rows."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from itertools import groupby

from sosc_pyomo.errors import InputError, suggestion
from sosc_pyomo.files.block_names import BlockNames, folded
from sosc_pyomo.files.sheets import Cell, Sheet, is_number

_MOST_SIDE_BY_SIDE = 100

_NEGATIVE = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-")


@dataclass(frozen=True)
class Line:
    """A row that is not empty, from its first filled cell on."""

    row: int
    column: int
    cells: list[Cell]
    follows_gap: bool

    @cached_property
    def has_numbers(self) -> bool:
        return any(map(is_number, self.cells))

    @property
    def end(self) -> int:
        return self.column + len(self.cells)

    @property
    def end_of_numbers(self) -> int:
        return next(
            (self.column + k for k in range(len(self.cells), 0, -1) if is_number(self.cells[k - 1])), 0
        )

    def up_to(self, end: int) -> "Line":
        cells = self.cells[: max(end - self.column, 1)]
        while cells[-1] == "":
            cells.pop()
        return replace(self, cells=cells)


@dataclass
class Span:
    """A block's lines. The labels of its columns are the last `width` cells of its `header`."""

    name: str
    start: Line
    header: Line
    width: int
    lines: list[Line] = field(default_factory=list)

    @property
    def labels(self) -> list[Cell]:
        return self.header.cells[len(self.header.cells) - self.width :]

    @property
    def expects_rows(self) -> bool:
        return bool(self.lines) or not any(map(is_number, self.labels))

    def without_remarks(self) -> "Span":
        """Columns of text to the right of all the numbers, such as units, are not part of the block."""
        lines = self.lines or [self.header]
        end = max(line.end_of_numbers for line in lines)
        # An accountant's (1.5) or 1.5- is no remark. It stays, and is refused as no number.
        is_misspelt = any(
            _NEGATIVE.fullmatch(str(cell)) for line in lines for cell in line.cells[end - line.column :]
        )
        if end == 0 or is_misspelt or all(line.end <= end for line in lines):
            return self
        header = self.header.up_to(end)
        width = max(self.width - (self.header.end - header.end), 0)
        return Span(self.name, self.start, header, width, [line.up_to(end) for line in self.lines])


def headings(sheets: list[Sheet]) -> set[str]:
    """The folded texts that stand where a block's name could: they tell what kind of plant a file holds."""
    found = {sheet.name for sheet in sheets}
    for sheet in sheets:
        for above, cells in zip([[], *sheet.rows], sheet.rows, strict=False):
            for k, cell in enumerate(cells):
                is_first = cell != "" and (k == 0 or cells[k - 1] == "") and not is_number(cell)
                if is_first and (not above or not any(map(is_number, cells[k + 1 : k + 2]))):
                    found.add(str(cell))
    return set(map(folded, found))


def side_by_side(sheet: Sheet, names: BlockNames) -> list[Sheet]:
    """The sheet, cut at each empty column that has blocks to its right. Other empty columns are closed up."""
    filled = sorted({k for row in sheet.rows for k, cell in enumerate(row) if cell != ""})
    runs = [[k for _, k in run] for _, run in groupby(enumerate(filled), lambda pair: pair[1] - pair[0])]
    if len(runs) < 2:
        return [sheet]
    parts = [runs[0]]
    for run in runs[1:]:
        if len(runs) <= _MOST_SIDE_BY_SIDE and _starts_with_blocks(sheet.part(run), names):
            parts.append(run)
        else:
            parts[-1] += run
    return [sheet.part(columns) for columns in parts]


def _starts_with_blocks(part: Sheet, names: BlockNames) -> bool:
    """One letter above numbers, such as a disturbance F, is the label of a column and not a block."""
    lines = lines_of(part)
    return any(
        names.match_word(line.cells[0]) or (names.match(line.cells[0]) and not is_number(below.cells[0]))
        for line, below in zip(lines, [*lines[1:], lines[-1]], strict=True)
    )


def has_block(lines: list[Line], names: BlockNames) -> bool:
    return any(names.match(line.cells[0]) for line in lines)


def find_spans(sheet: Sheet, lines: list[Line], names: BlockNames) -> list[Span]:
    own = names.match(sheet.name)
    heads = (line.cells[0] for line in lines if not line.has_numbers)
    if own and not any(names.match(head) == own or names.match_word(head) for head in heads):
        return _whole_sheet(own, lines)

    tags = _tags(lines, names)
    spans: list[Span] = []
    for line, following in zip(lines, [*lines[1:], None], strict=False):
        name, last = names.match(line.cells[0]), spans[-1] if spans else None
        is_open = last is not None and last.expects_rows
        # A row of numbers may belong to a tag that is named like a block, such as a feed rate F.
        is_tag = is_open and line.has_numbers and (not line.follows_gap or line.cells[0] in tags)
        is_remark = len(line.cells) == 1 and (following is None or _starts_block(following, names))
        heads_numbers = not line.has_numbers and following is not None and following.has_numbers
        is_bare = last is not None and not (last.width or last.lines)
        if last and is_bare and names.match_word(line.cells[0]) and not line.has_numbers:
            # What stood alone above this block was a heading, such as "Cost" above Juu.
            spans[-1] = Span(str(name), line, line, len(line.cells) - 1)
        elif last and following and is_bare and heads_numbers and line.end == following.end:
            # The name stood on a row of its own, above a table with its own header.
            last.header, last.width = line, _count_of_numbers(following, line)
        elif name and not is_tag:
            spans.append(Span(name, line, line, len(line.cells) - 1))
        elif last and (line.has_numbers or (is_open and not line.follows_gap and not is_remark)):
            last.lines.append(line)
        elif _is_unknown_block(line, following, names, is_first=not spans):
            hint = suggestion(line.cells[0], names.names)
            raise InputError(f"{sheet.place(line.row, line.column)}: unknown block {line.cells[0]!r}. {hint}")
    return spans


def lines_of(sheet: Sheet) -> list[Line]:
    lines = []
    for row, cells in enumerate(sheet.rows):
        if cells:
            column = next(column for column, cell in enumerate(cells) if cell != "")
            lines.append(Line(row, column, cells[column:], row == 0 or not sheet.rows[row - 1]))
    return lines


def _is_unknown_block(line: Line, following: Line | None, names: BlockNames, *, is_first: bool) -> bool:
    """Whether a line that starts no block, and belongs to none, is more than a title."""
    if line.has_numbers:
        return bool(get_close_matches(folded(line.cells[0]), map(folded, names.names), cutoff=0.75))
    heads_rows = following is not None and following.has_numbers and not names.match(following.cells[0])
    return heads_rows and (len(line.cells) > 1 or not is_first)


def _tags(lines: list[Line], names: BlockNames) -> set[Cell]:
    """Names that belong to signals even if a block has them too: those of a column, or of several rows."""
    labels = {cell for line in lines if not line.has_numbers for cell in line.cells[1:]}
    rows = Counter(line.cells[0] for line in lines if line.has_numbers)
    letters = {name for name in names.others if len(name) == 1}
    return labels | {cell for cell, count in rows.items() if count > 1 or names.match(cell) in letters}


def _starts_block(line: Line, names: BlockNames) -> bool:
    return names.match(line.cells[0]) is not None and not line.has_numbers


def _count_of_numbers(row: Line, header: Line) -> int:
    """How many columns of numbers a row has, below a header that ends where it does."""
    return min(len(header.cells), len(row.cells) - (not is_number(row.cells[0])))


def _whole_sheet(name: str, lines: list[Line]) -> list[Span]:
    first = next((number for number, line in enumerate(lines) if line.has_numbers), None)
    if first is None:
        return []
    top = lines[first]
    if first and (above := lines[first - 1]).end == top.end:
        return [Span(name, top, above, _count_of_numbers(top, above), lines[first:])]
    if top.column == 1 and first + 1 < len(lines) and lines[first + 1].column == 0:
        # pandas numbers the rows and columns of a table that has no labels.
        return [Span(name, top, top, len(top.cells), lines[first + 1 :])]
    return [Span(name, top, top, 0, lines[first:])]
