"""Builds an object's names, and the fields that only inform: its type, orbit quality and operator.

An informative value that makes no sense is left out in silence. Nothing here raises, so none of
these fields can cost a message, and no contact can end up in an error.
"""

from safemargin.cdm.message import PackedContact, PackedDetails, PackedObject, normal_designator
from safemargin.cdm.radius import OWN_SOURCES
from safemargin.dates import parse_date

_TYPES = {name: name for name in ("PAYLOAD", "ROCKET BODY", "DEBRIS", "UNKNOWN", "OTHER")}
_TYPES |= {"ROCKET_BODY": "ROCKET BODY", "R/B": "ROCKET BODY", "DEB": "DEBRIS"}
_ANSWERS = {"YES": True, "Y": True, "TRUE": True, "NO": False, "N": False, "FALSE": False}
_NOT_GIVEN = {"", "-", "NONE", "NULL", "N/A", "NA", "UNKNOWN"}
_NO_DETAILS = PackedDetails()


def object_of(texts: list[str], fit: tuple[float, ...], radius_source: int) -> PackedObject:
    """Build an object from its texts, in the order of `keys`, and the quality of its fit."""
    (
        designator, name, international, ephemeris, _, _, method, xyz, eigenvectors,
        kind, maneuverable, observed_to, observed_from, organization, position, phone, email,
    ) = texts  # fmt: skip
    used, span_days, accepted_percent, rms = fit
    observed = observed_to or observed_from
    try:
        last_observation = parse_date(observed, needs_seconds=False) if observed else None
    except ValueError:
        last_observation = None
    details = PackedDetails(  # an absent number is NaN, which fails every comparison
        _TYPES.get(kind.upper()),
        _ANSWERS.get(maneuverable.upper()),
        last_observation,
        int(used) if 0.0 <= used < 1e9 and used.is_integer() else None,
        span_days if span_days >= 0.0 else None,
        accepted_percent if 0.0 <= accepted_percent <= 100.0 else None,
        rms if rms >= 0.0 else None,
    )
    has_contact = organization or position or phone or email
    stated = has_contact and [None if text.upper() in _NOT_GIVEN else text for text in texts[-4:]]
    return PackedObject(
        designator=normal_designator(designator),
        name=name or None,
        international_designator=international or None,
        ephemeris_name=ephemeris or None,
        covariance_is_default=method.upper() == "DEFAULT",
        covariance_in_other_form=bool(xyz or eigenvectors),
        radius_source=OWN_SOURCES[radius_source],
        details=None if details == _NO_DETAILS else details,
        contact=PackedContact(*stated) if stated and any(stated) else None,
    )
