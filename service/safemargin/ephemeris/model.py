"""What an ephemeris file holds, in SI units and on one time scale."""

import re
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from safemargin.ephemeris.times import utc_of
from safemargin.geometry.algebra import Floats

Epochs = NDArray[np.int64]  # nanoseconds of TAI, see times.py
StateFrame = Literal["EME2000", "GCRF", "ITRF", "TEME"]
CovarianceFrame = StateFrame | Literal["RTN"]


class BadEphemeris(Exception):
    """Why a file cannot be used. It goes to an agent's log, so it never quotes a number."""

    def __init__(self, problem: str, line: int | None = None) -> None:
        super().__init__(problem if line is None else f"line {line}: {problem}")
        self.line = line

    def about(self, path: str) -> str:
        return f"{path}{':' if self.line is None else ','} {self}"


def quoted(word: str) -> str:
    """A keyword's value, for an error. What is not a plain name may be part of a covariance."""
    return repr(word) if re.fullmatch(r"[A-Za-z][\w /-]{0,39}", word, re.A) else "not a name"


class Header(NamedTuple):
    object_ids: tuple[str, ...]  # whatever the header calls its object
    created: datetime | None
    is_candidate: bool = False  # the file says that it is a what-if, which may never be flown


@dataclass(frozen=True)
class Segment:
    """A stretch of orbit with no jump in it."""

    center: str
    center_line: int
    frame: StateFrame
    usable_ns: tuple[int, int]  # states beyond it only serve the interpolation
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
    header: Header
    segments: tuple[Segment, ...]
    stated_burns: tuple[datetime, ...] = ()  # from comments and manoeuvre blocks

    @cached_property
    def burns(self) -> tuple[datetime, ...]:
        """List the declared burns in order: those stated, and the start of each later segment."""
        starts_ns = sorted(segment.usable_ns[0] for segment in self.segments)
        return tuple(sorted({*self.stated_burns, *map(utc_of, starts_ns[1:])}))

    @cached_property
    def size_bytes(self) -> int:
        """Roughly, with epochs and Python's own share."""
        numbers = sum(part.states.nbytes + part.covariances.nbytes for part in self.segments)
        return numbers * 9 // 8 + 16_384 + 1024 * len(self.segments)

    def segment_at(self, tai_ns: int) -> Segment | None:
        """Where segments meet or overlap, the later one in the file."""
        return next((part for part in reversed(self.segments) if part.covers(tai_ns)), None)
