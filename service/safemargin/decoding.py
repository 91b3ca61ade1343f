"""Undoes gzip, text encodings and foreign line ends, for every kind of file that we read."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import IO

GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 256 * 1024
_CR = ord("\r")  # `in` finds a number in bytes sooner than it finds b"\r"


class GzipError(Exception):
    """Says that gzip data is damaged, or that it unpacks to more than is allowed."""

    def __init__(self, problem: str, is_too_large: bool = False) -> None:
        super().__init__(problem)
        self.problem, self.is_too_large = problem, is_too_large


def _as_windows_latin(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("safemargin.latin", _as_windows_latin)


def decode(data: bytes) -> str:
    """Decode UTF-8, and take any other byte as Latin-1. That choice can only affect names."""
    return data.decode("utf-8", "safemargin.latin")


def chunks_of(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(stream.read, _CHUNK_BYTES), b"")


def unpacked(stream: IO[bytes], most_bytes: float) -> Iterator[bytes]:
    """Yield the content of a gzip stream. Raise a GzipError if it is damaged or too large."""
    total = 0
    try:
        with gzip.GzipFile(fileobj=stream) as archive:
            # read1 hands over what precedes a fault, where read would drop it.
            for chunk in iter(partial(archive.read1, _CHUNK_BYTES), b""):
                total += len(chunk)
                if total > most_bytes:
                    size = f"{most_bytes // 2**20:.0f} MiB"
                    raise GzipError(f"the record unpacks to over {size}; split it", True)
                yield chunk
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise GzipError(f"the gzip data is cut short or damaged ({error})") from None


def _wide_encoding(head: bytes) -> str | None:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(head) >= 8 and head[:8].count(0) == 4:  # no mark, but every other byte is zero
        if not any(head[:8:2]):
            return "utf-16-be"
        if not any(head[1:8:2]):
            return "utf-16-le"
    return None


def _declared_encoding(head: bytes) -> str | None:
    """Return the encoding that XML declares, unless the bytes are valid UTF-8 after all."""
    declared = re.match(rb"""<\?xml[^>]{0,100}encoding=["']([\w-]{1,40})["']""", head)
    if not declared or decode(head).encode().startswith(head[:-3]):
        return None
    try:
        name = declared[1].decode()
        extends_ascii = b"<?xml\xe9".decode(name, "replace").startswith("<?xml")
        return name if extends_ascii and "utf" not in name.lower() else None
    except (LookupError, ValueError):
        return None


def normalized(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Yield the text in a superset of ASCII, with LF line ends and no byte-order mark."""
    head = next(chunks, b"")
    chunks = chain([head.removeprefix(codecs.BOM_UTF8)], chunks)
    if encoding := _wide_encoding(head) or _declared_encoding(head):
        chunks = (text.encode() for text in codecs.iterdecode(chunks, encoding, "replace"))
    after_cr = False
    for chunk in chunks:
        rest = chunk.removeprefix(b"\n") if after_cr else chunk
        after_cr = chunk.endswith(b"\r")
        yield with_lf(rest)


def with_lf(data: bytes) -> bytes:
    """Replace each CRLF or CR with LF."""
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if _CR in data else data
