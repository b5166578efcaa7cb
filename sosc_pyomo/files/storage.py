"""Bytes in and out: bounded reads, and writes that never leave half a file."""

import os
import shutil
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.files import limits

PathLike = str | os.PathLike[str]
# The newest format of a plant's file, and that of a result's.
FORMAT_VERSION, RESULT_VERSION = 2, 1


@contextmanager
def naming(path: object) -> Iterator[Path]:
    """Give the file's `Path`, and start the message of any `InputError` with it."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Expected the path of a file, not {path!r:.60}.")
    try:
        yield Path(path).expanduser() if str(path).startswith(("~/", "~\\")) else Path(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def file_type(path: Path, known: Collection[str], action: str) -> str:
    """The file's suffix, which must be one of those that can be read or written, as `action` says."""
    if (suffix := path.suffix.lower()) not in known:
        subject = f"Files of type {suffix!r}" if suffix else "A file with no suffix"
        raise InputError(f"{subject} cannot be {action}. Use one of {listing(known)}.")
    return suffix


def read_bytes(path: Path) -> bytes:
    try:
        limits.require_bytes("The file has", path.stat().st_size, limits.LARGEST_FILE)
        with path.open("rb") as file:
            data = file.read(limits.LARGEST_FILE + 1)
    except OSError as cause:
        raise InputError(f"The file cannot be read ({cause.strerror}).") from None
    # A pipe has no size until it is read.
    limits.require_bytes("The file has", len(data), limits.LARGEST_FILE)
    if not data:
        raise InputError("The file is empty.")
    return data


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
