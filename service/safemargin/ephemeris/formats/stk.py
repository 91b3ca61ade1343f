"""Reads STK's ephemeris format (.e), which GMAT, ODTK and FreeFlyer also write.

Keywords come first. Then a line such as `EphemerisTimePosVel` starts each table of numbers.
The format has no keyword for the object or the creation date, but a `#` comment may give them.
"""

from collections.abc import Iterator
from datetime import datetime
from itertools import pairwise

import numpy as np

from safemargin.dates import parse_date
from safemargin.ephemeris.formats import frame_names
from safemargin.ephemeris.formats.declarations import declared_burns, free_header
from safemargin.ephemeris.formats.epochs import CCSDS_EPOCH, epoch_ns, offset_ns
from safemargin.ephemeris.formats.keywords import Keywords
from safemargin.ephemeris.formats.segments import (
    CovarianceRows,
    Ordering,
    StateRows,
    build_segments,
)
from safemargin.ephemeris.formats.table import Table
from safemargin.ephemeris.model import BadEphemeris, CovarianceFrame, Part, Segment, quoted
from safemargin.ephemeris.times import tai_ns_of, utc_of

_KEYS = {
    key.upper(): key
    for key in (
        *("ScenarioEpoch", "CentralBody", "CoordinateSystem", "DistanceUnit", "TimeFormat"),
        *("TimeScale", "CovarianceFormat", "CovarianceCoordinateSystem"),
    )
}
_STATE_WIDTHS = {"EPHEMERISTIMEPOS": 3, "EPHEMERISTIMEPOSVEL": 6, "EPHEMERISTIMEPOSVELACC": 9}
_COVARIANCE_SIZES = {"COVARIANCETIMEPOS": 3, "COVARIANCETIMEPOSVEL": 6}
_UNITS_M = {"Meters": 1.0, "Kilometers": 1e3, "m": 1.0, "km": 1e3, "Feet": 0.3048}
_ORDERINGS: dict[str, Ordering] = {
    "LowerTriangular": "LTM",
    "UpperTriangular": "UTM",
    "LT": "LTM",
    "UT": "UTM",
}
_EARTH_FRAMES = {"FIXED": "ITRF", "INERTIAL": "GCRF"}  # what STK means by these for the Earth
_MOST_COMMENTS = 200
_LEAST_BURN_M_S = 1e-4


def read(lines: Iterator[tuple[int, bytes]]) -> Iterator[Part]:
    """Yield the file's header, its declared burns and its segments."""
    tables, comments, number = _Tables(), list[str](), 1
    for number, line in lines:
        words = line.split()
        if words[0].startswith(b"#"):
            if len(comments) < _MOST_COMMENTS:
                comments.append(line.decode(errors="replace"))
        elif not words[0][:1].isalpha():
            tables.add_numbers(words, number)
        elif line.upper().split() == [b"END", b"EPHEMERIS"]:
            break
        else:
            had_states = tables.states is not None
            tables.add_keyword(line.decode(errors="replace").split(), number)
            if tables.states and not had_states:
                yield free_header("\n".join(comments))
    else:
        raise BadEphemeris("END Ephemeris is missing; the file may be cut short", number)
    if not tables.states:
        raise BadEphemeris("there is no table of states, such as EphemerisTimePosVel", number)
    if any(line.lstrip().upper().startswith(b"BEGIN") for _, line in lines):
        raise BadEphemeris("a second ephemeris follows; give each its own file", number)
    segments = build_segments([tables.states], tables.covariances, number)
    yield from declared_burns("\n".join(comments))
    yield from _velocity_jumps(segments)
    yield from segments


def _velocity_jumps(segments: list[Segment]) -> Iterator[datetime]:
    """Yield the times of impulsive burns, at which STK writes a state before and one after."""
    for before, after in pairwise(segments):
        if np.linalg.norm(after.states[0, 3:] - before.states[-1, 3:]) > _LEAST_BURN_M_S:
            yield utc_of(int(after.epochs_ns[0]))


class _Tables:
    """Takes the file's lines in order, and collects its states and covariances."""

    def __init__(self) -> None:
        self.states: StateRows | None = None
        self.covariances: list[CovarianceRows] = []
        self._keys = Keywords(_KEYS.values())
        self._open: StateRows | CovarianceRows | None = None  # numbers elsewhere are not needed
        self._covariance_frame: CovarianceFrame = "RTN"
        self._epoch_ns: int | None = None  # None if each line has its own date

    def add_keyword(self, words: list[str], line: int) -> None:
        is_begin = words[0].upper() == "BEGIN" and len(words) > 1
        name, *values = words[1:] if is_begin else words
        key, was_open, self._open = name.upper(), self._open, None
        if key in _STATE_WIDTHS and not self.states:
            self._open = self.states = self._state_rows(_STATE_WIDTHS[key], line)
        elif key in _COVARIANCE_SIZES and self.states and not self.covariances:
            self._open = self._covariance_rows(_COVARIANCE_SIZES[key], self.states, line)
            self.covariances.append(self._open)
        elif "TIMEPOS" in key:
            expected = "one EphemerisTimePos, -PosVel or -PosVelAcc, and then any covariances"
            raise BadEphemeris(f"the table {quoted(name)} is not read; expected {expected}", line)
        elif key in _KEYS:
            if self.covariances or (self.states and not key.startswith("COVARIANCE")):
                raise BadEphemeris(f"{_KEYS[key]} belongs before the tables of numbers", line)
            self._keys.add(_KEYS[key], " ".join(values), line)
        elif was_open and not key.startswith(("END", "COVARIANCE", "NUMBEROF", "STATEERROR")):
            raise BadEphemeris("expected a time and its numbers", line)

    def add_numbers(self, words: list[bytes], line: int) -> None:
        if isinstance(rows := self._open, StateRows):
            rows.table.start(self._time_ns(words[0], line), line)
            rows.table.add(words[1:], line)
        elif rows:
            if not rows.table.missing:  # a covariance may run over several lines
                rows.start(self._time_ns(words[0], line), self._covariance_frame, line)
                words = words[1:]
            rows.table.add(words, line)

    def _time_ns(self, text: bytes, line: int) -> int:
        if self._epoch_ns is None:
            return epoch_ns(text, CCSDS_EPOCH, "UTC", line)
        return self._epoch_ns + offset_ns(text, line)

    def _state_rows(self, width: int, line: int) -> StateRows:
        self._choice("TimeScale", ["TAI"], line)
        if self._choice("TimeFormat", ["EpSec", "ISO-YMD"], line) == "EpSec":
            self._epoch_ns = _scenario_epoch_ns(*self._keys.required("ScenarioEpoch", line))
        name, frame_line = self._frame_name("CoordinateSystem", "Fixed", line)
        center, center_line = self._keys.get("CentralBody", "Earth", line)
        return StateRows(
            frame_names.state_frame(name, "CoordinateSystem", frame_line),
            Table("state", width, allows_jumps=True),
            center.upper(),
            center_line,
            units_m=[_UNITS_M[self._choice("DistanceUnit", list(_UNITS_M), line)]] * 6,
        )

    def _covariance_rows(self, size: int, states: StateRows, line: int) -> CovarianceRows:
        key = "CovarianceCoordinateSystem"
        name, frame_line = self._frame_name(key, states.frame, line)
        self._covariance_frame = frame_names.covariance_frame(name, key, frame_line)
        ordering = _ORDERINGS[self._choice("CovarianceFormat", list(_ORDERINGS), line)]
        return CovarianceRows(size, ordering, states.units_m, allows_jumps=True)

    def _frame_name(self, key: str, default: str, line: int) -> tuple[str, int]:
        name, line = self._keys.get(key, default, line)
        return _EARTH_FRAMES.get(name.upper(), name), line

    def _choice(self, key: str, allowed: list[str], line: int) -> str:
        """Return which of the allowed values a keyword has. The first is STK's default."""
        value, line = self._keys.get(key, allowed[0], line)
        if found := next((one for one in allowed if one.upper() == value.upper()), None):
            return found
        raise BadEphemeris(f"{key} is {quoted(value)}; expected {' or '.join(allowed[:2])}", line)


def _scenario_epoch_ns(text: str, line: int) -> int:
    try:
        if 1972 <= (epoch := parse_date(text)).year < 2200:
            return tai_ns_of(epoch)
    except ValueError:
        pass
    raise BadEphemeris("ScenarioEpoch is not a date, such as 5 Oct 2026 12:00:00", line)
