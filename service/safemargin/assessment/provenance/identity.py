"""Tells whether two CDMs are about the same pass, and whether they come from the same source."""

import math
import re
from datetime import timedelta
from functools import lru_cache
from typing import NamedTuple

from safemargin.assessment.model import SAME_CONJUNCTION, Assessment
from safemargin.cdm import Cdm

_NO_NAME = r"unknown|unk|n/?a|none|null|not[ _-]?(?:available|applicable|assigned|given)"
# Providers give such a designator to every object that they have not identified.
_PLACEHOLDER = re.compile(
    rf"(?i)-\d+|(?:\W|_|{_NO_NAME}|un(?:identified|correlated|catalogu?ed|assigned)|analyst|uct"
    r"|tb[ad]|to be \w+|object|satellite|debris|x{3,}+)*+(?:0|9{5,})?\W*"
)
_NO_EPHEMERIS = re.compile(rf"(?i)\W*+(?:{_NO_NAME}|nan)?\W*")
_COSPAR_ID = re.compile(r"\d{4}-\d{3}[A-Z]{1,3}")
SAME_UNIDENTIFIED = timedelta(seconds=10)  # between two TCAs, if an object has no real designator
_SAME_SPEED = 0.01  # as a share of the relative speed


def is_one_pass(one: Assessment, other: Assessment, *, by_time_alone: bool = False) -> bool:
    """Return True if two assessments with the same designators are about the same pass.

    Set `by_time_alone` if one of them has no states, as when its CDM was rejected.
    """
    apart = abs(one.tca - other.tca)
    if not has_placeholder(one.objects[0].designator, one.objects[1].designator):
        return apart <= SAME_CONJUNCTION
    # With no name to go by, the pass itself must match. To split one in two is the safe mistake.
    if by_time_alone:
        return apart <= SAME_UNIDENTIFIED
    launches, other_launches = _launches(one), _launches(other)
    return (
        apart <= SAME_UNIDENTIFIED
        and math.isclose(one.relative_speed_m_s, other.relative_speed_m_s, rel_tol=_SAME_SPEED)
        and (launches <= other_launches or other_launches <= launches)
    )


@lru_cache(maxsize=1024)
def has_placeholder(*designators: str) -> bool:
    """Return True if any of the designators only stands for an unidentified object."""
    return any(map(_PLACEHOLDER.fullmatch, designators))


def _launches(assessment: Assessment) -> set[str]:
    """Return the well-formed international designators of the two objects."""
    given = (body.international_designator or "" for body in assessment.objects)
    return {text for text in given if _COSPAR_ID.fullmatch(text)}


class Source(NamedTuple):
    """Who made a CDM, and from what kind of data. Only a CDM's own source can replace it.

    A part is None if the CDM was rejected, and that part could not be read.
    """

    originator: str | None
    # The objects are in the order of their designators. An ephemeris's name changes with each
    # upload, so only the fact that there is one counts.
    first_has_ephemeris: bool | None
    second_has_ephemeris: bool | None
    # A feed's word that the CDM rests on other data than the originator's usual, such as optical
    # tracking. It is empty for the usual data, and for a CDM that was stored without a tag.
    tag: str = ""

    @classmethod
    def of(
        cls, cdm: Assessment | Cdm, *, is_partial: bool = False, tag: str | None = None
    ) -> "Source":
        """Return the source of a CDM. With `is_partial`, a missing part is unknown, not absent."""
        first, second = cdm.objects
        if second.designator < first.designator:
            first, second = second, first
        originator = (cdm.originator or "").casefold()
        names = first.ephemeris_name, second.ephemeris_name
        one, other = (None if is_partial and not name else is_ephemeris(name) for name in names)
        return cls((originator or None) if is_partial else originator, one, other, tag or "")

    def speaks_for(self, other: "Source") -> bool:
        """Return True if this source matches every part of the other that is known."""
        return all(theirs in (None, ours) for ours, theirs in zip(self, other, strict=True))


def is_ephemeris(ephemeris_name: str | None) -> bool:
    """Return True if a CDM's EPHEMERIS_NAME names an operator's ephemeris.

    The standard writes NONE for the originator's own tracking. Providers and spreadsheets also
    write `N/A`, `null`, a dash or nothing.
    """
    return not _NO_EPHEMERIS.fullmatch(ephemeris_name or "")
