"""Modified ITC: header lines, the covariance's frame, then a state and a covariance by turns."""

import re
from collections.abc import Iterator
from contextlib import suppress

from safemargin.cdm.text.dates import parse_date
from safemargin.ephemeris.formats.declarations import declared_burns, declares_candidate
from safemargin.ephemeris.formats.table import (
    CCSDS_EPOCH,
    ITC_EPOCH,
    SegmentBuilder,
    epoch_ns,
    frame_in_name,
    frame_named,
    is_frame,
)
from safemargin.ephemeris.model import BadEphemeris, Header, Part

RECORD_START = re.compile(rb"(?m)^[ \t]*\d{13}(?:\.\d*)?[ \t]")
_MOST_HEADER_LINES = 20
_CREATED = re.compile(r"(?i)creat[a-z_ ]*[:=]\s*(\d{4}-[\d-]+[T ]+\d[\d:.]+(?:[-+][\d:]+)?)")
_STOP = re.compile(r"(?i)ephemeris_stop\s*:\s*(\d{4}-[\d-]+)[T ]+(\d[\d:.]+)")
_OBJECT = re.compile(
    r"(?i)\b(?:norad|catalog|object|satellite|cospar|international)[a-z_ ]*[:=]\s*(\d[\w-]*)"
)


def read(lines: Iterator[tuple[int, bytes]], file_name: str) -> Iterator[Part]:
    heading, number = list[str](), 0
    for number, line in lines:
        if RECORD_START.match(line) or len(heading) == _MOST_HEADER_LINES:
            problem = "expected the header's last line, with the covariance's frame: UVW or EME2000"
            raise BadEphemeris(problem, number)
        heading.append(line.decode(errors="replace").strip())
        if is_frame(heading[-1]):
            break
    else:
        raise BadEphemeris("the header is not whole; the file may be cut short", number)
    frame = frame_named(heading[-1], "the covariance's frame", number)
    yield _header("\n".join(heading))
    yield from declared_burns("\n".join(heading))

    builder = SegmentBuilder(frame_in_name(file_name), "EARTH", 1)
    if stop := _STOP.search("\n".join(heading)):
        with suppress(BadEphemeris):  # it only tells whether the file is whole
            builder.stated_stop_ns = epoch_ns(
                f"{stop[1]}T{stop[2]}".encode(), CCSDS_EPOCH, "UTC", 1
            )
    states, covariances, rows_left = builder.states, builder.covariances, 0
    for number, line in lines:
        words = line.split()
        if len(words) != 7 or (rows_left and words[0][:13].isdigit() and len(words[0]) >= 13):
            what = "seven numbers of a covariance" if rows_left else "an epoch and six numbers"
            raise BadEphemeris(f"expected {what}", number)
        if rows_left:
            covariances.add(words, number)
            rows_left -= 1
        else:
            tai_ns, rows_left = epoch_ns(words[0], ITC_EPOCH, "UTC", number), 3
            states.start(tai_ns, number)
            states.add(words[1:], number)
            covariances.start(tai_ns, number + 1)
    if rows_left:
        raise BadEphemeris("the last covariance is not whole; the file may be cut short", number)
    builder.covariance_frames = [frame] * len(covariances)
    yield builder.build(number)


def _header(text: str) -> Header:
    """The header is free text. Starlink's has a date and does not name the object."""
    created = None
    if match := _CREATED.search(text):
        with suppress(ValueError):
            created = parse_date(match[1])
    return Header(tuple(_OBJECT.findall(text)), created, declares_candidate(text))
