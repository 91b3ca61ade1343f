"""Reads what an ephemeris declares in free text: its burns, and whether it is a candidate.

OEM and ITC have no keywords for these, so operators write them as comments:

    COMMENT MANEUVER = 2026-10-05T09:30:00
    COMMENT TRAJ_BASIS = CANDIDATE
"""

import re
from contextlib import suppress
from datetime import datetime

from safemargin.cdm.text.dates import parse_date

_BURN = re.compile(r"(?i)\bMAN(?:EUVER|OEUVRE)\s*=\s*(\d{4}-[\d-]+[T ]\d[\d:.]+(?:[-+][\d:]+)?)")
_BASIS = re.compile(r"(?i)\bTRAJ_BASIS\s*=\s*(\w+)")
_CANDIDATE_BASES = ("CANDIDATE", "HYPOTHETICAL")


def is_candidate_basis(basis: str) -> bool:
    """Return True if this value of TRAJ_BASIS marks an orbit that may never be flown."""
    return basis.upper() in _CANDIDATE_BASES


def declares_candidate(text: str) -> bool:
    return any(map(is_candidate_basis, _BASIS.findall(text)))


def declared_burns(text: str) -> list[datetime]:
    """List the burn times in a comment, which are in UTC.

    A time that cannot be read declares nothing, which errs towards caution.
    """
    burns = []
    for time in _BURN.findall(text):
        with suppress(ValueError):
            burns.append(parse_date(time, needs_seconds=False))
    return burns
