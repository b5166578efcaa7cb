"""MATLAB's .mat files of versions 5 to 7: real matrices, lists of names, and the fields of a struct.

scipy.io.loadmat is not used, because one damaged byte can crash the interpreter in it, and it unpacks every
variable of a workspace whatever its size. Here a variable is unpacked only when it is asked for.
"""

import math
import struct
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.files import limits

_SAVE_AGAIN = "In MATLAB or Octave, load it and run: save('plant.mat', '-v7')"
# The codes of the format's data elements, and of its classes of arrays.
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_ARRAY, _COMPRESSED, _UTF8, _UTF16, _UTF32 = 14, 15, 16, 17, 18
_CELL, _STRUCT, _CHAR, _SPARSE, _NUMERIC, _OPAQUE = 1, 2, 4, 5, range(6, 16), 17
_OBJECT, _COMPLEX_FLAG = 3, 0x800
_SAVE_MATRICES = (
    "{0} is a MATLAB object, which only MATLAB can read. If it is an ss or a tf model, run "
    "[A, B, C, D, Ts] = ssdata({0}); save('plant.mat', 'A', 'B', 'C', 'D', 'Ts'), and add its InputDelay and "
    "OutputDelay if it has any."
)
_HEAD = 1024
_MOST_VARIABLES = 100_000


@dataclass(frozen=True)
class _Element:
    type: int
    data: memoryview
    order: str

    def numbers(self) -> Any:
        return np.frombuffer(self.data, self.order + _NUMBER_TYPES[self.type])

    def children(self) -> Iterator["_Element"]:
        position = 0
        while position < len(self.data):
            code, size = struct.unpack_from(f"{self.order}II", self.data, position)
            # An element of up to four bytes keeps its size in the upper half of its code.
            code, size, start = (
                (code & 0xFFFF, code >> 16, position + 4) if code >> 16 else (code, size, position + 8)
            )
            yield _Element(code, self.data[start : start + size], self.order)
            position = start + size if code == _COMPRESSED else start + size + -(start + size - position) % 8

    def unpacked(self, length: int | None = None) -> "_Element":
        """The array in a compressed element, or its first bytes. Any other element is itself."""
        if self.type != _COMPRESSED:
            return self
        stream = zlib.decompressobj()
        code, size = struct.unpack(f"{self.order}II", stream.decompress(self.data, 8))
        if length is None:
            limits.require_bytes("It unpacks to", size, limits.LARGEST_VARIABLE)
        data = stream.decompress(stream.unconsumed_tail, length or size + 8)
        if length is None and not stream.eof:
            raise ValueError("it is cut short")
        return _Element(code, memoryview(data), self.order)


class _Array:
    """The header of an array, and the elements that are the `rest` of it."""

    def __init__(self, element: _Element) -> None:
        if element.type != _ARRAY:
            raise ValueError("an array is expected")
        self.rest = element.children()
        self.flags = int(self.take().numbers()[0])
        self.kind = self.flags & 0xFF
        self.shape = () if self.kind == _OPAQUE else tuple(map(int, self.take().numbers()[:32]))
        self.name = bytes(self.take().data).decode("utf-8", "replace")
        self.size = math.prod(self.shape)
        if min(self.shape, default=0) < 0:
            raise ValueError("a dimension is negative")

    def take(self) -> _Element:
        if (element := next(self.rest, None)) is None:
            raise ValueError("the array is cut short")
        return element


class Variables(Mapping[str, Any]):
    """The variables of a file. The fields of its struct count too, if it holds that and nothing else."""

    def __init__(self, data: bytes) -> None:
        if data.startswith(b"MATLAB 7.3") or b"\x89HDF" in data[:520]:
            raise InputError(f"This is a version 7.3 .mat file, which cannot be read. {_SAVE_AGAIN}")
        if data[124:128] not in (b"\x00\x01IM", b"\x01\x00MI"):
            raise InputError(f"This is not a .mat file of versions 5 to 7. {_SAVE_AGAIN}")
        self._unpack: dict[str, Callable[[], _Element]] = {}
        with _reading("The file"):
            body = _Element(_ARRAY, memoryview(data)[128:], "<" if data[126:128] == b"IM" else ">")
            heads = []
            for element in body.children():
                if (head := _Array(element.unpacked(_HEAD))).name:
                    heads.append(head)
                self._unpack[head.name] = element.unpacked
                if len(heads) > _MOST_VARIABLES:
                    raise InputError(f"It has more than the limit of {_MOST_VARIABLES:,} variables.")
            structs = [head.name for head in heads if (head.kind, head.size) == (_STRUCT, 1)]
            self.advice = ""
            if objects := [head.name for head in heads if head.kind in (_OBJECT, _OPAQUE)]:
                self.advice = _SAVE_MATRICES.format(
                    min(objects, key=lambda name: not name.startswith(("sys", "G")))
                )
            elif structs and len(heads) == 1:
                self._unpack = _fields(_Array(self._unpack[structs[0]]()))
            elif structs:
                self.advice = (
                    f"If the plant is in a struct ({listing(structs, 5)}), save that alone: "
                    f"save('plant.mat', '{structs[0]}')."
                )

    def __getitem__(self, name: str) -> Any:
        unpack = self._unpack[name]
        with _reading(f"The variable {name}"):
            return _value(unpack())

    def __contains__(self, name: object) -> bool:
        return name in self._unpack

    def without(self, names: Collection[str]) -> "Variables":
        rest = copy(self)
        rest._unpack = {name: unpack for name, unpack in self._unpack.items() if name not in names}
        return rest

    def __iter__(self) -> Iterator[str]:
        return iter(self._unpack)

    def __len__(self) -> int:
        return len(self._unpack)


@contextmanager
def _reading(subject: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject} cannot be read. {error}") from None
    except (ValueError, LookupError, TypeError, OverflowError, struct.error, zlib.error):
        raise InputError(f"{subject} is damaged. Save it again from MATLAB.") from None


def _fields(array: _Array) -> dict[str, Callable[[], _Element]]:
    width, packed = int(array.take().numbers()[0]), bytes(array.take().data)
    starts = islice(range(0, len(packed), width), _MOST_VARIABLES)
    names = [packed[start : start + width].split(b"\0")[0].decode("utf-8", "replace") for start in starts]
    return {name: partial(_Element.unpacked, field) for name, field in zip(names, array.rest, strict=True)}


def _value(element: _Element) -> Any:
    """A number, a matrix or a list of names. MATLAB's [] is None."""
    if not element.data or not (array := _Array(element)).size:
        return None
    limits.require_bytes("It unpacks to", 8 * array.size, limits.LARGEST_VARIABLE)
    if array.kind == _CHAR:
        return _text_rows(array)
    if array.kind == _CELL:
        limits.require_length("It", "measurements", array.size)
        cells = [_Array(array.take()) for _ in range(array.size)]
        if any(cell.kind != _CHAR for cell in cells):
            raise InputError(
                "It is a cell array that holds more than names. For numbers, save cell2mat of it."
            )
        return ["".join(_text_rows(cell)) for cell in cells]
    if array.flags & _COMPLEX_FLAG:
        raise InputError("It has complex entries, where real numbers are needed.")
    if array.kind in _NUMERIC:
        values = array.take().numbers().reshape(array.shape, order="F")
    elif array.kind == _SPARSE:
        rows, starts, entries = (array.take().numbers() for _ in range(3))
        if (
            len(starts) != array.shape[1] + 1
            or not 0 == starts[0] <= starts[-1] <= len(entries)
            or (rows < 0).any()
        ):
            raise ValueError("the indices do not fit")
        values = np.zeros(array.shape)
        columns = np.repeat(np.arange(array.shape[1]), np.diff(starts.astype(np.int64)))
        values[rows[: len(columns)], columns] = entries[: len(columns)]
    else:
        raise InputError(
            "It is a struct or an object, such as a table or a string. Save plain matrices, and names as "
            "cellstr(names)."
        )
    return values.item() if values.size == 1 else values


def _text_rows(array: _Array) -> list[str]:
    if not array.size:
        return []
    element = array.take()
    if element.type in (_UTF8, _UTF16, _UTF32):
        ending = "" if element.type == _UTF8 else "-le" if element.order == "<" else "-be"
        text = bytes(element.data).decode(
            {_UTF8: "utf-8", _UTF16: "utf-16", _UTF32: "utf-32"}[element.type] + ending
        )
    else:
        text = element.numbers().astype("<u2").tobytes().decode("utf-16-le")
    count = array.shape[0]
    limits.require_length("It", "measurements", count)
    if count > 1 and len(text) != array.size:
        raise ValueError("the text does not fill its rows")
    return [text[row::count].strip() for row in range(count)]
