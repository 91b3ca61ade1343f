"""The content of an ephemeris file, in SI units and on one time scale, whatever its format."""

import re
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from safemargin.geometry.algebra import Floats

Epochs = NDArray[np.int64]  # nanoseconds of TAI, as times.py counts them
StateFrame = Literal["EME2000", "GCRF", "ITRF", "TEME", "TOD", "MOD"]
# These axes follow the object. Velocities along them are inertial, except in a _ROTATING frame.
LocalFrame = Literal[
    "RTN", "TNW", "NTW", "VNC", "RTN_ROTATING", "TNW_ROTATING", "NTW_ROTATING", "VNC_ROTATING"
]
CovarianceFrame = StateFrame | LocalFrame


class BadEphemeris(Exception):
    """Says why a file cannot be used.

    The message goes to an agent's log, so it never quotes a number from the file.
    """

    def __init__(self, problem: str, line: int | None = None) -> None:
        super().__init__(problem if line is None else f"line {line}: {problem}")
        self.line = line

    def about(self, path: str) -> str:
        """Return the message with the file's path before it."""
        return f"{path}{':' if self.line is None else ','} {self}"


def quoted(word: str) -> str:
    """Quote a keyword's value for an error, unless it might be part of a secret covariance."""
    is_name = re.fullmatch(r"[A-Za-z][\w /-]{0,39}", word, re.A) and not re.search(r"\d{5}", word)
    return repr(word) if is_name else "not a name"


class Header(NamedTuple):
    """What the start of a file says, which is enough to list it without reading its states."""

    object_ids: tuple[str, ...]  # whatever the header calls its object
    created: datetime | None
    is_candidate: bool = False  # the file says that it is a what-if, which may never be flown
    packed_name: str = ""  # the file's name inside a zip archive


@dataclass(frozen=True)
class Segment:
    """A stretch of orbit with no jump in it, so that its states can be interpolated."""

    center: str
    center_line: int
    frame: StateFrame
    usable_ns: tuple[int, int]  # states outside this span only serve the interpolation
    epochs_ns: Epochs
    states: Floats  # (N, 6) in m and m/s, with the velocity as the frame sees it
    covariance_epochs_ns: Epochs
    covariances: Floats  # (M, 21) lower triangles by rows, in m and s
    covariance_frames: tuple[CovarianceFrame, ...]
    ends_early: bool = False  # its states stop a step or more before the time that it states

    def covers(self, tai_ns: int) -> bool:
        return self.usable_ns[0] <= tai_ns <= self.usable_ns[1]


Part = Header | Segment | datetime  # what a format's reader yields; a time is a declared burn


@dataclass(frozen=True)
class Ephemeris:
    """The whole of one file, which is of one object."""

    header: Header
    segments: tuple[Segment, ...]
    burns: tuple[datetime, ...] = ()  # the times at which the file declares a burn, in order

    @cached_property
    def size_bytes(self) -> int:
        """Estimate the memory that the ephemeris takes, with its epochs and Python's overhead."""
        numbers = sum(part.states.nbytes + part.covariances.nbytes for part in self.segments)
        return numbers * 9 // 8 + 16_384 + 1024 * len(self.segments)

    def segment_at(self, tai_ns: int) -> Segment | None:
        """Return the segment that covers this time. Of several, take the last in the file."""
        return next((part for part in reversed(self.segments) if part.covers(tai_ns)), None)
