"""Reads the KVN form of an orbit ephemeris message (OEM): keywords and lines of numbers."""

from collections.abc import Iterator

from safemargin.ephemeris.formats.oem import OemBuilder
from safemargin.ephemeris.model import BadEphemeris, Part


def read(lines: Iterator[tuple[int, bytes]]) -> Iterator[Part]:
    """Yield the message's header, its segments and its declared burns."""
    oem, in_covariances, number = OemBuilder(), False, 1
    for number, line in lines:
        words = line.split()
        first = words[0].upper()
        if first.startswith(b"COMMENT"):
            oem.comment(line.decode(errors="replace"), number)
        elif b"=" in line:
            key, _, value = (part.strip() for part in line.decode(errors="replace").partition("="))
            _keyword(oem, key.upper(), value, number, in_covariances)
        elif first == b"COVARIANCE_STOP":
            in_covariances = False
        elif in_covariances:
            if first == b"META_START":
                raise BadEphemeris("COVARIANCE_STOP is missing", number)
            oem.covariance_terms(words, number)
        elif first == b"COVARIANCE_START":
            in_covariances = True
        elif first == b"META_START":
            if oem.states:
                oem.end_segment(number)
        elif first == b"META_STOP" and not oem.states:
            oem.end_metadata(number)
        elif len(words) in (7, 10):  # accelerations are optional, and not used
            oem.state(first, words[1:7], number)
            yield from oem.take_parts()
        else:
            raise BadEphemeris("expected a keyword, or an epoch and six or nine numbers", number)
    if in_covariances:
        raise BadEphemeris("COVARIANCE_STOP is missing; the file may be cut short", number)
    oem.end_segment(number)
    yield from oem.take_parts()


def _keyword(oem: OemBuilder, key: str, value: str, line: int, in_covariances: bool) -> None:
    if in_covariances and key == "EPOCH":
        oem.start_covariance(value.encode(), line)
    elif in_covariances and key == "COV_REF_FRAME":
        oem.covariance_frame(value, line)
    elif not oem.states:
        oem.keyword(key, value, line)
    elif key == "CCSDS_OEM_VERS":
        raise BadEphemeris("a second message starts here; give each its own file", line)
    else:  # a misspelt COV_REF_FRAME must not leave a covariance in the wrong frame
        raise BadEphemeris("this keyword does not belong among states or covariances", line)
