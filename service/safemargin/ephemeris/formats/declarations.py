"""Reads what an ephemeris says in comments or a free header, where its format has no keyword.

Operators declare a burn, and mark an orbit as a what-if, with lines like these:

    COMMENT MANEUVER = 2026-10-05T09:30:00
    COMMENT TRAJ_BASIS = CANDIDATE
"""

import re
from contextlib import suppress
from datetime import datetime

from safemargin.dates import parse_date
from safemargin.ephemeris.model import Header

_TIME = r"(\d{4}-[\d-]+[T ]+\d[\d:.]+(?:[-+][\d:]+)?)"
_BURN = re.compile(rf"(?i)\bMAN(?:EUVER|OEUVRE)\s*=\s*{_TIME}")
_BASIS = re.compile(r"(?i)\bTRAJ_BASIS\s*=\s*(\w+)")
_CANDIDATE_BASES = ("CANDIDATE", "HYPOTHETICAL", "SIMULATED")
_CREATED = re.compile(rf"(?i)creat[a-z_ ]{{0,30}}[:=]\s*{_TIME}")
_OBJECT = re.compile(
    r"(?i)\b(?:norad|catalog|object|satellite|cospar|international)[a-z_ ]{0,30}[:=]\s*"
    r"(\d[\w-]*|[A-Z]\d{4}\b)"
)


def is_candidate_basis(basis: str) -> bool:
    """Return True if this value of TRAJ_BASIS marks an orbit that may never be flown."""
    return basis.upper() in _CANDIDATE_BASES


def declares_candidate(text: str) -> bool:
    """Return True if a comment marks its file as a what-if."""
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


def free_header(text: str) -> Header:
    """Find the object and the creation date in free text, which may have neither."""
    created = None
    if match := _CREATED.search(text):
        with suppress(ValueError):
            created = parse_date(match[1])
    return Header(tuple(_OBJECT.findall(text)), created, declares_candidate(text))
