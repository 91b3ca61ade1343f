"""Reads the times in ephemeris files as nanoseconds of TAI."""

import re
from datetime import date, timedelta
from functools import lru_cache

from safemargin.ephemeris.model import BadEphemeris, quoted
from safemargin.ephemeris.times import SECOND_NS, TIME_SYSTEMS, midnight_ns

_FORMS = {
    "YYYY-MM-DDThh:mm:ss or YYYY-DDDThh:mm:ss": re.compile(
        rb"(\d{4}-(?:\d\d-\d\d|\d{3}))[Tt](\d\d):(\d\d):(\d\d)(?:\.(\d*))?[Zz]?"
    ),
    "yyyyDDDhhmmss.sss or yyDDDhhmmss.sss": re.compile(
        rb"(\d{7}|\d{5})(\d\d)(\d\d)(\d\d)(?:\.(\d*))?"
    ),
}
CCSDS_EPOCH, PACKED_EPOCH = _FORMS
_LONGEST_OFFSET_S = 1e9  # about 30 years, which keeps every epoch within 64 bits


def time_system(name: str, line: int) -> str:
    """Return the value of TIME_SYSTEM in capitals, or raise BadEphemeris if it is not supported."""
    if name.upper() not in TIME_SYSTEMS:
        raise BadEphemeris(f"TIME_SYSTEM is {quoted(name)}; expected UTC, TAI, GPS or TT", line)
    return name.upper()


def epoch_ns(text: bytes, form: str, system: str, line: int) -> int:
    """Read a date and time in one of the two forms, on the time scale `system`."""
    if match := _FORMS[form].fullmatch(text):
        hour, minute, second = int(match[2]), int(match[3]), int(match[4])
        start_ns = _midnight_ns(match[1], system)
        if start_ns is not None and hour < 24 and minute < 60 and second < 60 + (minute == 59):
            fraction_ns = int((match[5] or b"").ljust(9, b"0")[:9])
            return start_ns + (3600 * hour + 60 * minute + second) * SECOND_NS + fraction_ns
    raise BadEphemeris(f"expected an epoch from 1972 to 2199, as {form}", line)


def offset_ns(text: bytes, line: int) -> int:
    """Read a time that is given in seconds from the file's own epoch."""
    try:
        if abs(seconds := float(text.lower().replace(b"d", b"e"))) < _LONGEST_OFFSET_S:
            return round(seconds * SECOND_NS)
    except ValueError:
        pass
    raise BadEphemeris("expected a time in seconds from the file's epoch", line)


@lru_cache(maxsize=64)
def _midnight_ns(day_text: bytes, system: str) -> int | None:
    if len(day_text) == 5:  # NASA's format leaves out the century
        day_text = (b"19" if day_text >= b"72" else b"20") + day_text
    year, rest = int(day_text[:4]), day_text[4:].replace(b"-", b"")
    try:
        if len(rest) == 3:
            day = date(year, 1, 1) + timedelta(days=int(rest) - 1)
        else:
            day = date(year, int(rest[:2]), int(rest[2:]))
    except (ValueError, OverflowError):
        return None
    return midnight_ns(day, system) if 1972 <= day.year == year < 2200 else None
