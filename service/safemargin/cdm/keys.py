"""Lists the CDM keys that we read, and gives each a numbered slot for its value.

A section is 0 for the header, and 1 or 2 for an object. Each object has its own slots.
"""

import re
from collections.abc import Iterable
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from safemargin.cdm.limits import MAGNITUDE


class Key(NamedTuple):
    name: str
    quantity: str = "text"  # or one of `units.TO_SI`
    unit: str = ""  # the standard's, which applies when none is stated
    aliases: tuple[str, ...] = ()
    field: str = ""  # a number's field in GIVEN; consecutive keys with one field make an array
    is_needed: bool = False  # the margin needs it, so a fault in it rejects the message
    bounds: tuple[float, float] = (-MAGNITUDE, MAGNITUDE)  # in SI; a number outside is a fault


def _radius(name: str, field: str, *aliases: str) -> Key:
    return Key(name, "length", "m", aliases, field, bounds=(0.0, MAGNITUDE))


_HBR_NAMES = ("HBR", "COMBINED HBR", "HARD BODY RADIUS", "COMBINED HARD BODY RADIUS")
_HBR_COMMENTS = [f"COMMENT {name}" for name in _HBR_NAMES]
_PC_NAMES = ("PROBABILITY_OF_COLLISION", "COLLISION_PROB", "COLLISION_PROBABILITIES")
_COMBINED_NAMES = ("COMMENT EFFECTIVE_HBR", "COMBINED_HBR", "COMBINED_HARD_BODY_RADIUS")
_HEADER = (
    Key("MESSAGE_ID"),
    Key("ORIGINATOR"),
    Key("CREATION_DATE"),
    Key("CREATION_DATE_FRACTION"),
    Key("TCA", aliases=("TIME_OF_CLOSEST_APPROACH",), is_needed=True),
    Key("TCA_FRACTION", is_needed=True),
    Key("MISS_DISTANCE", "length", "m", field="miss_distance_stated_m"),
    Key("COLLISION_PROBABILITY", "probability", "", _PC_NAMES, "pc", bounds=(0.0, 1.0)),
    _radius("EFFECTIVE_HBR", "effective_hbr_m", *_COMBINED_NAMES),
    _radius("COMMENT HBR", "comment_hbr_m", *_HBR_COMMENTS, "HBR", "HARD_BODY_RADIUS"),
)
STATE = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
COVARIANCE = ("CR_R", "CT_R", "CT_T", "CN_R", "CN_T", "CN_N")
VELOCITY_COVARIANCE = tuple(
    f"C{row}DOT_{column}"
    for i, row in enumerate("RTN")
    for column in ("R", "T", "N", "RDOT", "TDOT", "NDOT")[: 4 + i]
)
RADII = ("HBR", "Operator Hard Body Radius", "Exclusion Volume Radius")  # by preference
_RATES = {1: ("area rate", "m**2/s"), 2: ("speed squared", "m**2/s**2")}  # by the count of DOTs
_SENSITIVITY_NAMES = ("DCP Sensitivity Vector RTN Pos", "DCP_SENSITIVITY_VECTOR_POSITION")
_DENSITY_NAMES = ("DCP Density Forecast Uncertainty", "DENSITY_FORECAST_UNCERTAINTY")
CONTACT = tuple(f"OPERATOR_{n}" for n in ("ORGANIZATION", "CONTACT_POSITION", "PHONE", "EMAIL"))


def _also_in_comments(names: tuple[str, ...]) -> tuple[str, ...]:
    return *names, *(f"COMMENT {name}" for name in names)


# These keys only inform. They never make an input count as a CDM, and their faults raise no flag.
_INFORMATIVE = (
    *map(Key, ("OBJECT_TYPE", "MANEUVERABLE", "TIME_LASTOB_END", "TIME_LASTOB_START", *CONTACT)),
    Key("OBS_USED", "ratio", field="observations"),
    Key("ACTUAL_OD_SPAN", "days", "d", field="span_days"),
    Key("RESIDUALS_ACCEPTED", "percent", "%", field="accepted_percent"),
    Key("WEIGHTED_RMS", "ratio", field="rms"),
    Key("DCP_DENSITY", "ratio", "", _also_in_comments(_DENSITY_NAMES), "density_uncertainty"),
    Key("DCP_SENSITIVITY", "length", "m", _also_in_comments(_SENSITIVITY_NAMES), "sensitivity_m"),
    *(Key(f"DCP_SENSITIVITY_{axis}", "length", "m", field="sensitivity_m") for axis in "TN"),
)
_OBJECT = (
    Key("OBJECT_DESIGNATOR", is_needed=True),
    Key("OBJECT_NAME"),
    Key("INTERNATIONAL_DESIGNATOR"),
    Key("EPHEMERIS_NAME"),
    Key("REF_FRAME", aliases=("REFERENCE_FRAME",), is_needed=True),
    Key("ORBIT_CENTER", aliases=("ORBIT_CENTRE",), is_needed=True),
    Key("COVARIANCE_METHOD", aliases=("COV_METHOD",)),
    Key("CX_X"),  # only as signs of a covariance in a form that we do not read
    Key("CSIG3EIGVEC3"),
    *(Key(name, "length", "km", field="position_m", is_needed=True) for name in STATE[:3]),
    *(Key(n, "speed", "km/s", field="inertial_velocity_m_s", is_needed=True) for n in STATE[3:]),
    *(Key(name, "area", "m**2", field="covariance_rtn_m2", is_needed=True) for name in COVARIANCE),
    *(Key(n, *_RATES[n.count("DOT")], (), "velocity_covariance_rtn") for n in VELOCITY_COVARIANCE),
    Key("AREA_PC", "area", "m**2", field="area_m2"),
    _radius("HBR", "radii_m", "HARD_BODY_RADIUS"),
    *(_radius(name, "radii_m", f"COMMENT {name}") for name in RADII[1:]),
    _radius("COMMENT HBR", "comment_hbr_m", *_HBR_COMMENTS),
    Key("RADIUS", "length", "m", field="loose_hbr_m", bounds=(0.0, 500.0)),  # or is it the orbit's?
    *_INFORMATIVE,
)

# Each slot is a section and a key. The slots for text come first, and then those for numbers.
SLOTS = sorted(
    ((section, key) for section, keys in enumerate((_HEADER, _OBJECT, _OBJECT)) for key in keys),
    key=lambda slot: slot[1].quantity != "text",
)
FIRST_NUMBER = sum(key.quantity == "text" for _, key in SLOTS)
NUMBERS = len(SLOTS) - FIRST_NUMBER
BOUNDS = np.array([key.bounds for _, key in SLOTS[FIRST_NUMBER:]])
BOUNDS.flags.writeable = False  # as a kernel sees it, so that one compiled version serves all
INFORMATIVE = frozenset(slot for slot, (_, key) in enumerate(SLOTS) if key in _INFORMATIVE)

# The stated Pc and the radii are bounded by zero. Missing one could make the verdict too mild.
ALARMING = frozenset(slot for slot, (_, key) in enumerate(SLOTS) if key.bounds[0] == 0.0)


def _number_fields(section: Iterable[Key]) -> list[tuple[Any, ...]]:
    runs = groupby(key.field for key in section if key.quantity != "text")
    counts = [(field, len(list(run))) for field, run in runs]
    return [(field, "f8", (count,) if count > 1 else ()) for field, count in counts]


# GIVEN names the numeric slots, in their order. A number that a message does not give is NaN.
# `packing.pack` copies each field to the one of the same name in `message.ROW`, if there is one.
_GIVEN_OBJECT = np.dtype(_number_fields(_OBJECT), align=True)
GIVEN = np.dtype(
    [*_number_fields(_HEADER), ("first", _GIVEN_OBJECT), ("second", _GIVEN_OBJECT)], align=True
)
assert GIVEN.itemsize == 8 * NUMBERS


def plain(name: str) -> str:
    """Return only a name's letters and digits, as capitals, since writers vary the rest."""
    return re.sub(r"[^A-Z0-9]", "", name.upper())


# A header's key counts in every section, unless that section has its own key of the same name.
SLOT_OF = [
    {
        plain(name): slot
        for slot, (own, key) in enumerate(SLOTS)
        for name in (key.name, *key.aliases)
        if own in (0, section)
    }
    for section in range(3)
]
# These give each section's slots by the keys' standard names.
HEADER, FIRST, SECOND = (
    {key.name: slot for slot, (own, key) in enumerate(SLOTS) if own == section}
    for section in range(3)
)
# Such a key has three numbers in one value. The formats spread them over its slot and the next two.
VECTORS = FIRST["DCP_SENSITIVITY"], SECOND["DCP_SENSITIVITY"]


def label(slot: int) -> str:
    """Return a slot's key as an error names it, such as `OBJECT2 X`."""
    section, key = SLOTS[slot]
    return f"OBJECT{section} {key.name}" if section else key.name


SUMMARY_PROBLEM = "this is a Space-Track cdm_public summary, which holds no states; fetch class cdm"
