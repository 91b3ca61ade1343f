"""Adapts the text of a notification, which is written for Slack, to other receivers."""

from safemargin.tracking.conjunction import Status
from safemargin.tracking.paging.notification import inert

_SHOWN_AS = {
    "&lt;": "\N{FULLWIDTH LESS-THAN SIGN}",
    "&gt;": "\N{FULLWIDTH GREATER-THAN SIGN}",
    "&amp;": "&",
}
_LONGEST_TEXT = 880  # With a title, this fits PagerDuty's 1,024 characters.


def plain(text: str, longest: int = _LONGEST_TEXT) -> str:
    """Undo Slack's entities, and cut an overlong text in the middle, since its link comes last.

    Angle brackets become look-alikes, so that no receiver can take a name for a tag or a mention.
    """
    for entity, shown in _SHOWN_AS.items():
        text = text.replace(entity, shown)
    if len(text) <= longest:
        return text
    tail = longest // 4
    return f"{text[: longest - tail - 1]}…{text[-tail:]}"


def title_of(status: Status, lead: str) -> str:
    """Return a subject line that names a conjunction's two objects."""
    first, second = (inert(str(body)) for body in status.objects)
    return f"{lead}: {first} and {second}"


def inert_prose(text: str) -> str:
    """Disarm the markup in a sentence, but keep each colon before a space, which is harmless."""
    return ": ".join(map(inert, text.split(": ")))
