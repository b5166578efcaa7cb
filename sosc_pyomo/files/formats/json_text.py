"""JSON files."""

import json
import re
from collections import Counter
from typing import Any

import numpy as np

from sosc_pyomo.errors import InputError
from sosc_pyomo.files import limits

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)


def read(text: str) -> dict[str, Any]:
    limits.require_cells(text.count(","))
    # Word processors and PDF files give minus signs that are not hyphens. Names keep theirs.
    if "\u2212" in text:
        text = re.sub(f"({_STRING.pattern})|\u2212", lambda found: found[1] or "-", text, flags=re.DOTALL)
    _require_shallow(text)
    try:
        entries = json.loads(text, object_pairs_hook=_without_repeats)
    except ValueError as cause:
        raise InputError(f"The file is not valid JSON: {cause}") from None
    if not isinstance(entries, dict):
        raise InputError('The JSON must be an object, such as {"Gy": [[...]], ...}.')
    return entries


def write(entries: Any) -> bytes:
    """JSON with one row of a matrix on each line."""
    return (_text(entries, "") + "\n").encode()


def _text(value: Any, indent: str) -> str:
    inner = indent + " "
    if isinstance(value, dict) and any(isinstance(entry, dict | list) for entry in value.values()):
        lines = [f"{inner}{json.dumps(key)}: {_text(entry, inner)}" for key, entry in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        return "[\n" + ",\n".join(inner + json.dumps(row, allow_nan=False) for row in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(entries := dict(pairs)) < len(pairs):
        raise InputError(f"The key {Counter(key for key, _ in pairs).most_common(1)[0][0]!r} is given twice.")
    return entries


def _require_shallow(text: str) -> None:
    others = bytes(set(range(256)) - set(b"[]{}"))
    brackets = _STRING.sub("", text).encode(errors="replace").translate(None, others)
    limits.require_cells(len(brackets) // 2)
    steps = np.frombuffer(brackets.translate(bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")), np.int8)
    if steps.cumsum(dtype=np.int32).max(initial=0) > limits.DEEPEST:
        raise InputError(f"The JSON is nested deeper than the limit of {limits.DEEPEST} levels.")
