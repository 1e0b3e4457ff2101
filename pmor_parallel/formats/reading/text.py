"""Text files in any usual encoding and line ending, gzipped or not."""

from __future__ import annotations

import codecs
import gzip
from collections.abc import Generator, Iterator
from pathlib import Path

from pmor_parallel.core.errors import InputError
from pmor_parallel.formats.reading.files import accessing, decoding

BLOCK_SIZE = 1 << 22
MAX_LINE = 1 << 22

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def line_blocks(path: Path) -> Generator[bytes, None, None]:
    """The file in blocks of whole lines, in an ASCII-compatible encoding, with LF line ends."""
    rest = b""
    for chunk in _recoded(path):
        # A CR at the very end may be the first half of a CRLF.
        end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r", 0, -1)) + 1
        if end:
            yield _unix_line_ends(b"".join([rest, memoryview(chunk)[:end]]))
            rest = b""
        rest += chunk[end:]
        if len(rest) > MAX_LINE:
            raise InputError(
                f"{path}: a line is longer than {MAX_LINE >> 20} MiB. Check that this is the "
                "right file, with one entry on each line."
            )
    if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of DOS tools
        yield _unix_line_ends(rest)


def _unix_line_ends(block: bytes) -> bytes:
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block


def _recoded(path: Path) -> Iterator[bytes]:
    with accessing(path), path.open("rb") as raw, decoding(path):
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        chunk = stream.read(max(BLOCK_SIZE, 4))
        encoding = _encoding(chunk)
        decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
        while chunk:
            yield decoder.decode(chunk).encode() if decoder else chunk
            chunk = stream.read(BLOCK_SIZE)
        if decoder:
            yield decoder.decode(b"", final=True).encode()


def _encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start[1:4:2] == b"\0\0":
        return "utf-16-le"
    return "utf-16-be" if start[0:4:2] == b"\0\0" else None
