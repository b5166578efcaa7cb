"""Lists that give several blocks for one set of tags, such as the columns tag, Wn and cost."""

from collections.abc import Callable
from dataclasses import replace
from itertools import takewhile

from sosc_pyomo.files.block_finder import Line, Span, lines_of
from sosc_pyomo.files.block_names import BlockNames
from sosc_pyomo.files.sheets import Cell, Sheet, is_number

Found = list[tuple[Sheet, Span]]


def take_lists(
    sheet: Sheet, names: BlockNames, recurs: Callable[[Cell], bool], warn: Callable[[str], None]
) -> tuple[Found, list[Line]]:
    """The blocks that lists hold, and the sheet's other lines. A tag `recurs` elsewhere in the file."""
    lines, taken = lines_of(sheet), set[int]()
    if names.match(sheet.name):
        return [], lines
    found: Found = []
    for place, header in enumerate(lines):
        if (
            header.has_numbers
            or len(header.cells) < 2
            or "" in header.cells
            or _heads_a_block(lines, place, names)
        ):
            continue
        below = (lines[k] for k in range(place + 1, len(lines)))
        if columns := [k for k, cell in enumerate(header.cells) if names.match_word(cell)]:
            rows = list(takewhile(lambda line: _is_row_of_tag(line, recurs), below))
            is_list = all(
                line.column < header.column + columns[0] and line.end_of_numbers <= header.end
                for line in rows
            )
            rows = rows if is_list else []
            found += [_column(sheet, header, rows, k, names) for k in columns if rows]
            for k, cell in enumerate(header.cells if rows else ()):
                if k not in columns and (meant := names.nearly(cell)):
                    warn(
                        f"The column {cell!r} at {sheet.place(header.row, header.column + k)} is not read. "
                        f"Did you mean {meant!r}?"
                    )
        elif len(header.cells) > 2 - bool(header.column) and all(map(recurs, header.cells[1:])):
            rows = list(takewhile(lambda line: line.has_numbers and names.match_word(line.cells[0]), below))
            rows = [line for line in rows if line.end == header.end]
            found += [(sheet, _row(header, line, names)) for line in rows]
        else:
            continue
        taken.update(line.row for line in ([header, *rows] if rows else []))
    rest = (line for line in lines if line.row not in taken)
    return found, [replace(line, follows_gap=True) if line.row - 1 in taken else line for line in rest]


def _heads_a_block(lines: list[Line], place: int, names: BlockNames) -> bool:
    """Whether the line starts with a block's name, or stands below one that is alone in its row."""
    line, above = lines[place], lines[place - 1].cells if place else []
    has_corner = all(below.column >= line.column for below in lines[place + 1 : place + 2])
    return bool((has_corner and names.match(line.cells[0])) or (len(above) == 1 and names.match(above[0])))


def _is_row_of_tag(line: Line, recurs: Callable[[Cell], bool]) -> bool:
    return line.has_numbers and (
        not line.follows_gap or (recurs(line.cells[0]) and not is_number(line.cells[0]))
    )


def _column(sheet: Sheet, header: Line, rows: list[Line], k: int, names: BlockNames) -> tuple[Sheet, Span]:
    part = sheet.part([rows[0].column, header.column + k])
    top, *lines = (Line(line.row, 0, part.rows[line.row] or [""], False) for line in (header, *rows))
    start = replace(top, column=1, cells=top.cells[1:])
    return part, Span(str(names.match(header.cells[k])), start, top, 1, lines)


def _row(header: Line, line: Line, names: BlockNames) -> Span:
    return Span(str(names.match(line.cells[0])), line, header, len(line.cells) - 1, [line])
