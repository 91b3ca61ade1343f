"""Reads Space-Track's Modified ITC format, and NASA's, which is the same without covariances.

A Modified ITC file has a few lines of free text, the last of which names the covariance's frame.
Then each state has one line, and its covariance has the next three.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

from safemargin.ephemeris.formats.declarations import declared_burns, free_header
from safemargin.ephemeris.formats.epochs import CCSDS_EPOCH, PACKED_EPOCH, epoch_ns
from safemargin.ephemeris.formats.frame_names import frame_in_file_name, known_frame, state_frame
from safemargin.ephemeris.formats.segments import CovarianceRows, StateRows, build_segments
from safemargin.ephemeris.frames import is_state_frame
from safemargin.ephemeris.model import BadEphemeris, Part, StateFrame

STATE_LINE = re.compile(rb"(?m)^[ \t]*(?:\d\d)?\d{11}(?:\.\d*)?[ \t]+[-+.\d]")
_MOST_HEADER_LINES = 20
_STOP = re.compile(r"(?i)ephemeris_stop\s*:\s*(\d{4}-[\d-]+)[T ]+(\d[\d:.]+)")
_FRAME = re.compile(
    r"(?im)^(?:COMMENT )?(?:(?:ref|reference|coordinate|state)[_ ])?frame *[:=] *([\w-]+)"
)


def read(lines: Iterator[tuple[int, bytes]], file_name: str) -> Iterator[Part]:
    """Yield the file's header, its declared burns and its one segment."""
    heading, number = list[str](), 0
    for number, line in lines:
        if STATE_LINE.match(line):
            break
        if len(heading) == _MOST_HEADER_LINES:
            raise BadEphemeris("expected an epoch and six numbers after the header", number)
        heading.append(line.decode(errors="replace").strip())
    else:
        raise BadEphemeris("there is no state after the header; the file may be cut short", number)
    text = "\n".join(heading)
    yield free_header(text)
    yield from declared_burns(text)

    states = StateRows(_frame_of_states(text, file_name), stated_stop_ns=_stated_stop_ns(text))
    covariances = CovarianceRows()
    covariance_frame = known_frame(heading[-1]) if heading else None
    for number, line in chain([(number, line)], lines):  # noqa: B020
        words, is_state = line.split(), bool(STATE_LINE.match(line))
        if len(words) != 7 or (is_state and covariances.table.missing):
            is_begun = covariances.table.missing
            what = "seven numbers of a covariance" if is_begun else "an epoch and six numbers"
            raise BadEphemeris(f"expected {what}", number)
        if is_state:
            tai_ns = epoch_ns(words[0], PACKED_EPOCH, "UTC", number)
            states.table.start(tai_ns, number)
            states.table.add(words[1:], number)
            continue
        if not covariance_frame:
            problem = "the header's last line must name the covariance's frame, such as UVW"
            raise BadEphemeris(problem, number)
        if not covariances.table.missing:
            if len(covariances.table) >= len(states.table):
                raise BadEphemeris("expected an epoch and six numbers", number)
            covariances.start(tai_ns, covariance_frame, number)
        covariances.table.add(words, number)
    if covariances.table.missing or 0 < len(covariances.table) < len(states.table):
        raise BadEphemeris("a covariance is not whole; the file may be cut short", number)
    is_other_frame = (
        covariance_frame and is_state_frame(covariance_frame) and covariance_frame != states.frame
    )
    if is_other_frame and not covariances.table:  # then the line may be meant for the states
        problem = f"the header names {covariance_frame}, but there is no covariance in it"
        raise BadEphemeris(f"{problem}; if the states are, start the file's name with it", 1)
    yield from build_segments([states], [covariances], number)


def _frame_of_states(heading: str, file_name: str) -> StateFrame:
    """Return the frame that the header or the file's name states. The formats' own is EME2000."""
    in_name = frame_in_file_name(file_name)
    if not (match := _FRAME.search(heading)):
        return in_name or "EME2000"
    in_header = state_frame(match[1], "the header's frame", 1)
    if in_name and in_name != in_header:
        raise BadEphemeris(f"the header's frame is {in_header}, but the name's is {in_name}", 1)
    return in_header


def _stated_stop_ns(heading: str) -> int:
    """Return the header's `ephemeris_stop`, or 0. It only tells whether the file is whole."""
    if stop := _STOP.search(heading):
        with suppress(BadEphemeris):
            return epoch_ns(f"{stop[1]}T{stop[2]}".encode(), CCSDS_EPOCH, "UTC", 1)
    return 0
