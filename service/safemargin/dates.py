"""Parses CCSDS dates, and the other forms that providers and spreadsheets write."""

import calendar
import re
from datetime import UTC, datetime, timedelta

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_TIME = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d*)?))?"
    r"(?:\s*(?P<half>[AP])\.?M\.?)?"
)
_ZONE = r"\s*(?:Z|UTC?|GMT)?\s*(?:(?P<sign>[-+])(?P<hours>[01]\d)(?::?(?P<minutes>[0-5]\d))?)?"
_WEEKDAY = r"(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*\.?,?\s+)?"
_FORMS = [
    re.compile(form, re.I | re.A)
    for form in (
        rf"{_WEEKDAY}(?P<day>.{{6,24}}?)(?:(?<=\d)[T_]|,?\s+(?:at\s+)?){_TIME}{_ZONE}",
        rf"{_WEEKDAY}(?P<day>[A-Z]+\s+\d\d?)\s+{_TIME}{_ZONE}\s+(?P<year>\d{{4}})",  # C's ctime
        r"(?P<day>\d{7,8})T(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d(?:[.,]\d*)?)" + _ZONE,
    )
]
_DAY_PARTS = re.compile(
    r"(\d{4})(\d\d)(\d\d)|(\d{4})[-/]?(\d{3})"
    r"|(\d+|[a-z]+)[-/., ]*(?<!\d(?=\d))(\d+|[a-z]+)[-/., ]*(?<!\d(?=\d))(\d+)"
)
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")
_EXPECTED = "expected YYYY-MM-DDThh:mm:ss or YYYY-DDDThh:mm:ss"


def parse_date(text: str, fraction: str = "", needs_seconds: bool = True) -> datetime:
    """Return a time in UTC, or raise ValueError. `fraction` is Space-Track's separate field."""
    if not fraction and text[10:17:3] == "T::" and len(text) <= 26 and "1" <= text < "9":
        try:
            return datetime.fromisoformat(text + "Z")
        except ValueError:
            pass
    text = " ".join(text[:100].strip("\"' \xa0").replace("\u2212", "-").split())
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if not match:
        if _DAY_PARTS.fullmatch(text.lower()):
            _midnight(text.lower())  # its own fault comes first
        raise ValueError(_EXPECTED)
    parts = match.groupdict("")
    start = _midnight(f"{parts['day']} {parts.get('year', '')}".strip().lower())
    start = start.replace(hour=_hour(parts), minute=int(parts["minute"]))
    if parts["sign"]:
        offset = timedelta(hours=int(parts["hours"]), minutes=int(parts["minutes"] or 0))
        start += offset if parts["sign"] == "-" else -offset
    if needs_seconds and not parts["second"]:
        raise ValueError(f"it has no seconds; {_EXPECTED}")
    seconds = float(parts["second"].replace(",", ".") or 0)
    if seconds >= (61 if start.minute == 59 else 60):  # a leap second runs into the next minute
        raise ValueError("second must be in 0..59")
    if fraction and seconds.is_integer():
        seconds += _fraction_s(fraction)
    return start + timedelta(seconds=seconds)


def _midnight(text: str) -> datetime:
    """Return the start of the day that a text names, unless the text is ambiguous."""
    match = _DAY_PARTS.fullmatch(_ORDINAL.sub("", text))
    parts = [part for part in match.groups() if part] if match else []
    years = [part for part in (*parts[:1], *parts[2:]) if len(part) == 4 and part.isdigit()]
    if len(years) != 1:
        hint = "a year of two digits is ambiguous; " if parts and not years else ""
        raise ValueError(hint + _EXPECTED)
    year, is_year_first = int(years[0]), parts[0] == years[0]
    if not 1000 <= year < 9000:
        raise ValueError("the year is out of range")
    rest = parts[1:] if is_year_first else parts[:2]
    if len(rest) == 2:
        return datetime(year, *_month_and_day(rest[0], rest[1], is_year_first), tzinfo=UTC)
    if not 1 <= (day := int(rest[0])) <= 365 + calendar.isleap(year):
        raise ValueError(f"{year} has no day {day}")
    return datetime(year, 1, 1, tzinfo=UTC) + timedelta(days=day - 1)


def _month_and_day(first: str, second: str, is_month_first: bool) -> tuple[int, int]:
    name, day = (second, first) if second.isalpha() else (first, second)
    if not day.isdigit() or len(day) > 2 or (name.isdigit() and len(name) > 2):
        raise ValueError(_EXPECTED)
    if name.isalpha():
        for number, month in enumerate(_MONTHS, 1):
            if len(name) >= 3 and month.startswith(name):
                return number, int(day)
        raise ValueError(f"no month is called {name!r}")
    a, b = int(first), int(second)
    if is_month_first or a == b or b > 12:
        return a, b
    if a > 12:
        return b, a
    raise ValueError(f"it is ambiguous, as either number could be the month; {_EXPECTED}")


def _hour(parts: dict[str, str]) -> int:
    hour, half = int(parts["hour"]), parts.get("half", "").upper()
    if half and not 1 <= hour <= 12:
        raise ValueError(f"there is no hour {hour} {half}M")
    return hour % 12 + 12 * (half == "P") if half else hour


def _fraction_s(text: str) -> float:
    """Convert a fraction that counts milliseconds, so 23 is .023; more digits are decimals."""
    if re.fullmatch(r"[0-9]{1,9}", text):
        return float("0." + text.zfill(3))
    if re.fullmatch(r"0?[.,][0-9]+", text):
        return float(text.replace(",", "."))
    raise ValueError("its _FRACTION is not a count of milliseconds")
