"""Parses HTTP's Retry-After header (RFC 9110, section 10.2.3)."""

from datetime import UTC, datetime
from email.utils import parsedate_to_datetime


def retry_after_s(header: str, now: datetime, longest_s: float) -> float | None:
    """Return the wait that a Retry-After header asks for, but at most `longest_s`.

    The header holds seconds or a date. Return None if it is unreadable or asks for no wait.
    """
    try:
        wait_s = float(header)
    except ValueError:
        try:
            date = parsedate_to_datetime(header)
        except (ValueError, OverflowError):
            return None
        wait_s = (date.replace(tzinfo=date.tzinfo or UTC) - now).total_seconds()
    return min(wait_s, longest_s) if wait_s > 0 else None
