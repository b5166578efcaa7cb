"""Labelled blocks of numbers on a sheet: a header row that starts with the block's name, then its rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from sosc_pyomo.errors import InputError, suggestion
from sosc_pyomo.files.sheets import Cell, Sheet, as_text, is_number

Block = pd.DataFrame | list[float] | float


@dataclass(frozen=True)
class BlockNames:
    """The blocks of a kind of file. `aliases` maps other names, such as MATLAB users', to those."""

    names: tuple[str, ...]
    aliases: Mapping[str, str] = field(default_factory=dict)

    def match(self, text: object) -> str | None:
        """The block that `text` names, in any letter case and spacing."""
        return self._known.get("".join(str(text).split()).casefold())

    @cached_property
    def _known(self) -> dict[str, str]:
        pairs = [*self.aliases.items(), *zip(self.names, self.names, strict=True)]
        return {alias.casefold(): name for alias, name in pairs}


@dataclass(frozen=True)
class _Line:
    """A row that is not empty, from its first filled cell on."""

    row: int
    column: int
    cells: list[Cell]
    follows_gap: bool

    @property
    def has_numbers(self) -> bool:
        return any(map(is_number, self.cells))


@dataclass
class _Span:
    name: str
    start: _Line
    header: list[Cell]
    lines: list[_Line] = field(default_factory=list)

    @property
    def expects_rows(self) -> bool:
        return bool(self.lines) or not any(map(is_number, self.header))


def read_blocks(sheets: list[Sheet], names: BlockNames) -> dict[str, Block]:
    """Every block on these sheets. A sheet that has a block's name may hold it without that name."""
    blocks: dict[str, Block] = {}
    for sheet in sheets:
        for span in _spans(sheet, names):
            if span.name in blocks:
                where = sheet.place(span.start.row, span.start.column)
                raise InputError(f"{span.name} is given a second time at {where}. Keep one.")
            blocks[span.name] = _read(sheet, span)
    return blocks


def block_rows(blocks: Mapping[str, pd.DataFrame | float]) -> Iterator[list[Cell]]:
    """The rows of a sheet that holds these blocks."""
    for name, block in blocks.items():
        if isinstance(block, pd.DataFrame):
            yield [name, *(as_text(str(label)) for label in block.columns)]
            for label, values in zip(block.index, block.to_numpy().tolist(), strict=True):
                yield [as_text(str(label)), *values]
        else:
            yield [name, block]
        yield []


def _spans(sheet: Sheet, names: BlockNames) -> list[_Span]:
    lines = []
    for row, cells in enumerate(sheet.rows):
        if cells:
            column = next(column for column, cell in enumerate(cells) if cell != "")
            lines.append(_Line(row, column, cells[column:], row == 0 or not sheet.rows[row - 1]))
    own = names.match(sheet.name)
    if own and not any(names.match(line.cells[0]) == own and not line.has_numbers for line in lines):
        return _whole_sheet(own, lines)

    column_labels = {cell for line in lines if not line.has_numbers for cell in line.cells[1:]}
    spans: list[_Span] = []
    for line, following in zip(lines, [*lines[1:], None], strict=False):
        name = names.match(line.cells[0])
        is_open = bool(spans) and spans[-1].expects_rows
        # A row of numbers may belong to a tag that is named like a block, such as a feed rate F.
        is_tag = is_open and line.has_numbers and (not line.follows_gap or line.cells[0] in column_labels)
        if name and not is_tag:
            spans.append(_Span(name, line, line.cells[1:]))
        elif spans and (line.has_numbers or (is_open and not line.follows_gap)):
            spans[-1].lines.append(line)
        elif (
            (spans or len(line.cells) > 1)
            and not line.has_numbers
            and following is not None
            and following.has_numbers
            and not names.match(following.cells[0])
        ):
            hint = suggestion(line.cells[0], names.names)
            raise InputError(f"{sheet.place(line.row, line.column)}: unknown block {line.cells[0]!r}. {hint}")
    return spans


def _whole_sheet(name: str, lines: list[_Line]) -> list[_Span]:
    first = next((number for number, line in enumerate(lines) if line.has_numbers), None)
    if first is None:
        return []
    top = lines[first]
    width = len(top.cells) - (not is_number(top.cells[0]))
    above = lines[first - 1] if first else None
    is_header = above is not None and above.column + len(above.cells) == top.column + len(top.cells)
    return [_Span(name, top, above.cells[-width:] if above and is_header else [], lines[first:])]


def _read(sheet: Sheet, span: _Span) -> Block:
    if not span.lines:
        if span.expects_rows:
            raise InputError(
                f"{span.name} at {sheet.place(span.start.row, span.start.column)} has no numbers."
            )
        values = [sheet.number(span.start.row, span.start.column + 1 + k) for k in range(len(span.header))]
        return values[0] if len(values) == 1 else values

    top = span.lines[0]
    has_labels = not is_number(top.cells[0]) or len(top.cells) == len(span.header) + 1 > 1
    first = top.column + has_labels
    width = len(span.header) or len(top.cells) - has_labels
    labels, rows = [], []
    for line in span.lines:
        if line.column != top.column or len(line.cells) > width + has_labels:
            raise InputError(
                f"{sheet.place(line.row, line.column)}: this row does not fit {span.name}, whose rows have "
                f"{'a name and ' * has_labels}{width} number(s). A decimal comma needs ';' between cells."
            )
        labels.append(sheet.label(line.cells[0]))
        rows.append([sheet.number(line.row, first + k) for k in range(width)])
    if not has_labels and not span.header and len(rows) == width == 1:
        return rows[0][0]
    columns = [sheet.label(cell) for cell in span.header]
    return pd.DataFrame(rows, index=labels if has_labels else None, columns=columns or None)
