"""Reads the filters by level and by object, which the API and `watch` share."""

from collections.abc import Collection, Iterable

from safemargin.assessment.model import LEVELS, Assessment
from safemargin.cdm.message import normal_designator

_LONGEST_SEARCHED = 200  # PostgreSQL refuses a very long value in an index.


def searchable(text: str | None) -> str:
    """Return a name or a designator in the form in which it is compared and indexed."""
    folded = (text or "").casefold()[:_LONGEST_SEARCHED]
    return folded.replace("\0", "\ufffd").encode(errors="replace").decode()


def search_term(query: str) -> str:
    """Return what to look for: a whole designator or, unless it is a number, part of a name."""
    return searchable(normal_designator(query.strip()))


def levels_in(texts: Iterable[str]) -> list[str]:
    return choices_in(texts, "level", LEVELS)


def choices_in(texts: Iterable[str], name: str, allowed: Collection[str]) -> list[str]:
    """Return the values that a filter names, in any case, repeated or with commas between them."""
    chosen = ",".join(texts).lower().replace(",", " ").split()
    if not set(chosen) <= set(allowed):
        raise ValueError(f"{name} must be among {', '.join(allowed)}")
    return chosen


def matches(alert: Assessment, levels: Collection[str], query: str) -> bool:
    """Return True if an alert passes both filters. An empty filter passes every alert."""
    term = search_term(query)
    return (not levels or alert.level in levels) and any(
        term == searchable(body.designator)
        or (not term.isdigit() and term in searchable(body.name))
        for body in alert.objects
    )
