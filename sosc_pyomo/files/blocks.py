"""Labelled blocks of numbers on a sheet: a header row that starts with the block's name, then its rows."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pandas as pd

from sosc_pyomo.errors import InputError
from sosc_pyomo.files.block_names import BlockNames
from sosc_pyomo.files.sheets import Cell, Sheet, as_cell, as_name, is_number
from sosc_pyomo.files.spans import Span, find_spans, has_block, side_by_side

_log = logging.getLogger("sosc_pyomo.files")


@dataclass(frozen=True)
class Block:
    """A block's `value`. `cells` has the row and column of its name, under "", and of each label."""

    value: pd.DataFrame | list[float] | float
    sheet: Sheet
    cells: Mapping[str, tuple[int, int]]


def read_blocks(sheets: list[Sheet], names: BlockNames) -> dict[str, Block]:
    """Every block on these sheets. A sheet that has a block's name may hold it without that name."""
    blocks: dict[str, Block] = {}
    for sheet in sheets:
        parts = side_by_side(sheet, names)
        if (
            len(sheets) > 1
            and not names.match(sheet.name)
            and not any(has_block(part, names) for part in parts)
        ):
            if any(is_number(cell) for row in sheet.rows for cell in row):
                _log.warning("Sheet %r holds no known block, and is not read.", sheet.name)
            continue
        for part in parts:
            for span in find_spans(part, names):
                if span.name in blocks:
                    where = part.place(span.start.row, span.start.column)
                    raise InputError(f"{span.name} is given a second time at {where}. Keep one.")
                blocks[span.name] = _read(part, span.without_remarks())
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


def _read(sheet: Sheet, span: Span) -> Block:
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
