"""Puts a change of a conjunction, or a silent feed, into the words of a post."""

import re
from datetime import datetime
from typing import Literal

from pydantic import Field

from safemargin.assessment.model import Frozen, Level
from safemargin.text import metres, printable, probability
from safemargin.tracking.conjunction import Change, ChangeKind, Status
from safemargin.tracking.evidence.update import short_hash
from safemargin.tracking.freshness import Freshness
from safemargin.tracking.handling.burns import minute_of
from safemargin.tracking.priority import Priority

# Slack takes the three entities. Markdown has no escape that both Slack and Mattermost honour, so
# its marks, mentions and links become their full-width look-alikes.
_INERT = {ord("&"): "&amp;", ord("<"): "&lt;", ord(">"): "&gt;"} | {
    ord(mark): chr(ord(mark) + 0xFEE0) for mark in "*_~`[]@#|:$\\"
}
_TIME_OF_DAY = re.compile(r"(?<= \d\d)\uff1a(?=\d\d UTC)")  # Such a colon is no markup.
_LEAST_PC = 1e-30


class Notification(Frozen):
    """The body of a post to a receiver."""

    id: str = Field(description="The same on every retry.")
    previous_level: Level | None
    status: Status | None = Field(description="Null for a silent feed, and for a fault.")
    kind: ChangeKind | Literal["feed_silent", "fault", "fault_ended", "test"]
    text: str = Field(description="One line that Slack and Mattermost show as it is.")
    previous_priority: Priority | None = None
    url: str | None = Field(None, description="The conjunction's page, if the board has a URL.")


def notification(change: Change) -> Notification:
    """Word a change as one line, which leads with the priority and ends with the link."""
    status = change.status
    first, second = (inert(str(body)) for body in status.objects)
    tca = f"{status.tca:%Y-%m-%d %H:%M:%S} UTC"
    parts = (
        _lead(status),
        f"{status.level.upper()} ({_news(change)}): {first} and {second}, TCA {tca}.",
        _numbers(status),
        inert(status.why),
        inert(status.note or ""),
        status.priority_caveat,
        _handling(status),
        change.url,
    )
    return Notification(**dict(change), text=" ".join(filter(None, parts)))


def silence_notification(freshness: Freshness, now: datetime) -> Notification:
    return Notification(
        id=short_hash("silent since", freshness.newest or freshness.started),
        previous_level=None,
        status=None,
        kind="feed_silent",
        text=f"FEED SILENT: {freshness.describe_silence(now)}",
    )


def _lead(status: Status) -> str | None:
    if not (status.priority and status.decide_by):
        return None
    return f"{status.priority.upper()}, decide by {minute_of(status.decide_by)}."


def _handling(status: Status) -> str | None:
    """Say who has the conjunction in hand, so that a second person does not start on it."""
    handling = status.handling
    if handling.state == "open" or not handling.by:
        return None
    return f"Marked as {handling.state.replace('_', ' ')} by {inert(handling.by)}."


_NEWS_OF_KIND = {
    "pc_grew": "Pc has grown tenfold",
    "new_concern": "new from another source",
    "unknown_near_tca": "TCA is near",
    "reopened": "worse than when it was handled",
    "burn_overdue": "the planned burn is not marked as done",
    "reminder": "not acknowledged yet",
}


def _news(change: Change) -> str:
    """Say in a few words what has changed."""
    if change.kind in _NEWS_OF_KIND:
        return _NEWS_OF_KIND[change.kind]
    if change.kind == "priority" and change.previous_level:
        return f"priority was {change.previous_priority or 'none'}"
    return f"was {change.previous_level}" if change.previous_level else "new"


def _numbers(status: Status) -> str | None:
    """Give the margin and the Pc that count, which are the worst of their kinds."""
    sigma, margin_m = status.margin.sigma, status.margin.encounter_m
    pc, curved = status.pc, status.curved
    margin = f"{sigma:g}σ encounter margin {metres(margin_m)} m" if margin_m is not None else ""
    chance = f"Pc {probability(pc)}" if pc is not None else ""
    if curved and (margin_m is None or curved.margin_m < 0.95 * margin_m - 1):
        flat = f" ({metres(margin_m)} m on a straight line)" if margin_m is not None else ""
        margin = f"{sigma:g}σ curved margin {metres(curved.margin_m)} m{flat}"
    if curved and curved.pc > max(1.05 * (pc or 0), _LEAST_PC):
        chance = f"curved Pc {probability(curved.pc)}"
    shown_pc = max(pc or 0, curved.pc if curved else 0, _LEAST_PC)
    if status.pc_correlated and status.pc_correlated > 1.05 * shown_pc:
        chance = f"correlated Pc {probability(status.pc_correlated)}"
    return ", ".join(filter(None, (margin, chance))) + "." if margin or chance else None


def inert(text: str) -> str:
    """Disarm the markup in text that came from a CDM."""
    return _TIME_OF_DAY.sub(":", printable(text).translate(_INERT))
