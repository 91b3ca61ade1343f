"""Reads the fields of an object that only inform: its type, its orbit's quality and its operator.

A value that makes no sense is left out in silence. Nothing here raises, so none of these fields can
cost a message, and no contact can end up in an error.
"""

from collections.abc import Sequence
from datetime import datetime

from safemargin.cdm import keys, limits
from safemargin.cdm.message import PackedContact, PackedDetails
from safemargin.cdm.units import scale
from safemargin.dates import parse_date

_TYPES = {name: name for name in ("PAYLOAD", "ROCKET BODY", "DEBRIS", "UNKNOWN", "OTHER")}
_TYPES |= {"ROCKET_BODY": "ROCKET BODY", "R/B": "ROCKET BODY", "DEB": "DEBRIS"}
_ANSWERS = {"YES": True, "Y": True, "TRUE": True, "NO": False, "N": False, "FALSE": False}
_NOT_GIVEN = {"", "-", "NONE", "NULL", "N/A", "NA", "UNKNOWN"}
_NO_DETAILS = PackedDetails()


def details_of(texts: Sequence[str], numbers: Sequence[float]) -> PackedDetails | None:
    """Build the details from the values of `keys.DETAIL_TEXTS` and `keys.DETAIL_NUMBERS`."""
    object_type, maneuverable, last_end, last_start = texts
    used, span_days, accepted_percent, rms = numbers  # NaN fails every comparison below
    details = PackedDetails(
        _TYPES.get(object_type.upper()),
        _ANSWERS.get(maneuverable.upper()),
        _time(last_end) or _time(last_start),
        int(used) if 0 <= used < 1e9 and used.is_integer() else None,
        span_days if span_days >= 0 else None,
        accepted_percent if 0 <= accepted_percent <= 100 else None,
        rms if rms >= 0 else None,
    )
    return None if details == _NO_DETAILS else details


def contact_of(texts: Sequence[str]) -> PackedContact | None:
    """Build the operator's contact from the values of `keys.CONTACT`."""
    given = [None if text.upper() in _NOT_GIVEN else text for text in texts]
    return PackedContact(*given) if any(given) else None


def drag_error_m(uncertainty: float, sensitivity: str, decimal_comma: bool) -> list[float] | None:
    """Return the position error in RTN that one sigma of error in the air's density causes.

    That is the density forecast uncertainty times the sensitivity vector, given as `R T N [m]`.
    """
    text, _, unit = (
        sensitivity.replace(",", "." if decimal_comma else " ").lstrip("[").partition("[")
    )
    to_m = 1.0 if unit in ("", "m]") else scale(keys.FIRST["HBR"], unit.rstrip("]").split("|"))
    try:
        r, t, n = map(float, text.rstrip("] ").split())
    except ValueError:
        return None
    factor = uncertainty * to_m if to_m else -1.0
    is_sound = factor >= 0 and factor * (abs(r) + abs(t) + abs(n)) < limits.MAGNITUDE
    return [factor * r, factor * t, factor * n] if is_sound else None


def _time(text: str) -> datetime | None:
    try:
        return parse_date(text, needs_seconds=False) if text else None
    except ValueError:
        return None
