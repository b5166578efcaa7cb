"""Text from bytes, in the encodings that editors and spreadsheets save."""

import codecs
import locale
import re
from collections.abc import Callable

from sosc_pyomo.errors import InputError

_WAY_OUT = "Save the file as UTF-8, or name its code page: encoding='cp1250' in Python, --encoding cp1250."
# Nearly any bytes decode as the Western code page. Others then show as runs of accents, or as rare signs.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|[\xa4\xa6\xa8\xac\xaf\xb6\xb8]|[\xc2\xc3][\xa0-\xbf]"
    r"|[a-z][\xa3\xa5\xb3\xb9\xbe\xbf\u0178][a-z]"
)


def decode(data: bytes, encoding: str | None, warn: Callable[[str], None]) -> str:
    """A Unicode file shows its encoding. Any other is in `encoding`, or else in a Windows code page."""
    unicode = _unicode_encoding(data)
    if encoding is not None and unicode is None:
        return _decoded(data, encoding)
    if unicode is not None:
        return _decoded(data, unicode)
    try:
        return _trimmed(data.decode("utf-8"))
    except UnicodeDecodeError as cause:
        line = data.count(b"\n", 0, cause.start) + 1
    # Windows saves in the machine's own code page.
    own = locale.getencoding()
    page = own if re.fullmatch(r"cp(125\d|9\d\d|874)", own) else "cp1252"
    text = _decoded(data, page)
    if page == "cp1252" and (odd := _NOT_WESTERN.search(text)):
        line = text.count("\n", 0, odd.start()) + 1
        raise InputError(f"Line {line} is neither UTF-8 nor Western European text. {_WAY_OUT}")
    if word := re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text.split("\n", line)[line - 1]):
        warn(f"Line {line} is not UTF-8, so it is read as {page}: {word[0]!r}. If that is wrong: {_WAY_OUT}")
    return text


def encode(text: str, encoding: str = "utf-8") -> bytes:
    try:
        return text.encode(encoding)
    except UnicodeEncodeError as cause:
        raise InputError(f"A name has the character {text[cause.start]!r}, which no file can hold.") from None


def _unicode_encoding(data: bytes) -> str | None:
    if data.startswith(codecs.BOM_UTF8):
        return "utf-8"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data[:200].count(0) > len(data[:200]) // 4:
        return "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    return None


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return _trimmed(data.decode(encoding))
    except UnicodeDecodeError as cause:
        line = data.count(b"\n", 0, cause.start) + 1
        raise InputError(f"Line {line} is not text in the encoding {encoding}. {_WAY_OUT}") from None
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"Unknown encoding {encoding!r}. Use a name such as cp1250, cp1251 or gbk."
        ) from None


def _trimmed(text: str) -> str:
    return text.lstrip("\ufeff").rstrip("\x1a\x00")
