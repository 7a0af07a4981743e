"""From bytes to text: encodings, and stray bytes in UTF-8."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from earndyn.data.readers.packing import DataFile
from earndyn.support.errors import EarndynError
from earndyn.support.messages import DataMessage
from earndyn.support.text import how_many

CHUNK = 2**22
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_STRAY = "earndyn.cp1252"
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_MOST_ZERO_BYTES = 4  # A text file may have this many in its first 4 kB.


def _as_cp1252(error: Any) -> tuple[str, int]:
    """Decode one invalid byte as cp1252, or else Latin-1, as a handler of codec errors."""
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(_STRAY, _as_cp1252)


def python_codec(name: str) -> str | None:
    """Return Python's canonical name for a text encoding, or None if Python does not know it."""
    try:
        "".encode(name)
    except (LookupError, ValueError):
        return None
    return codecs.lookup(name).name


def unknown_encoding(name: str) -> EarndynError:
    """Return the error to raise for an encoding name that is not known."""
    return EarndynError(
        f"encoding={name!r} is not known. Give one of Python's names, such as utf-8 or cp1252."
    )


def _error_handler(encoding: str) -> str:
    """Return the name of the handler for invalid bytes: cp1252 within UTF-8, otherwise strict."""
    return _STRAY if encoding.startswith("utf-8") else "strict"


def decoded(content: bytes, encoding: str | None = None) -> str:
    """Decode bytes in the given encoding, or else as UTF-8 with cp1252 for any invalid byte."""
    encoding = encoding or "utf-8"
    try:
        return content.decode(encoding, _error_handler(encoding))
    except UnicodeError as error:
        raise EarndynError(
            f"The text {content[:40]!r} is not {encoding}. State another encoding=, or leave "
            "encoding= out."
        ) from error


@contextmanager
def text_of(file: DataFile, encoding: str) -> Iterator[io.TextIOWrapper]:
    """Open a file, which may be compressed, as a stream of text in the given encoding."""
    try:
        with file.stream() as stream:
            yield io.TextIOWrapper(stream, encoding, _error_handler(encoding))
    except UnicodeError as error:
        raise EarndynError(
            f"Cannot read {file.label} as {encoding}: {error}. State its encoding=, or save it as "
            "UTF-8."
        ) from error


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark or the zero bytes of UTF-16 reveal, or None.

    `head` is the first bytes of a file.
    """
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even = head[0:200:2].count(0)
    odd = head[1:200:2].count(0)
    if max(even, odd) > len(head[:200]) // 4 and min(even, odd) < 3:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _stray_byte_warnings(file: DataFile) -> list[DataMessage]:
    """Return a data warning if a file that is read as UTF-8 holds bytes that are not UTF-8."""
    with file.stream() as stream:
        if all(chunk.isascii() for chunk in iter(lambda: stream.read(CHUNK), b"")):
            return []
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    n_stray = 0
    has_utf8 = False
    lines_before = 0
    with file.stream() as stream:
        while chunk := stream.read(CHUNK):
            text = decoder.decode(chunk)
            clean = n_stray == 0
            if not text.isascii():
                rest, count = _ESCAPED_BYTE.subn("", text)
                has_utf8 |= not rest.isascii()
                n_stray += count
            if clean:
                first = _ESCAPED_BYTE.search(text) if n_stray else None
                lines_before += text.count("\n", 0, first.start() if first else None)
    if not n_stray:
        return []
    fact = (
        f"is UTF-8 but for {how_many(n_stray, 'byte')}, from line {lines_before + 1:,} on, which "
        f"{'was' if n_stray == 1 else 'were'}"
        if has_utf8
        else "is not UTF-8, and was"
    )
    return [
        DataMessage(
            f"{file.label} {fact} read as cp1252. Numbers are unaffected; if names look wrong, "
            "state encoding=."
        )
    ]


def find_encoding(file: DataFile, stated: str | None) -> tuple[str, list[DataMessage]]:
    """Return the encoding in which to read a text file, and any data warnings about it.

    Unless one is stated, the file's first bytes decide, and the default is UTF-8.
    """
    if stated is not None:
        if (encoding := python_codec(stated)) is None:
            raise unknown_encoding(stated)
    else:
        with file.stream() as stream:
            head = stream.read(4096)
        if (encoding := marked_encoding(head)) is None and head.count(0) > _MOST_ZERO_BYTES:
            raise EarndynError(
                f"{file.label} is not text, nor a Stata, SAS, SPSS, R, Excel, Parquet or Feather "
                "file. If it is encrypted, decrypt it. Otherwise export it in one of those formats."
            )
    if encoding is None or encoding.startswith("utf-8"):
        return "utf-8-sig", _stray_byte_warnings(file)
    return encoding, []
