"""Labelled blocks of numbers on a sheet: a header row that starts with the block's name, then its rows."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import chain

import pandas as pd

from sosc_pyomo.errors import InputError
from sosc_pyomo.files import ambiguity_checks
from sosc_pyomo.files.block_finder import Line, Span, find_spans, has_block, side_by_side
from sosc_pyomo.files.block_names import BlockNames
from sosc_pyomo.files.sheets import Cell, Sheet, as_cell, as_name, is_number
from sosc_pyomo.files.tag_lists import Found, take_lists

# The row and the column of each label.
Labels = dict[str, tuple[int, int]]


@dataclass(frozen=True)
class Block:
    """A block's `value`, and where it stands."""

    value: pd.DataFrame | list[float] | float
    sheet: Sheet
    span: Span
    index: Labels = field(default_factory=dict)
    columns: Labels = field(default_factory=dict)

    def place(self, label: str = "") -> str:
        """The cell of a label, or else of the block's name."""
        start = self.span.start
        return self.sheet.place(
            *(self.index.get(label) or self.columns.get(label, (start.row, start.column)))
        )

    @property
    def lacks_labels(self) -> bool:
        if not isinstance(self.value, pd.DataFrame):
            return isinstance(self.value, list)
        height, width = self.value.shape
        return (height > 1 and not self.index) or (width > 1 and not self.columns)


def read_blocks(sheets: list[Sheet], names: BlockNames, warn: Callable[[str], None]) -> dict[str, Block]:
    """Every block on these sheets. A sheet that has a block's name may hold it without that name."""
    counts = cache(lambda: Counter(chain.from_iterable(row for sheet in sheets for row in sheet.rows)))

    def recurs(cell: Cell) -> bool:
        return counts()[cell] > 1

    blocks: dict[str, Block] = {}
    for sheet in sheets:
        found = _spans(sheet, names, recurs, warn, may_be_notes=len(sheets) > 1)
        if not found and len(sheets) > 1 and any(is_number(cell) for row in sheet.rows for cell in row):
            warn(f"Sheet {sheet.name!r} holds no known block, and is not read.")
        for part, span in found:
            if span.name in blocks:
                where = part.place(span.start.row, span.start.column)
                raise InputError(f"{span.name} is given a second time at {where}. Keep one.")
            ambiguity_checks.check_rows(part, span, names, recurs, warn)
            blocks[span.name] = _read(part, span.without_remarks())
    if unlabelled := [block for block in blocks.values() if block.lacks_labels]:
        sides = [(block.sheet, side) for block in blocks.values() for side in (block.index, block.columns)]
        tags = {label for _, side in sides for label in side}
        read = {sheet.place(*cell) for sheet, side in sides for cell in side.values()}
        read |= {block.place() for block in blocks.values()}
        for block in unlabelled:
            ambiguity_checks.require_no_unread_tags(block.sheet, block.span, tags, read)
    return {name: block for name, block in blocks.items() if name in names.names}


def _spans(
    sheet: Sheet,
    names: BlockNames,
    recurs: Callable[[Cell], bool],
    warn: Callable[[str], None],
    *,
    may_be_notes: bool,
) -> Found:
    listed: Found = []
    others: list[tuple[Sheet, list[Line]]] = []
    for part in side_by_side(sheet, names):
        found, lines = take_lists(part, names, recurs, warn)
        listed += found
        others.append((part, lines))
    if (
        may_be_notes
        and not names.match(sheet.name)
        and not any(has_block(lines, names) for _, lines in others)
    ):
        return listed
    return listed + [(part, span) for part, lines in others for span in find_spans(part, lines, names)]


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


def _read(sheet: Sheet, span: Span) -> Block:
    first_label = span.header.end - span.width
    if not span.lines:
        if span.expects_rows:
            raise InputError(
                f"{span.name} at {sheet.place(span.start.row, span.start.column)} has no numbers."
            )
        values = [sheet.number(span.header.row, first_label + k) for k in range(span.width)]
        return Block(values[0] if len(values) == 1 else values, sheet, span)

    top = span.lines[0]
    has_labels = not is_number(top.cells[0]) or len(top.cells) == span.width + 1 > 1
    first = top.column + has_labels
    width = span.width or len(top.cells) - has_labels
    rows = []
    is_diagonal = has_labels and all(_is_on_diagonal(line, span) for line in span.lines)
    for line in span.lines:
        if line.column != top.column or len(line.cells) > width + has_labels:
            raise InputError(
                f"{sheet.place(line.row, line.column)}: this row does not fit {span.name}, whose rows have "
                f"{'a name and ' if has_labels else ''}{width} number(s). A decimal comma needs ';' between "
                "cells."
            )
        if is_diagonal:
            own = len(line.cells) - 2
            rows.append([sheet.number(line.row, first + k) if k == own else 0.0 for k in range(width)])
        else:
            rows.append([sheet.number(line.row, first + k) for k in range(width)])
    if not has_labels and not span.width and len(rows) == width == 1:
        return Block(rows[0][0], sheet, span)
    columns = _labels(sheet, span.name, [(span.header.row, first_label + k) for k in range(span.width)])
    index = _labels(sheet, span.name, [(line.row, line.column) for line in span.lines if has_labels])
    table = pd.DataFrame(rows, _unless_counted(sheet, index), _unless_counted(sheet, columns))
    return Block(table, sheet, span, index, columns)


def _is_on_diagonal(line: Line, span: Span) -> bool:
    """Whether the row's one filled cell is in the column that has its label."""
    own = len(line.cells) - 2
    return (
        0 <= own < span.width == len(span.lines)
        and span.header.cells[own - span.width] == line.cells[0]
        and line.cells.count("") == own
    )


def _labels(sheet: Sheet, block: str, cells: list[tuple[int, int]]) -> Labels:
    labels: Labels = {}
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


def _unless_counted(sheet: Sheet, labels: Labels) -> list[str] | None:
    """The labels, or None where there are none, or only the numbers 0, 1, 2, ... that pandas writes."""
    is_counted = all(
        label == str(k) and is_number(sheet.rows[row][column])
        for k, (label, (row, column)) in enumerate(labels.items())
    )
    return None if is_counted else list(labels)
