"""Collects a segment's records as a format's reader finds them, and checks them."""

import re
from array import array
from collections.abc import Sequence
from datetime import date, timedelta
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from safemargin.ephemeris.model import (
    BadEphemeris,
    CovarianceFrame,
    Epochs,
    Segment,
    StateFrame,
    quoted,
)
from safemargin.ephemeris.times import SECOND_NS, midnight_ns
from safemargin.geometry.algebra import Floats

_EPOCHS = {
    "YYYY-MM-DDThh:mm:ss or YYYY-DDDThh:mm:ss": re.compile(
        rb"(\d{4}-(?:\d\d-\d\d|\d{3}))[Tt](\d\d):(\d\d):(\d\d)(?:\.(\d*))?[Zz]?"
    ),
    "yyyyDDDhhmmss.sss": re.compile(rb"(\d{7})(\d\d)(\d\d)(\d\d)(?:\.(\d*))?"),
}
CCSDS_EPOCH, ITC_EPOCH = _EPOCHS
_FRAMES: dict[str, CovarianceFrame] = {
    **dict.fromkeys(("EME2000", "J2000", "MEME", "MEME2000"), "EME2000"),
    **dict.fromkeys(("GCRF", "ICRF"), "GCRF"),
    **dict.fromkeys(("RTN", "RSW", "RIC", "UVW"), "RTN"),
    "ITRF": "ITRF",
    "TEME": "TEME",
}
_VARIANCES = [0, 2, 5, 9, 14, 20]
_MOST_KM = 1e12  # keeps every product of the numbers finite


def is_frame(name: str) -> bool:
    return name.upper() in _FRAMES


def frame_named(name: str, key: str, line: int) -> CovarianceFrame:
    plain = re.sub(r"^ITRF[-_ ]?(\d\d){1,2}$", "ITRF", name.upper())
    if plain not in _FRAMES:
        expected = "EME2000, GCRF, ITRF or TEME, or RTN for a covariance"
        raise BadEphemeris(f"{key} is {quoted(name)}; expected {expected}", line)
    return _FRAMES[plain]


def frame_in_name(file_name: str) -> StateFrame:
    """Return the frame that starts a file's name, as in TEME_25544_…, or else EME2000."""
    start = re.split(r"[-_. ]", file_name)[0]
    if not (is_frame(start) or re.match(r"(?i)ITRF|(?:TOD|MOD|ECEF|ECF|EFG|TDR)$", start)):
        return "EME2000"
    frame = frame_named(start, "the frame that starts the file's name", 1)
    return "EME2000" if frame == "RTN" else frame


def epoch_ns(text: bytes, form: str, system: str, line: int) -> int:
    if match := _EPOCHS[form].fullmatch(text):
        hour, minute, second = int(match[2]), int(match[3]), int(match[4])
        start_ns = _midnight_ns(match[1], system)
        if start_ns is not None and hour < 24 and minute < 60 and second < 60 + (minute == 59):
            fraction_ns = int((match[5] or b"").ljust(9, b"0")[:9])
            return start_ns + (3600 * hour + 60 * minute + second) * SECOND_NS + fraction_ns
    raise BadEphemeris(f"expected an epoch from 1972 to 2199, as {form}", line)


@lru_cache(maxsize=64)
def _midnight_ns(day_text: bytes, system: str) -> int | None:
    year, rest = int(day_text[:4]), day_text[4:].replace(b"-", b"")
    try:
        if len(rest) == 3:
            day = date(year, 1, 1) + timedelta(days=int(rest) - 1)
        else:
            day = date(year, int(rest[:2]), int(rest[2:]))
    except (ValueError, OverflowError):
        return None
    return midnight_ns(day, system) if 1972 <= day.year == year < 2200 else None


class Table:
    """Records of `width` numbers. A record may run over several lines."""

    def __init__(self, what: str, width: int) -> None:
        self._what, self._width = what, width
        self._epochs_ns, self._lines, self._numbers = array("q"), array("q"), array("d")

    def __len__(self) -> int:
        return len(self._epochs_ns)

    @property
    def missing(self) -> int:
        """How many numbers the last record still lacks."""
        return len(self._epochs_ns) * self._width - len(self._numbers)

    def start(self, tai_ns: int, line: int) -> None:
        self.require_whole()
        if self._epochs_ns and tai_ns <= self._epochs_ns[-1]:
            raise BadEphemeris(f"this {self._what} is not later than the one before it", line)
        self._epochs_ns.append(tai_ns)
        self._lines.append(line)

    def add(self, words: Sequence[bytes], line: int) -> None:
        try:
            self._numbers.fromlist(list(map(float, words)))
        except ValueError:
            self._numbers.fromlist([self._fortran(word, line) for word in words])

    def _fortran(self, word: bytes, line: int) -> float:
        try:
            return float(word.lower().replace(b"d", b"e"))
        except ValueError:
            raise BadEphemeris(f"a value of this {self._what} is not a number", line) from None

    def require_whole(self) -> None:
        if self.missing:
            count = f"{self._width - self.missing} of its {self._width} numbers"
            raise BadEphemeris(f"this {self._what} has {count}", self._lines[-1])

    def arrays(self) -> tuple[Epochs, Floats]:
        self.require_whole()
        rows = np.array(self._numbers).reshape(-1, self._width)
        self.refuse(~(abs(rows) < _MOST_KM).all(axis=1), "has a value that is out of range")
        return np.array(self._epochs_ns, np.int64), rows

    def refuse(self, is_bad: NDArray[np.bool_] | np.bool_, problem: str) -> None:
        if is_bad.any():
            raise BadEphemeris(f"this {self._what} {problem}", self._lines[int(is_bad.argmax())])


class SegmentBuilder:
    """Takes numbers in km and s, as both formats have them."""

    def __init__(self, frame: StateFrame, center: str, center_line: int) -> None:
        self.frame, self._center, self._center_line = frame, center, center_line
        self.states, self.covariances = Table("state", 6), Table("covariance", 21)
        self.covariance_frames: list[CovarianceFrame] = []
        self.stated_stop_ns = 0

    def build(self, line: int, first_ns: int | None = None, last_ns: int | None = None) -> Segment:
        if not self.states:
            raise BadEphemeris("the segment has no states; the file may be cut short", line)
        epochs_ns, states_km = self.states.arrays()
        covariance_epochs_ns, covariances_km = self.covariances.arrays()
        is_negative = (covariances_km[:, _VARIANCES] < 0).any(axis=1)
        self.covariances.refuse(is_negative, "has a negative variance")
        if self._center == "EARTH":
            self._check_orbit(states_km[:, :3], states_km[:, 3:])
        start_ns, end_ns = int(epochs_ns[0]), int(epochs_ns[-1])
        step_ns = int(np.diff(epochs_ns[-2:]).max(initial=SECOND_NS))
        return Segment(
            center=self._center,
            center_line=self._center_line,
            frame=self.frame,
            usable_ns=(max(start_ns, first_ns or start_ns), min(end_ns, last_ns or end_ns)),
            epochs_ns=epochs_ns,
            states=1e3 * states_km,
            covariance_epochs_ns=covariance_epochs_ns,
            covariances=1e6 * covariances_km,
            covariance_frames=tuple(self.covariance_frames),
            ends_early=end_ns + 0.99 * step_ns < (last_ns or self.stated_stop_ns),
        )

    def _check_orbit(self, positions_km: Floats, velocities_km_s: Floats) -> None:
        radii_km = np.linalg.norm(positions_km, axis=1)
        is_bad = (radii_km < 6000) | (radii_km > 2e6)
        if self.frame != "ITRF":  # in which a geostationary object stands still
            is_bad |= np.linalg.norm(np.cross(positions_km, velocities_km_s), axis=1) < 1.0
        is_bad |= np.linalg.norm(velocities_km_s, axis=1) > 200
        self.states.refuse(is_bad, "is not one of an Earth orbit, in km and km/s")
