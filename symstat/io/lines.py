"""The lines of a text file as bytes, whatever its compression, byte-order mark and line ends."""

from __future__ import annotations

import codecs
from pathlib import Path
from typing import Iterator

from symstat.errors import InputError
from symstat.io.files import open_unzipped

_CHUNK_BYTES = 1 << 20


def line_batches(path: Path) -> Iterator[list[bytes]]:
    """Lists of lines with their ends. UTF-16 and UTF-32 become UTF-8; other bytes stay as they are."""
    unfinished = b""
    for chunk in _chunks(path):
        lines = (unfinished + chunk).splitlines(keepends=True)
        unfinished = lines.pop() if lines else b""
        if len(unfinished) > _CHUNK_BYTES:
            raise InputError(f"{path} has a line of over a million characters. Give a STAR file with one row a line.")
        yield lines
    yield [unfinished]


def count_lines(path: Path, stop_above: int) -> int:
    count = 0
    for chunk in _chunks(path):
        count += chunk.count(b"\n")
        if count > stop_above:
            break
    return count


def _chunks(path: Path) -> Iterator[bytes]:
    with open_unzipped(path) as file:
        start = file.read(4)
        encoding = _wide_encoding(start)
        file.seek(len(codecs.BOM_UTF8) if start.startswith(codecs.BOM_UTF8) else 0)
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        while True:
            raw = file.read(_CHUNK_BYTES)
            try:
                chunk = decoder.decode(raw, final=not raw).encode() if decoder else raw
            except UnicodeError:
                raise _not_text(path) from None
            if b"\0" in chunk:
                raise _not_text(path)
            if not raw:
                return
            yield chunk


def _wide_encoding(start: bytes) -> str | None:
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    zeros = [byte == 0 for byte in start]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None


def _not_text(path: Path) -> InputError:
    return InputError(
        f"{path} is not a text file, or is damaged. Give the particles as a RELION .star or a cryoSPARC .cs file."
    )
