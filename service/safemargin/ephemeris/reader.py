"""The one way in for ephemeris files, with the format told from the content."""

import math
import re
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from datetime import datetime
from io import BufferedReader
from itertools import chain
from pathlib import PurePath

from safemargin.cdm.limits import MIB
from safemargin.cdm.message import Refusal
from safemargin.cdm.text.dates import parse_date
from safemargin.cdm.text.source import GZIP_MAGIC, chunks_of, normalized, unpacked
from safemargin.ephemeris.formats import itc, oem_kvn, oem_xml
from safemargin.ephemeris.model import BadEphemeris, Ephemeris, Header, Part, Segment, quoted

FILE_BYTES = 64 * MIB  # unpacked. Three days at 60 s with covariances are 2 MB, or 6 as XML.
_LINE_BYTES = 64 * 1024
_SNIFF_BYTES = 16 * 1024
_OEM_XML = re.compile(rb"(?i)<(?:\w+:)?oem[\s>]")
_OEM_KVN = re.compile(rb"(?im)^[ \t]*CCSDS_OEM_VERS\b")
_ITC_HEADER = re.compile(rb"(?im)^[ \t]*(?:ephemeris_start:|UVW[ \t]*$)")
_OBJECT_ID = re.compile(r"(?i)OBJECT_ID[ \t]*[=>][ \t]*([\w-]+)\W")
_CREATED = re.compile(r"(?i)creat\w*[ \t]*[:=>][ \t]*(\d{4}-[\d-]+[T ]\d\d:\d\d:[\d.]+)[^\d.]")


def read_header(path: str) -> Header | None:
    """From the start of the file alone. None if it is not an ephemeris. Raises BadEphemeris."""
    with closing(_parts(path)) as parts:
        return next((part for part in parts if isinstance(part, Header)), None)


def legible_header(path: str) -> Header:
    """Whatever can still be told of a file whose header was refused."""
    text, created = "", None
    with suppress(OSError, Refusal), open(path, "rb") as file:
        text = next(_chunks(file), b"")[:_SNIFF_BYTES].decode(errors="replace")
    with suppress(ValueError):
        created = parse_date(match[1]) if (match := _CREATED.search(text)) else None
    return Header(tuple(_OBJECT_ID.findall(text)[:1]), created)


def read_ephemeris(path: str) -> Ephemeris:
    """Raises BadEphemeris, also for an orbit about another body."""
    ephemeris = parse(path)
    for segment in ephemeris.segments:
        if segment.center != "EARTH":
            problem = f"CENTER_NAME is {quoted(segment.center)}; only EARTH is assessed"
            raise BadEphemeris(problem, segment.center_line)
    return ephemeris


def parse(path: str) -> Ephemeris:
    parts = list(_parts(path))
    if not (header := next((part for part in parts if isinstance(part, Header)), None)):
        raise BadEphemeris("it is not an OEM or a Modified ITC ephemeris")
    segments = tuple(part for part in parts if isinstance(part, Segment))
    return Ephemeris(header, segments, tuple(part for part in parts if isinstance(part, datetime)))


def _parts(path: str) -> Generator[Part, None, None]:
    try:
        with open(path, "rb") as file:
            chunks, head = _limited(_chunks(file)), b""
            while len(head) < _SNIFF_BYTES and (chunk := next(chunks, None)) is not None:
                head += chunk
            chunks, head = chain([head], chunks), head[:_SNIFF_BYTES]
            if _OEM_KVN.search(head):
                yield from oem_kvn.read(_lines(chunks))
            elif _OEM_XML.search(head):
                yield from _with_header(oem_xml.read(chunks))
            elif _ITC_HEADER.search(head) or itc.RECORD_START.search(head):
                yield from itc.read(_lines(chunks), PurePath(path).name)
    except OSError as error:
        raise BadEphemeris(f"cannot read it: {error.strerror}") from None
    except Refusal as refusal:  # of the gzip layer
        raise BadEphemeris(str(refusal)) from None


def _chunks(file: BufferedReader) -> Iterator[bytes]:
    is_gzip = file.peek(2).startswith(GZIP_MAGIC)
    return normalized(unpacked(file, math.inf) if is_gzip else chunks_of(file))


def _with_header(parts: Iterator[Part]) -> Iterator[Part]:
    if (first := next(parts, None)) is None:
        raise BadEphemeris("the message has no segment", 1)
    return chain([first], parts)


def _limited(chunks: Iterator[bytes]) -> Iterator[bytes]:
    total = 0
    for chunk in chunks:
        total += len(chunk)
        if total > FILE_BYTES:
            raise BadEphemeris(f"it is larger than the limit of {FILE_BYTES // MIB} MiB; split it")
        yield chunk


def _lines(chunks: Iterator[bytes]) -> Iterator[tuple[int, bytes]]:
    """Those that are not blank, with their numbers."""
    rest, number = b"", 0
    for chunk in chain(chunks, [b"\n"]):
        *lines, rest = (rest + chunk).split(b"\n")
        for line in lines:
            number += 1
            if line and not line.isspace():
                yield number, line
        if len(rest) > _LINE_BYTES:
            raise BadEphemeris(f"the line is over {_LINE_BYTES // 1024} KiB long", number + 1)
