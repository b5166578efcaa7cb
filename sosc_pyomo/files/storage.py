"""Bytes in and out: bounded reads, text in any common encoding, and writes that never leave half a file."""

import codecs
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sosc_pyomo.errors import InputError

PathLike = str | os.PathLike[str]
LARGEST_FILE = 256 * 2**20
# Any bytes decode as the Western code page. Other code pages then show as runs of accents, or rare signs.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[\xa4\xa6\xa8\xac\xaf\xb6\xb8]|[\xc2\xc3][\xa0-\xbf]")


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {type(path).__name__}.")
    return Path(path)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Start the message of any `InputError` with the file that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as cause:
        raise InputError(f"The file cannot be read ({cause.strerror}).") from None
    if len(data) > LARGEST_FILE:
        raise InputError(f"The file is larger than the limit of {LARGEST_FILE // 2**20} MiB.")
    if not data:
        raise InputError("The file is empty.")
    return data


def decode(data: bytes) -> str:
    """Text from UTF-8, UTF-16 or UTF-32, or failing those from the Western Windows code page."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif data[:200].count(0) > len(data[:200]) // 4:
        encodings = ["utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a\x00")
        except UnicodeDecodeError:
            continue
        if encoding == "cp1252" and (odd := _NOT_WESTERN.search(text)):
            line = text.count("\n", 0, odd.start()) + 1
            raise InputError(
                f"Line {line} is neither UTF-8 nor Western European text. Save the file as UTF-8."
            )
        return text
    raise InputError("The text encoding is not recognized. Save the file as UTF-8.")


def write_bytes(path: Path, data: bytes) -> None:
    """Write beside the file and then rename, so that a failure leaves any existing file as it was."""
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        try:
            draft.write_bytes(data)
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as cause:
        raise InputError(f"The file cannot be written ({cause.strerror or cause}).") from None
