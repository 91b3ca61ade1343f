"""Looks up the Earth's polar motion and UT1 in an IERS table, for changes to and from ITRF."""

import logging
import math
import os
import threading
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import astropy_iers_data
import numpy as np

from safemargin.cdm.message import EARTH_ROTATION_RAD_S
from safemargin.ephemeris.times import DAY_NS, MJD_OF_1970, SECOND_NS, tai_minus_utc_s
from safemargin.errors import SetupError
from safemargin.folders import replace_file
from safemargin.geometry.algebra import Floats

log = logging.getLogger(__name__)

# This is 2 m in low orbit. The IERS's predictions stay within it for about five weeks from the
# day on which they were made, which may be weeks before the table was installed.
TOLERANCE_RAD = 2.0 / 7e6
HOW_TO_RENEW = (
    "Give an agent --earth-orientation-url, name a current finals2000A file with "
    "--earth-orientation, or upgrade the package astropy-iers-data."
)
_LARGEST_REVISION = 10  # tolerances by which a new table may differ from the old where that is good
_LONGEST_STEP_DAYS = 5
_ARCSECOND_RAD = math.radians(1 / 3600)
# These are Bulletin A's columns in a line of finals2000A, as that file's ReadMe gives them.
_MJD, _POLE_X, _POLE_Y, _UT1 = slice(7, 15), slice(18, 27), slice(37, 46), slice(58, 68)
_POLE_X_ERROR, _POLE_Y_ERROR, _UT1_ERROR = slice(27, 36), slice(46, 55), slice(68, 78)


class Orientation(NamedTuple):
    """The Earth-orientation parameters at one time, with the error that the table states."""

    pole_x_rad: float
    pole_y_rad: float
    ut1_minus_tai_s: float
    error_rad: float  # infinite where the table has nothing to say


class EarthOrientation:
    """Serves the table in `path`, or the installed one, and reads it again when it changes."""

    def __init__(self, path: Path | None = None) -> None:
        self._path = path or Path(astropy_iers_data.IERS_A_FILE)
        self._is_users_file = path is not None
        self._lock = threading.Lock()
        self._has_warned = False
        self._changed_ns: int | None = None
        self._table: Floats | None = None
        if path:  # a wrong file should stop the command at once
            self._current()

    def at(self, tai_ns: int) -> Orientation:
        """Interpolate the table. Beyond its ends, return the nearest row with an infinite error."""
        table, mjd = self._current(), tai_ns / DAY_NS + MJD_OF_1970
        mjd -= tai_minus_utc_s(mjd) * SECOND_NS / DAY_NS
        days, *columns = table
        found = Orientation(*(float(np.interp(mjd, days, column)) for column in columns))
        after = int(np.searchsorted(days, mjd))
        if 0 < after < len(days):
            step = Orientation(*(column[after] - column[after - 1] for column in columns))
            # UT1 − TAI jumps only at a leap second that the installed list lacks.
            is_smooth = abs(step.ut1_minus_tai_s) < 0.5
            if is_smooth and days[after] - days[after - 1] <= _LONGEST_STEP_DAYS:
                return found
        return found._replace(error_rad=math.inf)

    def good_until(self) -> datetime:
        """Return the last day on which the table's stated error is within the tolerance."""
        days_since_1970 = _last_good_day(self._current()) - MJD_OF_1970
        return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(days=days_since_1970)

    def warn_of_lapse(self) -> None:
        """Log, once, why a result lacks the Earth's orientation and what to do about it."""
        if not self._has_warned:
            self._has_warned = True
            problem = "The Earth-orientation table does not cover a TCA; it is good until"
            log.warning("%s %s. %s", problem, self.good_until().date(), HOW_TO_RENEW)

    def replace(self, data: bytes) -> None:
        """Adopt a newer finals2000A, and save it over the user's file if one was named.

        Raise ValueError, and keep the old table, if the new one is faulty or older.
        """
        new = _parse_table(data)
        _check_successor(self._current(), new)
        with self._lock:
            self._table, self._has_warned = new, False
        try:
            if self._is_users_file:
                replace_file(self._path, data)
        except OSError as error:
            problem = "Cannot save %s (%s); the new table lasts until a restart."
            log.warning(problem, self._path, error.strerror)

    def _current(self) -> Floats:
        """Return the table. If its file has become unreadable, keep the one read earlier."""
        try:
            with self._lock:
                changed_ns = os.stat(self._path).st_ctime_ns
                if changed_ns != self._changed_ns:
                    self._changed_ns = changed_ns
                    self._table = _parse_table(self._path.read_bytes())
        except (OSError, ValueError) as error:
            why = error.strerror if isinstance(error, OSError) else error
            problem = f"cannot read the Earth-orientation file {self._path}: {why}"
            if self._table is None:
                raise SetupError(problem) from None
            if isinstance(error, ValueError):
                log.warning("Keeping the earlier table: %s.", problem)
        assert self._table is not None
        return self._table


def _last_good_day(table: Floats) -> float:
    days, *_, errors_rad = table
    return float(days[errors_rad <= TOLERANCE_RAD].max(initial=MJD_OF_1970))


def _check_successor(old: Floats, new: Floats) -> None:
    """Raise ValueError unless the new table lasts as long as the old one, and agrees with it."""
    if _last_good_day(new) < _last_good_day(old):
        raise ValueError("it is older than the table in use, or cut short")
    if (np.diff(new[0]) > _LONGEST_STEP_DAYS).any():
        raise ValueError("it has a gap")
    _, in_old, in_new = np.intersect1d(old[0], new[0], return_indices=True)
    x_rad, y_rad, ut1_s = (new[1:4, in_new] - old[1:4, in_old])[:, old[4, in_old] <= TOLERANCE_RAD]
    ut1_s -= ut1_s.round()  # the old table may have been made before a leap second was announced
    revisions_rad = np.linalg.norm([x_rad, y_rad, ut1_s * EARTH_ROTATION_RAD_S], axis=0)
    if (revisions_rad > _LARGEST_REVISION * TOLERANCE_RAD).any():
        raise ValueError("it contradicts the table in use")


def _parse_table(data: bytes) -> Floats:
    """Read finals2000A as a row of dates, and then a row for each field of an `Orientation`."""
    rows: list[tuple[float, ...]] = []
    for number, line in enumerate(data.decode("utf-8-sig", "replace").splitlines(), 1):
        if len(line.rstrip()) <= _MJD.stop:  # the table ends with days that have no values yet
            continue
        try:
            rows.append(_row_of(line))
            if len(rows) > 1 and rows[-1][0] <= rows[-2][0]:
                raise ValueError
        except ValueError:
            raise ValueError(f"line {number} is not the next day of IERS finals2000A") from None
    if not rows:
        raise ValueError("it has no rows of IERS finals2000A")
    return np.ascontiguousarray(np.transpose(rows))


def _row_of(line: str) -> tuple[float, ...]:
    """Read one day of finals2000A, or raise ValueError."""
    mjd, x, y, ut1_minus_utc_s = (float(line[at]) for at in (_MJD, _POLE_X, _POLE_Y, _UT1))
    if not (0 < mjd < 1e5 and abs(x) < 2 and abs(y) < 2 and abs(ut1_minus_utc_s) < 10):
        raise ValueError
    if len(line) < _UT1.stop:  # cut short
        raise ValueError
    x_error, y_error, ut1_error_s = (
        float(line[at].strip() or 0) for at in (_POLE_X_ERROR, _POLE_Y_ERROR, _UT1_ERROR)
    )
    error_rad = math.hypot(
        x_error * _ARCSECOND_RAD, y_error * _ARCSECOND_RAD, ut1_error_s * EARTH_ROTATION_RAD_S
    )
    ut1_minus_tai_s = ut1_minus_utc_s - tai_minus_utc_s(mjd)
    return mjd, x * _ARCSECOND_RAD, y * _ARCSECOND_RAD, ut1_minus_tai_s, error_rad
