"""The one reader. Any file is opened here, and gives either sheets of cells or named values."""

import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from sosc_pyomo.errors import InputError
from sosc_pyomo.files.block_finder import headings
from sosc_pyomo.files.block_names import BlockNames, folded
from sosc_pyomo.files.blocks import Block, read_blocks
from sosc_pyomo.files.encoding import decode
from sosc_pyomo.files.formats import delimited, json_text, matlab, metacontrol, workbook
from sosc_pyomo.files.sheets import Sheet
from sosc_pyomo.files.storage import FORMAT_VERSION, PathLike, file_type, naming, read_bytes

SHEET_TYPES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")
ALL_TYPES = (".json", *SHEET_TYPES, ".mat", ".mtc")
_log = logging.getLogger("sosc_pyomo.files")


@dataclass
class DataFile:
    """CSV files and workbooks have `sheets`. JSON, .mat and .mtc files have `entries`.

    `advice` is for the user who is told that a block is missing. `disturbances` are the columns of B that the
    user says are no inputs.
    """

    name: str
    sheets: list[Sheet] = field(default_factory=list)
    entries: Mapping[str, Any] = field(default_factory=dict)
    advice: str = ""
    disturbances: Sequence[str | int] | None = None
    _blocks: dict[str, Block] = field(default_factory=dict)

    def warn(self, message: str) -> None:
        _warn(self.name, message)

    def mentions(self, *names: str) -> bool:
        """Whether the file seems to have a block of one of these names."""
        return not self._headings.isdisjoint(map(folded, names))

    def fields(self, blocks: BlockNames, keys: Collection[str] = ()) -> dict[str, Any]:
        """The `blocks` that the file holds. Entries may also be `keys`, such as the lists of names."""
        own = (*blocks.names, *(() if self.sheets else keys), "format_version")
        names = BlockNames(own, blocks.aliases, tuple(name for name in blocks.others if name not in own))
        if self.sheets:
            self._blocks = read_blocks(self.sheets, names, partial(_warn, self.name))
            fields: dict[str, Any] = {name: block.value for name, block in self._blocks.items()}
        else:
            fields = _matched(self.entries, names)
        version = fields.pop("format_version", FORMAT_VERSION)
        if not isinstance(version, int | float):
            raise InputError("format_version must be one number.")
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"The file has format_version {version!r:.40}, "
                f"and this sosc_pyomo reads the numbers up to {FORMAT_VERSION}. A newer one may read it."
            )
        return fields

    def locate(self, message: str) -> str:
        """A plant's complaint about its data, after the cell of the block or label that it names."""
        block = next(
            (self._blocks[word] for word in re.findall(r"\w+", message) if word in self._blocks), None
        )
        if block is None or re.search(r"cell [A-Z]+\d", message):
            return message
        named = re.search(r"unknown \w+ '(.+?)'\.|negative for (.+?)[,.] |\[(.+?)[],]", message)
        label = named[named.lastindex or 0] if named else ""
        return f"{block.place(label)}: {message}"

    @cached_property
    def _headings(self) -> set[str]:
        return headings(self.sheets) | set(map(folded, self.entries))


@contextmanager
def opened(path: PathLike, encoding: str | None, types: Collection[str] = ALL_TYPES) -> Iterator[DataFile]:
    """Read a file of one of these `types`. An `InputError` inside the block gains the file and the cell."""
    with naming(path) as file:
        content = _parsed(str(path), file_type(file, types, "read"), read_bytes(file), encoding)
        try:
            yield content
        except InputError as error:
            raise InputError(content.locate(str(error))) from None


def _warn(file: str, message: str) -> None:
    _log.warning("%s: %s", file, message)


def sheets_or_text(name: str, suffix: str, data: bytes, encoding: str | None) -> list[Sheet] | str:
    """The sheets of a workbook, or the text of any other file."""
    if suffix in (".xlsx", ".xlsm"):
        return workbook.read(data, partial(_warn, name))
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"The file is a workbook or an archive, though its name ends in {suffix}. Save it as .xlsx."
        )
    return decode(data, encoding, partial(_warn, name))


def _parsed(name: str, suffix: str, data: bytes, encoding: str | None) -> DataFile:
    if suffix == ".mat":
        return DataFile(name, entries=(variables := matlab.Variables(data)), advice=variables.advice)
    if not isinstance(text := sheets_or_text(name, suffix, data, encoding), str):
        return DataFile(name, text)
    if suffix in SHEET_TYPES:
        return DataFile(name, [delimited.read(text)])
    entries = json_text.read(text)
    return DataFile(name, entries=metacontrol.plant_entries(entries) if suffix == ".mtc" else entries)


def _matched(entries: Mapping[str, Any], names: BlockNames) -> dict[str, Any]:
    """The known entries under their proper names. An exact name beats an alias, and that another spelling."""
    # In a workspace that has a matrix A, the variable d is not the matrix D.
    letters_have_case = any(len(key) == 1 and key in (*names.names, *names.aliases) for key in entries)
    spellings: dict[str, list[tuple[int, str]]] = {}
    for key in entries:
        rank = 0 if key in names.names else 1 if key in names.aliases else 2
        if (name := names.match(key)) in names.names and not (
            rank == 2 and len(key) == 1 and letters_have_case
        ):
            spellings.setdefault(str(name), []).append((rank, key))
    fields = {}
    for name, found in spellings.items():
        key, *rivals = (key for rank, key in found if rank == min(found)[0])
        if rivals:
            raise InputError(f"Both {key} and {rivals[0]} could be {name}. Keep one, or name it {name}.")
        if (value := entries[key]) is not None:
            fields[name] = value
    return fields
