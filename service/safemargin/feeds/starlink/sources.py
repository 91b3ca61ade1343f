"""Tells Starlink's sources apart: operators' ephemerides, and its own optical tracking.

One conjunction can have an active CDM from each at once, and neither replaces the other.
"""

from safemargin.feeds.starlink.api import Row

_EPHEMERIS = "operator_ephemeris"


def state_sources(row: Row) -> list[str]:
    """Return where each object's trajectory came from, in an order that every CDM shares."""
    sides = [
        (str(row.get(f"object{n}_id", n)), str(row.get(f"trajectory{n}_source") or _EPHEMERIS))
        for n in (1, 2)
    ]
    return [source for _, source in sorted(sides)]


def source_tag(row: Row) -> str | None:
    """Return the tag that makes a row's CDM a source of its own, or None for two ephemerides."""
    sources = state_sources(row)
    return None if set(sources) == {_EPHEMERIS} else "/".join(sources)
