"""Labelled blocks of numbers on a sheet: a header row that starts with the block's name, then its rows."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby

import pandas as pd

from sosc_pyomo.errors import InputError, suggestion
from sosc_pyomo.files.sheets import Cell, Sheet, as_cell, as_name, is_number

_log = logging.getLogger("sosc_pyomo.files")


@dataclass(frozen=True)
class BlockNames:
    """The blocks of a kind of file. `aliases` maps other names, such as MATLAB users', to those.

    `others` belong to another model that the same file may hold, and are passed over.
    """

    names: tuple[str, ...]
    aliases: Mapping[str, str] = field(default_factory=dict)
    others: tuple[str, ...] = ()

    def match(self, text: object) -> str | None:
        """The block that `text` names, in any letter case and spacing."""
        return self._known.get(folded(text))

    @cached_property
    def _known(self) -> dict[str, str]:
        proper = (*self.others, *self.names)
        return {
            folded(alias): name for alias, name in [*self.aliases.items(), *zip(proper, proper, strict=True)]
        }


@dataclass(frozen=True)
class Block:
    """A block's `value`. `cells` has the row and column of its name, under "", and of each label."""

    value: pd.DataFrame | list[float] | float
    sheet: Sheet
    cells: Mapping[str, tuple[int, int]]


@dataclass(frozen=True)
class _Line:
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


@dataclass
class _Span:
    """A block's lines. The labels of its columns are the last `width` cells of its `header`."""

    name: str
    start: _Line
    header: _Line
    width: int
    lines: list[_Line] = field(default_factory=list)

    @property
    def labels(self) -> list[Cell]:
        return self.header.cells[len(self.header.cells) - self.width :]

    @property
    def expects_rows(self) -> bool:
        return bool(self.lines) or not any(map(is_number, self.labels))


def folded(text: object) -> str:
    """A block's name as it is compared: "W_d:" and " wd" are both Wd."""
    return "".join(str(text).split()).replace("_", "").rstrip(":=").casefold()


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


def read_blocks(sheets: list[Sheet], names: BlockNames) -> dict[str, Block]:
    """Every block on these sheets. A sheet that has a block's name may hold it without that name."""
    blocks: dict[str, Block] = {}
    for sheet in sheets:
        parts = _side_by_side(sheet, names)
        if (
            len(sheets) > 1
            and not names.match(sheet.name)
            and not any(_has_block(part, names) for part in parts)
        ):
            if any(is_number(cell) for row in sheet.rows for cell in row):
                _log.warning("Sheet %r holds no known block, and is not read.", sheet.name)
            continue
        for part in parts:
            for span in _spans(part, names):
                if span.name in blocks:
                    where = part.place(span.start.row, span.start.column)
                    raise InputError(f"{span.name} is given a second time at {where}. Keep one.")
                blocks[span.name] = _read(part, span)
    return {name: block for name, block in blocks.items() if name in names.names}


def block_rows(blocks: Mapping[str, pd.DataFrame | float]) -> Iterator[list[Cell]]:
    """The rows of a sheet that holds these blocks."""
    for name, block in blocks.items():
        if isinstance(block, pd.DataFrame):
            yield [name, *(as_cell(str(label)) for label in block.columns)]
            for label, values in zip(block.index, block.to_numpy().tolist(), strict=True):
                yield [as_cell(str(label)), *values]
        else:
            yield [name, block]
        yield []


def _side_by_side(sheet: Sheet, names: BlockNames) -> list[Sheet]:
    """The sheet, cut at each empty column that has blocks to its right. Other empty columns are closed up."""
    filled = sorted({k for row in sheet.rows for k, cell in enumerate(row) if cell != ""})
    runs = [[k for _, k in run] for _, run in groupby(enumerate(filled), lambda pair: pair[1] - pair[0])]
    if len(runs) < 2:
        return [sheet]
    parts: list[list[int]] = []
    for run in runs:
        if (
            not parts
            or any(
                len(row) > run[0] and len(str(row[run[0]])) > 1 and names.match(row[run[0]])
                for row in sheet.rows
            )
            or _has_block(sheet.part(run), names, labelled=True)
        ):
            parts.append(run)
        else:
            parts[-1] += run
    return [sheet.part(columns) for columns in parts]


def _has_block(sheet: Sheet, names: BlockNames, *, labelled: bool = False) -> bool:
    lines = _lines(sheet)
    return any(
        names.match(line.cells[0]) and not (labelled and is_number(below.cells[0]))
        for line, below in zip(lines, [*lines[1:], *lines[-1:]], strict=True)
    )


def _lines(sheet: Sheet) -> list[_Line]:
    lines = []
    for row, cells in enumerate(sheet.rows):
        if cells:
            column = next(column for column, cell in enumerate(cells) if cell != "")
            lines.append(_Line(row, column, cells[column:], row == 0 or not sheet.rows[row - 1]))
    return lines


def _spans(sheet: Sheet, names: BlockNames) -> list[_Span]:
    lines = _lines(sheet)
    own = names.match(sheet.name)
    if own and not any(names.match(line.cells[0]) == own and not line.has_numbers for line in lines):
        return _whole_sheet(own, lines)

    tags = _tags(lines, names)
    spans: list[_Span] = []
    for line, following in zip(lines, [*lines[1:], None], strict=False):
        name, last = names.match(line.cells[0]), spans[-1] if spans else None
        is_open = last is not None and last.expects_rows
        # A row of numbers may belong to a tag that is named like a block, such as a feed rate F.
        is_tag = is_open and line.has_numbers and (not line.follows_gap or line.cells[0] in tags)
        is_remark = len(line.cells) == 1 and (following is None or _starts_block(following, names))
        heads_numbers = not line.has_numbers and following is not None and following.has_numbers
        if (
            last
            and following
            and heads_numbers
            and not (last.width or last.lines)
            and line.end == following.end
        ):
            # The name stood on a row of its own, above a table with its own header.
            last.header, last.width = line, _count_of_numbers(following, line)
        elif name and not is_tag:
            spans.append(_Span(name, line, line, len(line.cells) - 1))
        elif last and (line.has_numbers or (is_open and not line.follows_gap and not is_remark)):
            last.lines.append(line)
        elif (
            following
            and heads_numbers
            and (spans or len(line.cells) > 1)
            and not names.match(following.cells[0])
        ):
            hint = suggestion(line.cells[0], names.names)
            raise InputError(f"{sheet.place(line.row, line.column)}: unknown block {line.cells[0]!r}. {hint}")
    return spans


def _tags(lines: list[_Line], names: BlockNames) -> set[Cell]:
    """Names that belong to signals even if a block has them too: those of a column, or of several rows."""
    labels = {cell for line in lines if not line.has_numbers for cell in line.cells[1:]}
    rows = Counter(line.cells[0] for line in lines if line.has_numbers)
    letters = {name for name in names.others if len(name) == 1}
    return labels | {cell for cell, count in rows.items() if count > 1 or names.match(cell) in letters}


def _starts_block(line: _Line, names: BlockNames) -> bool:
    return names.match(line.cells[0]) is not None and not line.has_numbers


def _count_of_numbers(row: _Line, header: _Line) -> int:
    """How many columns of numbers a row has, below a header that ends where it does."""
    return min(len(header.cells), len(row.cells) - (not is_number(row.cells[0])))


def _whole_sheet(name: str, lines: list[_Line]) -> list[_Span]:
    first = next((number for number, line in enumerate(lines) if line.has_numbers), None)
    if first is None:
        return []
    top = lines[first]
    if first and (above := lines[first - 1]).end == top.end:
        return [_Span(name, top, above, _count_of_numbers(top, above), lines[first:])]
    if top.column == 1 and first + 1 < len(lines) and lines[first + 1].column == 0:
        # pandas numbers the rows and columns of a table that has no labels.
        return [_Span(name, top, top, len(top.cells), lines[first + 1 :])]
    return [_Span(name, top, top, 0, lines[first:])]


def _read(sheet: Sheet, span: _Span) -> Block:
    cells = {"": (span.start.row, span.start.column)}
    first_label = span.header.end - span.width
    if not span.lines:
        if span.expects_rows:
            raise InputError(f"{span.name} at {sheet.place(*cells[''])} has no numbers.")
        values = [sheet.number(span.header.row, first_label + k) for k in range(span.width)]
        return Block(values[0] if len(values) == 1 else values, sheet, cells)

    top = span.lines[0]
    has_labels = not is_number(top.cells[0]) or len(top.cells) == span.width + 1 > 1
    first = top.column + has_labels
    width = span.width or len(top.cells) - has_labels
    rows = []
    for line in span.lines:
        if line.column != top.column or len(line.cells) > width + has_labels:
            raise InputError(
                f"{sheet.place(line.row, line.column)}: this row does not fit {span.name}, whose rows have "
                f"{'a name and ' * has_labels}{width} number(s). A decimal comma needs ';' between cells."
            )
        rows.append([sheet.number(line.row, first + k) for k in range(width)])
    if not has_labels and not span.width and len(rows) == width == 1:
        return Block(rows[0][0], sheet, cells)
    columns = _labels(sheet, span.name, [(span.header.row, first_label + k) for k in range(span.width)])
    index = _labels(sheet, span.name, [(line.row, line.column) for line in span.lines if has_labels])
    table = pd.DataFrame(rows, _unless_counted(sheet, index), _unless_counted(sheet, columns))
    return Block(table, sheet, cells | columns | index)


def _labels(sheet: Sheet, block: str, cells: list[tuple[int, int]]) -> dict[str, tuple[int, int]]:
    labels: dict[str, tuple[int, int]] = {}
    for row, column in cells:
        if not (label := as_name(sheet.rows[row][column])):
            raise InputError(f"{sheet.place(row, column)} is empty, where a name in {block} is needed.")
        if label in labels:
            raise InputError(
                f"{sheet.place(row, column)}: {label!r} is repeated in {block}, "
                f"after {sheet.place(*labels[label])}."
            )
        labels[label] = row, column
    return labels


def _unless_counted(sheet: Sheet, labels: dict[str, tuple[int, int]]) -> list[str] | None:
    """The labels, or None where there are none, or only the numbers 0, 1, 2, ... that pandas writes."""
    is_counted = all(
        label == str(k) and is_number(sheet.rows[row][column])
        for k, (label, (row, column)) in enumerate(labels.items())
    )
    return None if is_counted else list(labels)
