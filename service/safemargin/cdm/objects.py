"""Builds an object's names, and the fields that only inform: its type, orbit quality and operator.

An informative value that makes no sense is left out in silence. Nothing here raises, so none of
these fields can cost a message, and no contact can end up in an error.
"""

from safemargin.cdm import keys
from safemargin.cdm.message import (
    PackedContact,
    PackedDetails,
    PackedObject,
    Row,
    normal_designator,
)
from safemargin.cdm.radius import OWN_SOURCES
from safemargin.dates import parse_date

_TYPES = {name: name for name in ("PAYLOAD", "ROCKET BODY", "DEBRIS", "UNKNOWN", "OTHER")}
_TYPES |= {"ROCKET_BODY": "ROCKET BODY", "R/B": "ROCKET BODY", "DEB": "DEBRIS"}
_ANSWERS = {"YES": True, "Y": True, "TRUE": True, "NO": False, "N": False, "FALSE": False}
_NOT_GIVEN = {"", "-", "NONE", "NULL", "N/A", "NA", "UNKNOWN"}
_NO_DETAILS = PackedDetails()


def object_of(at: dict[str, int], texts: list[str], numbers: Row, radius: int) -> PackedObject:
    """Build the object that has the slots `at`, and whose radius has this source."""
    contact = texts[at["OPERATOR_ORGANIZATION"] : at["OPERATOR_EMAIL"] + 1]
    return PackedObject(
        designator=normal_designator(texts[at["OBJECT_DESIGNATOR"]]),
        name=texts[at["OBJECT_NAME"]] or None,
        international_designator=texts[at["INTERNATIONAL_DESIGNATOR"]] or None,
        ephemeris_name=texts[at["EPHEMERIS_NAME"]] or None,
        covariance_is_default=texts[at["COVARIANCE_METHOD"]].upper() == "DEFAULT",
        covariance_in_other_form=bool(texts[at["CX_X"]] or texts[at["CSIG3EIGVEC3"]]),
        radius_source=OWN_SOURCES[radius],
        details=_details(at, texts, numbers),
        contact=_contact(contact) if any(contact) else None,
    )


def _details(at: dict[str, int], texts: list[str], numbers: Row) -> PackedDetails | None:
    first = at["OBS_USED"] - keys.FIRST_NUMBER
    used, span_days, accepted_percent, rms = numbers[first : first + 4].tolist()
    observed = texts[at["TIME_LASTOB_END"]] or texts[at["TIME_LASTOB_START"]]
    try:
        last_observation = parse_date(observed, needs_seconds=False) if observed else None
    except ValueError:
        last_observation = None
    details = PackedDetails(  # an absent number is NaN, which fails every comparison
        _TYPES.get(texts[at["OBJECT_TYPE"]].upper()),
        _ANSWERS.get(texts[at["MANEUVERABLE"]].upper()),
        last_observation,
        int(used) if 0.0 <= used < 1e9 and used.is_integer() else None,
        span_days if span_days >= 0.0 else None,
        accepted_percent if 0.0 <= accepted_percent <= 100.0 else None,
        rms if rms >= 0.0 else None,
    )
    return None if details == _NO_DETAILS else details


def _contact(texts: list[str]) -> PackedContact | None:
    stated = [None if text.upper() in _NOT_GIVEN else text for text in texts]
    return PackedContact(*stated) if any(stated) else None
