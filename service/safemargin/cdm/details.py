"""Reads the fields of an object that only inform: its type, its orbit's quality and its operator.

A value that makes no sense is left out in silence. Nothing here raises, so none of these fields can
cost a message, and no contact can end up in an error.
"""

from datetime import datetime
from typing import Any

from safemargin.cdm import keys
from safemargin.cdm.message import PackedContact, PackedDetails
from safemargin.dates import parse_date

_TYPES = {name: name for name in ("PAYLOAD", "ROCKET BODY", "DEBRIS", "UNKNOWN", "OTHER")}
_TYPES |= {"ROCKET_BODY": "ROCKET BODY", "R/B": "ROCKET BODY", "DEB": "DEBRIS"}
_ANSWERS = {"YES": True, "Y": True, "TRUE": True, "NO": False, "N": False, "FALSE": False}
_NOT_GIVEN = {"", "-", "NONE", "NULL", "N/A", "NA", "UNKNOWN"}
_NO_DETAILS = PackedDetails()


def details_of(given: list[Any], slots: dict[str, int]) -> PackedDetails | None:
    """Build the details of the object that has these slots, from each slot's text or number."""
    used, span_days = given[slots["OBS_USED"]], given[slots["ACTUAL_OD_SPAN"]]
    accepted_percent, rms = given[slots["RESIDUALS_ACCEPTED"]], given[slots["WEIGHTED_RMS"]]
    details = PackedDetails(  # an absent number is NaN, which fails every comparison
        _TYPES.get(given[slots["OBJECT_TYPE"]].upper()),
        _ANSWERS.get(given[slots["MANEUVERABLE"]].upper()),
        _time(given[slots["TIME_LASTOB_END"]] or given[slots["TIME_LASTOB_START"]]),
        int(used) if 0 <= used < 1e9 and used.is_integer() else None,
        span_days if span_days >= 0 else None,
        accepted_percent if 0 <= accepted_percent <= 100 else None,
        rms if rms >= 0 else None,
    )
    return None if details == _NO_DETAILS else details


def contact_of(given: list[Any], slots: dict[str, int]) -> PackedContact | None:
    """Build the contact of the object that has these slots."""
    first = slots[keys.CONTACT[0]]
    if not any(texts := given[first : first + len(keys.CONTACT)]):
        return None
    stated = [None if text.upper() in _NOT_GIVEN else text for text in texts]
    return PackedContact(*stated) if any(stated) else None


def _time(text: str) -> datetime | None:
    try:
        return parse_date(text, needs_seconds=False) if text else None
    except ValueError:
        return None
