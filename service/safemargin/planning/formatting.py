"""Formats a plan's numbers, so that its table, its picture and its notes agree."""

import math
from datetime import datetime, timedelta


def count_of(count: int, thing: str) -> str:
    """Return a count with its noun, such as "1 pass" or "2 passes"."""
    plural = f"{thing}es" if thing.endswith("s") else f"{thing}s"
    return f"{count:,} {thing if count == 1 else plural}"


def utc(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M:%S} UTC"


def duration(span: timedelta) -> str:
    minutes = round(span.total_seconds() / 60)
    if minutes < 2:
        return f"{span.total_seconds():.0f} s"
    return f"{minutes // 60} h {minutes % 60:02} min" if minutes >= 60 else f"{minutes} min"


def mm_s(speed_m_s: float, whole_m_s: float | None = None, sign: str = "") -> str:
    """Format a speed in mm/s, without the unit, to four figures of the whole burn.

    That is precise enough for a burn that is copied from the text to still clear.
    """
    whole_mm_s = 1e3 * abs(whole_m_s or speed_m_s) or 1.0
    decimals = max(3 - math.floor(math.log10(whole_mm_s)), 0)
    return f"{1e3 * speed_m_s:{sign}z,.{decimals}f}"
