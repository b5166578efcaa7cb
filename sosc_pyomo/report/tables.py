"""A result's plain data as tables of cells, for a spreadsheet."""

from collections.abc import Iterable, Mapping
from typing import Any

from sosc_pyomo.files.sheets import Cell, as_cell

Table = list[list[Cell]]
_LONGEST_ROW = 200


def as_tables(fields: Mapping[str, Any]) -> dict[str, Table]:
    """The "summary" has a row for each number and short list. All else is a table, named in its corner."""
    tables: dict[str, Table] = {"summary": []}
    for name, value in fields.items():
        _add(tables, name, value)
    return tables


def _add(tables: dict[str, Table], name: str, value: Any) -> None:
    if not isinstance(value, dict | list):
        tables["summary"].append(_row([name, value]))
        return
    entries = dict(enumerate(value, 1)) if isinstance(value, list) else value
    parts = list(entries.values())
    if isinstance(value, list) and _are_single(parts) and len(parts) <= _LONGEST_ROW:
        tables["summary"].append(_row([name, *parts]))
    elif not parts:
        tables["summary"].append(_row([name]))
    elif _are_single(parts):
        tables[name] = [_row([name, "value"]), *map(_row, entries.items())]
    elif all(isinstance(part, list) and _are_single(part) for part in parts):
        if isinstance(value, dict) and len({len(part) for part in parts}) == 1:
            rows = enumerate(zip(*parts, strict=True), 1)
            tables[name] = [_row([name, *entries]), *(_row([key, *row]) for key, row in rows)]
        else:
            tables[name] = [_row([name]), *(_row([key, *part]) for key, part in entries.items())]
    elif all(isinstance(part, dict) for part in parts) and (records := _records(parts)) is not None:
        columns = list(dict.fromkeys(column for record in records for column in record))
        body = ([key, *map(record.get, columns)] for key, record in zip(entries, records, strict=True))
        tables[name] = [_row([name, *columns]), *map(_row, body)]
    elif isinstance(value, list) and all(isinstance(part, list) for part in parts):
        tables[name] = [_row([name]), *(_row([key, *_leaves(part)]) for key, part in entries.items())]
    else:
        for key, part in entries.items():
            _add(tables, f"{name}.{key}", part)


def _records(parts: list[dict[str, Any]]) -> list[dict[str, Any]] | None:
    """Each part as one row, or None if one holds a table of its own. A list of names becomes one cell."""
    records = []
    for part in parts:
        record = {}
        for key, value in part.items():
            if isinstance(value, dict) and _are_single(value.values()):
                record.update({f"{key}.{inner}": entry for inner, entry in value.items()})
            elif isinstance(value, list) and all(isinstance(entry, str) for entry in value):
                record[key] = ", ".join(value)
            elif isinstance(value, dict | list):
                return None
            else:
                record[key] = value
        records.append(record)
    return records


def _leaves(value: Any) -> list[Any]:
    if not isinstance(value, dict | list):
        return [value]
    return [leaf for part in (value.values() if isinstance(value, dict) else value) for leaf in _leaves(part)]


def _are_single(values: Iterable[Any]) -> bool:
    return not any(isinstance(value, dict | list) for value in values)


def _row(values: Iterable[Any]) -> list[Cell]:
    return [
        "" if value is None else as_cell(str(value)) if isinstance(value, str | bool) else value
        for value in values
    ]
