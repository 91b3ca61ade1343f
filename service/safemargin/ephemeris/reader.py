"""Reads an ephemeris file of any supported format, which is told from the file's content."""

import re
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from datetime import datetime
from itertools import chain
from pathlib import PurePath

from safemargin.dates import parse_date
from safemargin.ephemeris.formats import itc, ocm_syntax, oem_kvn, oem_xml, stk
from safemargin.ephemeris.model import BadEphemeris, Ephemeris, Header, Part, Segment, quoted
from safemargin.ephemeris.unpacking import opened

NOT_AN_EPHEMERIS = "it is not an ephemeris in OEM, OCM, Modified ITC, NASA or STK format"

_LINE_BYTES = 64 * 1024
_OBJECT_ID = re.compile(
    r"(?i)(?:OBJECT_ID|(?:OBJECT|INTERNATIONAL)_DESIGNATOR)[ \t]*[=>][ \t]*([\w-]+)\W"
)
_CREATED = re.compile(r"(?i)creat\w{0,30}[ \t]*[:=>][ \t]*(\d{4}-[\d-]+[T ]\d\d:\d\d:[\d.]+)[^\d.]")

_Reader = Callable[[Iterator[bytes], str], Iterator[Part]]  # takes the text and the file's name
# The first pattern that is found in the start of a file tells its format.
_FORMATS: list[tuple[bytes, _Reader]] = [
    (rb"(?im)^[ \t]*CCSDS_OEM_VERS\b", lambda text, _: oem_kvn.read(_lines(text))),
    (rb"(?im)^[ \t]*CCSDS_OCM_VERS\b", lambda text, _: ocm_syntax.read_kvn(_lines(text))),
    (rb"(?i)<(?:\w+:)?oem[\s>]", lambda text, _: oem_xml.read(text)),
    (rb"(?i)<(?:\w+:)?ocm[\s>]", lambda text, _: ocm_syntax.read_xml(text)),
    (rb"(?im)^[ \t]*BEGIN[ \t]+Ephemeris\b", lambda text, _: stk.read(_lines(text))),
    (
        itc.STATE_LINE.pattern + rb"|^[ \t]*(?i:ephemeris_start:|UVW[ \t]*$)",
        lambda text, name: itc.read(_lines(text), name),
    ),
]


def read_header(path: str) -> Header | None:
    """Read only the start of a file. Return None if it is no ephemeris, or raise BadEphemeris."""
    with closing(_parts(path)) as parts:
        return next((part for part in parts if isinstance(part, Header)), None)


def legible_header(path: str) -> Header:
    """Salvage the object and the date from a file whose header was refused."""
    text, packed_name, created = "", "", None
    with suppress(BadEphemeris), opened(path, _reader_for) as content:
        text, packed_name = content.head.decode(errors="replace"), content.packed_name
    with suppress(ValueError):
        created = parse_date(match[1]) if (match := _CREATED.search(text)) else None
    return Header(tuple(_OBJECT_ID.findall(text)[:1]), created, packed_name=packed_name)


def read_ephemeris(path: str) -> Ephemeris:
    """Read a whole file. Raise BadEphemeris if it is faulty or not of an Earth orbit."""
    ephemeris = parse(path)
    for segment in ephemeris.segments:
        if segment.center != "EARTH":
            problem = f"CENTER_NAME is {quoted(segment.center)}; only EARTH is assessed"
            raise BadEphemeris(problem, segment.center_line)
    return ephemeris


def parse(path: str) -> Ephemeris:
    """Read a whole file, whatever body its orbit is about. Raise BadEphemeris if it is faulty."""
    parts = list(_parts(path))
    if not (header := next((part for part in parts if isinstance(part, Header)), None)):
        raise BadEphemeris(NOT_AN_EPHEMERIS)
    if not (segments := tuple(part for part in parts if isinstance(part, Segment))):
        raise BadEphemeris("the message has no segment", 1)
    burns = {part for part in parts if isinstance(part, datetime)}
    return Ephemeris(header, segments, tuple(sorted(burns)))


def _reader_for(head: bytes) -> _Reader | None:
    return next((read for pattern, read in _FORMATS if re.search(pattern, head)), None)


def _parts(path: str) -> Generator[Part, None, None]:
    """Yield the parts of a file as they are read, or nothing if it is not an ephemeris."""
    with opened(path, _reader_for) as content:
        if not (read := _reader_for(content.head)):
            return
        has_header = False
        for part in read(content.chunks, content.packed_name or PurePath(path).name):
            if isinstance(part, Header):
                has_header = True
                yield part._replace(packed_name=content.packed_name)
            else:
                yield part
        if not has_header:
            raise BadEphemeris("the message has no segment", 1)


def _lines(chunks: Iterator[bytes]) -> Iterator[tuple[int, bytes]]:
    """Yield the lines that are not blank, with their numbers."""
    rest, number = b"", 0
    for chunk in chain(chunks, [b"\n"]):
        *lines, rest = (rest + chunk).split(b"\n")
        for line in lines:
            number += 1
            if line and not line.isspace():
                yield number, line
        if len(rest) > _LINE_BYTES:
            raise BadEphemeris(f"the line is over {_LINE_BYTES // 1024} KiB long", number + 1)
