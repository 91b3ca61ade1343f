"""Decides when one CDM replaces another for the same pass.

Any CDM may raise a level, but only better evidence may lower it. So a CDM stands until its own
source sends one that is surely newer and fit to be trusted.
"""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Protocol, TypeVar

from safemargin.assessment.provenance.dating import Dating
from safemargin.assessment.provenance.identity import Source


class Evidence(Protocol):
    """What the rule needs to know about a CDM."""

    @property
    def source(self) -> Source: ...

    @property
    def dating(self) -> Dating: ...

    @property
    def is_unknown(self) -> bool:
        """Return True if the CDM's data is too poor to give a level."""

    @property
    def is_faulty(self) -> bool:
        """Return True if a part of the CDM is missing that might have raised its level."""


E = TypeVar("E", bound=Evidence)


def may_lower(cdm: Evidence) -> bool:
    """Return True if the CDM is good enough evidence to lower the level of its pass."""
    return not (cdm.is_unknown or cdm.is_faulty)


def supersedes(new: Evidence, old: Evidence) -> bool:
    """Return True if `new` replaces `old`. Both must be about one pass, and neither a what-if."""
    return (
        new.source.speaks_for(old.source)
        and new.dating.is_surely_after(old.dating)
        and (may_lower(new) or (new.is_unknown and old.is_unknown))
    )


def not_superseded(cdms: Sequence[E], comparable: Callable[[E, E], bool]) -> list[E]:
    """Return the CDMs that no other one replaces, in the order given.

    `comparable(new, old)` says whether the two are about one pass, and adds any condition of the
    caller's own. Give the CDMs in order of date, so that a flood of CDMs with one date, or with
    none, is not compared in pairs.
    """
    dated = [cdm for cdm in cdms if not cdm.dating.is_misdated]
    standing = []
    for created, same_date in groupby(cdms, lambda cdm: cdm.dating.created):
        others = [new for new in dated if new.dating.created != created]
        standing += [
            old
            for old in same_date
            if not any(supersedes(new, old) and comparable(new, old) for new in others)
        ]
    return standing
