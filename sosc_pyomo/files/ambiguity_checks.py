"""Signs that a sheet means something else than its blocks were read as."""

from collections.abc import Callable, Collection, Iterator

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.files.block_finder import Span
from sosc_pyomo.files.block_names import BlockNames
from sosc_pyomo.files.sheets import Cell, Sheet, as_name, is_number


def check_rows(
    sheet: Sheet, span: Span, names: BlockNames, recurs: Callable[[Cell], bool], warn: Callable[[str], None]
) -> None:
    """A name that no other block has may be no tag, but a note or another block."""
    if not span.lines or span.lines[0].follows_gap:
        return
    if (
        len(span.lines) > 1
        and names.match_word((last := span.lines[-1]).cells[0])
        and not recurs(last.cells[0])
    ):
        warn(
            f"{sheet.place(last.row, last.column)}: {last.cells[0]!r} is read as a row of {span.name}. "
            "If it is a block, put an empty row above it."
        )
    for line, following in zip(span.lines, [*span.lines[1:], None], strict=True):
        if line.follows_gap and not is_number(line.cells[0]) and not recurs(line.cells[0]):
            doubt = f"{sheet.place(line.row, line.column)}: {line.cells[0]!r} follows an empty row, and"
            if following is None or following.follows_gap:
                raise InputError(
                    f"{doubt} is neither a block nor a tag of another block. If it belongs to {span.name}, "
                    "remove the empty row; if it is a note, remove it."
                )
            warn(f"{doubt} is read as a row of {span.name}. If it is a note, remove it.")


def require_no_unread_tags(sheet: Sheet, span: Span, tags: Collection[str], read: Collection[str]) -> None:
    """A block with no labels is taken by position, which is wrong if its tags stand somewhere beside it."""
    whole = sheet.whole
    unread = {
        as_name(cell): whole.place(row, column)
        for row in _rows_around(whole, span)
        for column, cell in enumerate(whole.rows[row])
        if not is_number(cell) and as_name(cell) in tags and whole.place(row, column) not in read
    }
    if len(unread) > 1:
        raise InputError(
            f"{next(iter(unread.values()))}: {listing(unread, 4)} stand beside {span.name}, but not where "
            "its labels are read. Put those of the rows directly to the left of the numbers, and those of "
            "the columns after the block's name."
        )


def _rows_around(sheet: Sheet, span: Span) -> Iterator[int]:
    """The block's rows, and the nearest filled row on either side."""
    first, last = min(span.start.row, span.header.row), (span.lines or [span.header])[-1].row
    yield from range(first, last + 1)
    for side in (range(first - 1, -1, -1), range(last + 1, len(sheet.rows))):
        if (row := next((row for row in side if sheet.rows[row]), None)) is not None:
            yield row
