"""Converts times in UTC, TAI, GPS and TT to nanoseconds since 1970-01-01T00:00:00 TAI."""

from bisect import bisect_right
from datetime import UTC, date, datetime, timedelta
from functools import cache
from pathlib import Path

import astropy_iers_data

SECOND_NS = 10**9
DAY_NS = 86_400 * SECOND_NS
MJD_OF_1970 = 40_587
TT_MINUS_TAI_NS = 32_184_000_000

_ORDINAL_OF_1970 = date(1970, 1, 1).toordinal()
_TAI_MINUS_NS = {"TAI": 0, "GPS": 19 * SECOND_NS, "TT": -TT_MINUS_TAI_NS}
TIME_SYSTEMS = ("UTC", *_TAI_MINUS_NS)


@cache
def _leap_seconds() -> tuple[list[float], list[int]]:
    """Return the modified Julian dates on which TAI − UTC changed, and its value from each."""
    lines = Path(astropy_iers_data.IERS_LEAP_SECOND_FILE).read_text().splitlines()
    rows = [line.split() for line in lines if line.strip() and not line.startswith("#")]
    return [float(row[0]) for row in rows], [int(row[-1]) for row in rows]


def tai_minus_utc_s(mjd: float) -> int:
    """Return TAI − UTC on this modified Julian date."""
    starts, values = _leap_seconds()
    return values[max(bisect_right(starts, mjd) - 1, 0)]


def midnight_ns(day: date, system: str) -> int:
    """Return the start of a day on the time scale `system`, in nanoseconds of TAI.

    Adding the time of day to it is right even during a leap second.
    """
    days = day.toordinal() - _ORDINAL_OF_1970
    if system == "UTC":
        return days * DAY_NS + tai_minus_utc_s(days + MJD_OF_1970) * SECOND_NS
    return days * DAY_NS + _TAI_MINUS_NS[system]


def tai_ns_of(time: datetime) -> int:
    """Convert a time to nanoseconds of TAI."""
    utc = time.astimezone(UTC)
    seconds = 3600 * utc.hour + 60 * utc.minute + utc.second
    return midnight_ns(utc.date(), "UTC") + seconds * SECOND_NS + 1000 * utc.microsecond


def utc_of(tai_ns: int) -> datetime:
    """Convert nanoseconds of TAI to a time in UTC, to the microsecond."""
    mjd = tai_ns / DAY_NS + MJD_OF_1970
    leap_s = tai_minus_utc_s(mjd - tai_minus_utc_s(mjd) * SECOND_NS / DAY_NS)
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(
        seconds=-leap_s, microseconds=tai_ns // 1000
    )


def julian_date(since_1970_ns: float) -> tuple[float, float]:
    """Convert a time to a Julian date in two parts, as ERFA takes it."""
    days, rest_ns = divmod(since_1970_ns, DAY_NS)
    return 2_400_000.5 + MJD_OF_1970 + days, rest_ns / DAY_NS
