"""Opens an ephemeris file that may be packed as gzip, bz2 or zip, within a limit on its size."""

import bz2
import gzip
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from io import BufferedIOBase
from itertools import chain
from pathlib import PurePosixPath
from typing import NamedTuple, cast

from safemargin.cdm.limits import MIB
from safemargin.decoding import normalized
from safemargin.ephemeris.model import BadEphemeris

FILE_BYTES = 64 * MIB  # unpacked. Three days at 60 s with covariances are 2 MB, or 6 as XML.
HEAD_BYTES = 16 * 1024  # enough to tell the format, even after a long header
_CHUNK_BYTES = 256 * 1024
_MOST_MEMBERS = 16
_PACKINGS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]", "zip": rb"PK(\x03\x04|\x05\x06)"}
# What the three libraries raise for damaged data. zipfile uses RuntimeError for a password.
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    struct.error,
    zlib.error,
    zipfile.BadZipFile,
)


class Content(NamedTuple):
    """The text of a file, in an encoding that extends ASCII and with LF line ends."""

    head: bytes  # the first HEAD_BYTES
    chunks: Iterator[bytes]  # all of it, from the start
    packed_name: str  # the file's name inside a zip archive


@contextmanager
def opened(path: str, is_ephemeris: Callable[[bytes], object]) -> Iterator[Content]:
    """Open a file and unpack it as it is read. Raise BadEphemeris if that fails.

    `is_ephemeris` judges a file by its head, to tell a zip archive's ephemeris from its notes.
    """
    with ExitStack() as stack:
        with _faults_of(None):
            file = stack.enter_context(open(path, "rb"))
            start = file.peek(4)
        packing = next((name for name, magic in _PACKINGS.items() if re.match(magic, start)), None)
        if packing == "zip":
            _check_size(os.fstat(file.fileno()).st_size)  # its directory is read whole
            with _faults_of(packing):
                content = _ephemeris_in(stack.enter_context(zipfile.ZipFile(file)), is_ephemeris)
        elif packing:
            stream = gzip.GzipFile(fileobj=file) if packing == "gzip" else bz2.BZ2File(file)
            content = _content(stack.enter_context(stream), packing)
        else:
            content = _content(file, None)
        yield content


def _ephemeris_in(archive: zipfile.ZipFile, is_ephemeris: Callable[[bytes], object]) -> Content:
    """Open the one ephemeris in an archive. The content is empty if there is none."""
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    # zipfile would unpack any other method with no bound on the memory that it takes.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise BadEphemeris("the zip archive is packed by a method other than deflate; unpack it")
    contents = (
        _content(cast(BufferedIOBase, archive.open(m)), "zip", PurePosixPath(m.filename).name)
        for m in members[:_MOST_MEMBERS]
    )
    found = [content for content in contents if is_ephemeris(content.head)]
    if len(found) > 1 or len(members) > _MOST_MEMBERS:
        raise BadEphemeris("the zip archive holds several files; unpack it")
    return found[0] if found else Content(b"", iter(()), "")


def _content(stream: BufferedIOBase, packing: str | None, packed_name: str = "") -> Content:
    chunks, head = normalized(_chunks(stream, packing)), b""
    while len(head) < HEAD_BYTES and (chunk := next(chunks, None)) is not None:
        head += chunk
    return Content(head[:HEAD_BYTES], chain([head], chunks), packed_name)


def _chunks(stream: BufferedIOBase, packing: str | None) -> Iterator[bytes]:
    total = 0
    with _faults_of(packing):
        # read1 hands over what precedes a fault, where read would drop it.
        while chunk := stream.read1(_CHUNK_BYTES):
            total += len(chunk)
            _check_size(total)
            yield chunk


def _check_size(size_bytes: int) -> None:
    if size_bytes > FILE_BYTES:
        raise BadEphemeris(f"it is larger than the limit of {FILE_BYTES // MIB} MiB; split it")


@contextmanager
def _faults_of(packing: str | None) -> Iterator[None]:
    """Turn the errors of reading a file, or of unpacking it, into BadEphemeris."""
    try:
        yield
    except _DAMAGE as error:
        if packing:
            raise BadEphemeris(f"the {packing} data is cut short, damaged or encrypted") from None
        raise BadEphemeris(f"cannot read it: {getattr(error, 'strerror', error)}") from None
