"""Named matrices, from and to a file of any supported format. Every kind of plant file is built on this."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.files import sheets
from sosc_pyomo.files.blocks import BlockNames, block_rows, read_blocks
from sosc_pyomo.files.storage import decode, read_bytes, write_bytes

FORMAT_VERSION = 1
READABLE = (".json", ".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".mat")
WRITABLE = (".json", ".csv", ".xlsx")


def read_fields(path: Path, matrices: BlockNames, name_lists: tuple[str, ...] = ()) -> dict[str, Any]:
    """The `matrices` that a file holds. JSON and .mat files may hold `name_lists`; sheets have labels."""
    suffix = path.suffix.lower()
    if suffix not in READABLE:
        raise InputError(f"Files of type {suffix!r} cannot be read. Use one of {listing(READABLE)}.")
    if suffix in (".json", ".mat"):
        data = read_bytes(path)
        entries = _json_entries(data) if suffix == ".json" else _matlab_entries(data)
        fields = _matched(
            entries, BlockNames((*matrices.names, *name_lists, "format_version"), matrices.aliases)
        )
    else:
        fields = dict(
            read_blocks(read_sheets(path), BlockNames((*matrices.names, "format_version"), matrices.aliases))
        )
    version = fields.pop("format_version", FORMAT_VERSION)
    if not isinstance(version, int | float) or version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"The file has format_version {version!r}, "
            f"and this sosc_pyomo reads the numbers up to {FORMAT_VERSION}. A newer one may read it."
        )
    return fields


def read_sheets(path: Path) -> list[sheets.Sheet]:
    """The sheets of a workbook or a CSV file. Files of other types have none."""
    suffix = path.suffix.lower()
    if suffix not in READABLE or suffix in (".json", ".mat"):
        return []
    data = read_bytes(path)
    return sheets.read_xlsx(data) if suffix.startswith(".xls") else [sheets.read_csv(data)]


def write_fields(path: Path, plain: Mapping[str, Any], tables: Mapping[str, pd.DataFrame | float]) -> None:
    """Write `plain` as JSON, or the same content as labelled `tables` on a sheet."""
    suffix = path.suffix.lower()
    if suffix not in WRITABLE:
        raise InputError(f"Files of type {suffix!r} cannot be written. Use one of {listing(WRITABLE)}.")
    rows = block_rows({"format_version": FORMAT_VERSION, **tables})
    if suffix == ".json":
        data = _json_text({"format_version": FORMAT_VERSION, **plain}).encode()
    else:
        data = sheets.csv_bytes(rows) if suffix == ".csv" else sheets.xlsx_bytes(rows, "plant")
    write_bytes(path, data)


def _matched(entries: Mapping[str, Any], names: BlockNames) -> dict[str, Any]:
    """The known entries under their proper names. An exact name beats an alias or another letter case."""
    fields = {key: value for key, value in entries.items() if key in names.names}
    spelling: dict[str, str] = {}
    for key, value in entries.items():
        if (name := names.match(key)) in spelling:
            raise InputError(f"Both {spelling[name]} and {key} could be {name}. Keep one, or name it {name}.")
        if name is not None and name not in fields:
            fields[name], spelling[name] = value, key
    return {name: value for name, value in fields.items() if value is not None}


def _json_entries(data: bytes) -> dict[str, Any]:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(entries := dict(pairs)) < len(pairs):
            keys = [key for key, _ in pairs]
            raise InputError(
                f"The key {next(key for key in entries if keys.count(key) > 1)!r} is given twice."
            )
        return entries

    try:
        entries = json.loads(decode(data), object_pairs_hook=unique)
    except (ValueError, RecursionError) as cause:
        raise InputError(f"The file is not valid JSON: {cause}") from None
    if not isinstance(entries, dict):
        raise InputError('The JSON must be an object, such as {"Gy": [[...]], ...}.')
    return entries


def _matlab_entries(data: bytes) -> dict[str, Any]:
    import scipy.io
    import scipy.sparse

    if data.startswith(b"MATLAB 7.3") or b"\x89HDF" in data[:520]:
        raise InputError("This is a version 7.3 .mat file. In MATLAB, save it with: save('plant.mat', '-v7')")
    try:
        variables = scipy.io.loadmat(io.BytesIO(data))  # type: ignore[arg-type]
    except Exception as cause:  # loadmat raises many kinds of error on a damaged file
        raise InputError(f"The file is not a readable .mat file ({cause}).") from None

    def plain(value: Any) -> Any:
        if scipy.sparse.issparse(value):
            return value.toarray()  # type: ignore[attr-defined]
        if value.dtype.kind in "OU":
            return ["".join(map(str, getattr(name, "flat", [name]))).strip() for name in value.flat]
        return value.item() if value.size == 1 else value

    return {name: plain(value) for name, value in variables.items() if hasattr(value, "dtype")}


def _json_text(entries: Mapping[str, Any]) -> str:
    """JSON with one row of a matrix on each line."""

    def text(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], list):
            return "[\n" + ",\n".join(f"  {json.dumps(row)}" for row in value) + "\n ]"
        return json.dumps(value)

    return (
        "{\n" + ",\n".join(f" {json.dumps(key)}: {text(value)}" for key, value in entries.items()) + "\n}\n"
    )
