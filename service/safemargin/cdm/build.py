"""From the text of the needed keys to a validated message. Every format ends here."""

import math
import re
from datetime import datetime
from typing import Any, NamedTuple

from safemargin.cdm import keys, limits
from safemargin.cdm.dates import parse_date
from safemargin.cdm.fields import Fields
from safemargin.cdm.message import EARTH_ROTATION_RAD_S, Cdm, Refusal, normal_designator
from safemargin.cdm.quantities import number, numbers, shown

ASSUMED_RADIUS_M = 10.0

_FRAMES = {"EME2000": "EME2000", "J2000": "EME2000", "GCRF": "GCRF", "ITRF": "ITRF"}
_ITRF_REALIZATION = re.compile(r"ITRF[-_ ]?(?:\d\d){1,2}")
_MESSAGE_ID, _ORIGINATOR, _CREATED, _TCA = (
    keys.slot(0, name) for name in ("MESSAGE_ID", "ORIGINATOR", "CREATION_DATE", "TCA")
)
_MISS, _PC, _EFFECTIVE_HBR, _COMMENT_HBR = (
    keys.slot(0, name) - keys.FIRST_NUMBER
    for name in ("MISS_DISTANCE", "COLLISION_PROBABILITY", "EFFECTIVE_HBR", "COMMENT HBR")
)
_validate = Cdm.__pydantic_validator__.validate_python

Numbers = list[Any]  # float or None, by slot less FIRST_NUMBER


class _Layout(NamedTuple):
    """Where one object's values are. Each run is in the order of `keys`."""

    name: str
    text: int  # a slot
    state: int  # these four index the numbers
    covariance: int
    radii: int
    comment_hbr: int


_FIRST, _SECOND = (
    _Layout(
        f"OBJECT{section}",
        keys.slot(section, "OBJECT_DESIGNATOR"),
        *(
            keys.slot(section, name) - keys.FIRST_NUMBER
            for name in ("X", "CR_R", "HBR", "COMMENT HBR")
        ),
    )
    for section in (1, 2)
)


def message_id(fields: Fields) -> str | None:
    return _text(fields.values[_MESSAGE_ID])


def build(fields: Fields) -> Cdm:
    """Raises a Refusal that names the line, the field and the cause."""
    values, given = fields.values, numbers(fields)
    if fields.repeats:
        _check_repeats(fields, given)
    tca = _date(fields, _TCA)
    frame, first = _object(fields, given, _FIRST)
    other_frame, second = _object(fields, given, _SECOND)
    if frame != other_frame:
        problem = f"REF_FRAME is {frame} for OBJECT1 and {other_frame} for OBJECT2; they must agree"
        raise Refusal("bad_frame", problem, fields.line_of(keys.slot(2, "REF_FRAME")))
    if not 0 <= (given[_PC] or 0) <= 1:
        raise _out_of_range(fields, _PC, "a probability from 0 to 1")
    radius_m, radius_source, is_assumed = _hard_body_radius(fields, given)
    cdm: Cdm = _validate(
        {
            "message_id": _text(values[_MESSAGE_ID]),
            "originator": _text(values[_ORIGINATOR]),
            "created": _date(fields, _CREATED) if values[_CREATED] else None,
            "tca": tca,
            "frame": frame,
            "objects": (first, second),
            "miss_distance_stated_m": given[_MISS],
            "pc_stated": given[_PC],
            "hard_body_radius_m": radius_m,
            "hard_body_radius_source": radius_source,
            "radius_is_assumed": is_assumed,
        }
    )
    return cdm


def _text(value: str) -> str | None:
    if len(value) > limits.TEXT_CHARACTERS:
        return value[: limits.TEXT_CHARACTERS - 1] + "…"
    return value.strip() or None


def _missing(fields: Fields, slot: int) -> Refusal:
    hint = "" if any(fields.values[slot + 1 :]) else "; the message may be cut short"
    return Refusal("missing_field", f"{keys.label(slot)} is missing{hint}", fields.line_of(slot))


def _out_of_range(fields: Fields, index: int, expected: str) -> Refusal:
    slot = keys.FIRST_NUMBER + index
    problem = f"{keys.label(slot)} is {shown(fields.values[slot])}; expected {expected}"
    return Refusal("bad_value", problem, fields.line_of(slot))


def _date(fields: Fields, slot: int) -> datetime:
    text, fraction = fields.values[slot : slot + 2]
    if not text:
        raise _missing(fields, slot)
    try:
        return parse_date(text, fraction)
    except ValueError as error:
        problem = f"{keys.label(slot)} is {shown(text)}, which is not a date: {error}"
        raise Refusal("bad_value", problem, fields.line_of(slot)) from None


def _check_repeats(fields: Fields, given: Numbers) -> None:
    for slot, text, unit, line in fields.repeats:
        first = fields.values[slot]
        if slot < keys.FIRST_NUMBER:
            agree = text.casefold() == first.casefold()
        else:
            a, b = given[slot - keys.FIRST_NUMBER], number(fields, slot, text, unit)
            agree = a == b or (
                a is not None and b is not None and math.isclose(a, b, rel_tol=1e-15)
            )
        if not agree:
            both = f"{shown(first)} and {shown(f'{text} [{unit}]' if unit else text)}"
            raise Refusal("conflict", f"{keys.label(slot)} is given twice, as {both}", line)


def _object(fields: Fields, given: Numbers, at: _Layout) -> tuple[str, dict[str, Any]]:
    designator, name, frame, center, method, xyz, eigen = fields.values[at.text : at.text + 7]
    state, covariance = given[at.state : at.covariance], given[at.covariance : at.radii]
    if None in state:
        raise _missing(fields, keys.FIRST_NUMBER + at.state + state.index(None))
    if None in covariance and covariance.count(None) < 6:
        raise _missing(fields, keys.FIRST_NUMBER + at.covariance + covariance.index(None))
    if not designator.strip():
        raise _missing(fields, at.text)
    frame = _FRAMES.get(frame) or _unusual_frame(fields, at.text + 2)
    if center and center.upper() != "EARTH":
        problem = f"{at.name} ORBIT_CENTER is {shown(center)}; only EARTH is assessed"
        raise Refusal("bad_frame", problem, fields.line_of(at.text + 3))

    x, y, z, vx, vy, vz = state
    if frame == "ITRF":  # add ω × r
        vx, vy = vx - EARTH_ROTATION_RAD_S * y, vy + EARTH_ROTATION_RAD_S * x
    radius_m, speed_m_s = math.hypot(x, y, z), math.hypot(vx, vy, vz)
    momentum = math.hypot(y * vz - z * vy, z * vx - x * vz, x * vy - y * vx)
    if radius_m < 1 or momentum <= 1e-9 * radius_m * max(speed_m_s, 1):
        problem = (
            f"{at.name} state (X to Z_DOT) gives no RTN frame: "
            "the position or the velocity is zero, or they are parallel"
        )
        raise Refusal("bad_state", problem, fields.line_of(keys.FIRST_NUMBER + at.state))

    has_covariance = any(covariance)
    return frame, {
        "designator": normal_designator(_text(designator) or ""),
        "name": _text(name),
        "position_m": (x, y, z),
        "inertial_velocity_m_s": (vx, vy, vz),
        "covariance_rtn_m2": covariance if has_covariance else None,
        "covariance_is_default": method.upper() == "DEFAULT",
        "covariance_in_other_form": not has_covariance and bool(xyz or eigen),
    }


def _unusual_frame(fields: Fields, slot: int) -> str:
    text = fields.values[slot].strip("\"' \xa0").upper()
    if not text:
        raise _missing(fields, slot)
    if frame := "ITRF" if _ITRF_REALIZATION.fullmatch(text) else _FRAMES.get(text):
        return frame
    problem = f"{keys.label(slot)} is {shown(fields.values[slot])}; expected EME2000, GCRF or ITRF"
    raise Refusal("bad_frame", problem, fields.line_of(slot))


def _hard_body_radius(fields: Fields, given: Numbers) -> tuple[float, str, bool]:
    """The combined radius, where it came from, and whether any of it is assumed."""

    def radius_m(index: int) -> float:
        if (given[index] or 0) < 0:
            raise _out_of_range(fields, index, "a radius of 0 or more")
        return given[index] or 0.0

    # One in each object's block can only be meant as that object's own, so they add up.
    in_objects_m = radius_m(_FIRST.comment_hbr) + radius_m(_SECOND.comment_hbr)
    comment_m, effective_m = max(radius_m(_COMMENT_HBR), in_objects_m), radius_m(_EFFECTIVE_HBR)
    if effective_m > comment_m:
        return effective_m, "EFFECTIVE_HBR", False
    if comment_m:
        return comment_m, "COMMENT HBR", False
    total_m, sources = 0.0, []
    for at in (_FIRST, _SECOND):
        stated = ((radius_m(at.radii + i), name) for i, name in enumerate(keys.RADII))
        own_m, source = next((pair for pair in stated if pair[0]), (ASSUMED_RADIUS_M, "assumed"))
        total_m += own_m
        sources.append(source)
    return total_m, " + ".join(sources), "assumed" in sources
