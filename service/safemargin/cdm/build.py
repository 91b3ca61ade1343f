"""Turns the text of a message's keys into a checked CDM. Every format ends here."""

import math
import re
from collections.abc import Set
from contextlib import suppress
from datetime import datetime
from operator import itemgetter
from typing import Any, get_args

import numpy as np

from safemargin.cdm import details, faults, keys, limits, packing, radius
from safemargin.cdm.fields import Fields
from safemargin.cdm.keys import FIRST, HEADER, SECOND
from safemargin.cdm.message import (
    ROW,
    Frame,
    PackedCdm,
    PackedObject,
    ReadError,
    Row,
    normal_designator,
)
from safemargin.cdm.quantities import quoted, read_numbers
from safemargin.dates import parse_date

_FRAMES: dict[str, Frame] = {"J2000": "EME2000", **{frame: frame for frame in get_args(Frame)}}
_ITRF_REALIZATION = re.compile(r"ITRF[-_ ]?(?:\d\d){1,2}")
_MESSAGE_ID, _ORIGINATOR = HEADER["MESSAGE_ID"], HEADER["ORIGINATOR"]
_CREATED, _TCA = HEADER["CREATION_DATE"], HEADER["TCA"]
_FRACTION_OF = {_CREATED: HEADER["CREATION_DATE_FRACTION"], _TCA: HEADER["TCA_FRACTION"]}
_NO_SLOTS: Set[int] = frozenset()
_frames_and_centers = itemgetter(
    *(at[name] for name in ("REF_FRAME", "ORBIT_CENTER") for at in (FIRST, SECOND))
)


def identifying_fields(fields: Fields) -> dict[str, Any]:
    """Return what can still be read of a rejected message, as fields of its `Rejection`."""
    texts = [_tidy(text) or None for text in fields.texts]
    found: dict[str, Any] = {"message_id": texts[_MESSAGE_ID], "originator": texts[_ORIGINATOR]}
    first, second = (texts[at["OBJECT_DESIGNATOR"]] for at in (FIRST, SECOND))
    if first and second:
        found["designators"] = normal_designator(first), normal_designator(second)
        found["ephemeris_names"] = texts[FIRST["EPHEMERIS_NAME"]], texts[SECOND["EPHEMERIS_NAME"]]
    for name, slot in (("tca", _TCA), ("created", _CREATED)):
        with suppress(ReadError):
            found[name] = _date(fields, slot)
    return found


def build(fields: Fields, has_impossible_value: bool = False) -> PackedCdm:
    """Build the CDM, or raise a ReadError that names the line, the field and the cause."""
    numbers, row = np.empty(keys.NUMBERS), np.empty(ROW.itemsize // 8)
    if read_numbers(fields, numbers) and not fields.repeats and not has_impossible_value:
        texts, faulty = fields.texts, _NO_SLOTS
    else:
        texts, faulty = faults.resolve(fields, numbers)
    joined = "".join(texts)
    is_long = len(joined) > limits.TEXT_CHARACTERS and max(map(len, texts)) > limits.TEXT_CHARACTERS
    if is_long or not joined.isascii():
        texts = [_tidy(text) for text in texts]

    tca, created = _date(fields, _TCA), None
    try:
        created = _date(fields, _CREATED) if texts[_CREATED] else None
    except ReadError:
        faulty |= {_CREATED}
    for slot in FIRST["OBJECT_DESIGNATOR"], SECOND["OBJECT_DESIGNATOR"]:
        if not texts[slot]:
            raise _missing(fields, slot)
    frame = _plain_frame(texts) or _common_frame(fields)
    fault, (combined, own1, own2), pc = packing.pack(numbers, frame == "ITRF", row)
    if fault == packing.IMPOSSIBLE_VALUE:
        return build(fields, has_impossible_value=True)
    if fault:
        raise _unsound(fields, FIRST if fault == packing.FIRST_UNSOUND else SECOND, numbers)
    given = [*texts, *numbers.tolist()]
    first, second = _object(given, FIRST, own1), _object(given, SECOND, own2)
    if combined == radius.SUM:
        source = f"{first.radius_source} + {second.radius_source}"
        is_assumed = own1 == radius.ASSUMED, own2 == radius.ASSUMED
    else:
        source, is_assumed = radius.COMBINED_SOURCES[combined], (False, False)
    return PackedCdm(
        message_id=texts[_MESSAGE_ID] or None,
        originator=texts[_ORIGINATOR] or None,
        created=created,
        tca=tca,
        frame=frame,
        objects=(first, second),
        pc_stated=None if math.isnan(pc) else pc,
        hard_body_radius_source=source,
        radius_is_assumed=True in is_assumed,
        row=row.tobytes(),
        faulty_fields=_flagged(faulty, is_assumed, (own1, own2)) if faulty else (),
    )


def _object(given: list[Any], slots: dict[str, int], radius_source: int) -> PackedObject:
    """Build the object that has these slots. `given` holds each slot's text or number."""
    return PackedObject(
        designator=normal_designator(given[slots["OBJECT_DESIGNATOR"]]),
        name=given[slots["OBJECT_NAME"]] or None,
        international_designator=given[slots["INTERNATIONAL_DESIGNATOR"]] or None,
        ephemeris_name=given[slots["EPHEMERIS_NAME"]] or None,
        covariance_is_default=given[slots["COVARIANCE_METHOD"]].upper() == "DEFAULT",
        covariance_in_other_form=bool(given[slots["CX_X"]] or given[slots["CSIG3EIGVEC3"]]),
        radius_source=radius.OWN_SOURCES[radius_source],
        details=details.details_of(given, slots),
        contact=details.contact_of(given, slots),
    )


def _flagged(
    faulty: Set[int], radius_is_assumed: tuple[bool, bool], sources: tuple[int, int]
) -> tuple[str, ...]:
    """Name the faulty fields that could have made the verdict too mild.

    Without a velocity covariance the verdict is cautious anyway, and an area only sizes a guess.
    """

    def counts(slot: int) -> bool:
        section, key = keys.SLOTS[slot]
        if key.name == "AREA_PC":
            return radius_is_assumed[section - 1]
        if key.name == "RADIUS":
            return not radius.is_named_hard_body(sources[section - 1])
        return key.name not in keys.VELOCITY_COVARIANCE and slot not in keys.INFORMATIVE

    return tuple(keys.label(slot) for slot in sorted(faulty) if counts(slot))


def _tidy(text: str) -> str:
    """Bound a text's length, and strip the wide spaces that a scan of bytes leaves on it."""
    if len(text) > limits.TEXT_CHARACTERS:
        return text[: limits.TEXT_CHARACTERS - 1] + "…"
    return text.strip()


def _missing(fields: Fields, slot: int) -> ReadError:
    hint = "" if fields.value(keys.slot(2, "CN_N")) else "; the message may be cut short"
    return ReadError("missing_field", f"{keys.label(slot)} is missing{hint}", fields.line_of(slot))


def _unsound(fields: Fields, at: dict[str, int], numbers: Row) -> ReadError:
    """Find the key that makes an object unusable, since the kernel only names the object."""
    number_in = dict(enumerate(numbers, keys.FIRST_NUMBER))
    absent = [key for key in keys.STATE + keys.COVARIANCE if math.isnan(number_in[at[key]])]
    if absent and absent != list(keys.COVARIANCE):
        return _missing(fields, at[absent[0]])
    problem = (
        f"OBJECT{1 if at is FIRST else 2} state (X to Z_DOT) gives no RTN frame: "
        "the position or the velocity is zero, or they are parallel"
    )
    return ReadError("bad_state", problem, fields.line_of(at["X"]))


def _date(fields: Fields, slot: int) -> datetime:
    text = fields.texts[slot]
    if not text:
        raise _missing(fields, slot)
    try:
        return parse_date(text, fields.texts[_FRACTION_OF[slot]], slot == _TCA)
    except ValueError as error:
        problem = f"{keys.label(slot)} is {quoted(text)}, which is not a date: {error}"
        raise ReadError("bad_value", problem, fields.line_of(slot)) from None


def _plain_frame(texts: list[str]) -> Frame | None:
    """Return the frame if both objects name it in the usual way, which is quick to check."""
    first, second, center1, center2 = _frames_and_centers(texts)
    is_earth = center1 in ("", "EARTH") and center2 in ("", "EARTH")
    return _FRAMES.get(first) if first == second and is_earth else None


def _common_frame(fields: Fields) -> Frame:
    first, second = _frame(fields, 1), _frame(fields, 2)
    if first != second:
        problem = f"REF_FRAME is {first} for OBJECT1 and {second} for OBJECT2; they must agree"
        raise ReadError("bad_frame", problem, fields.line_of(keys.slot(2, "REF_FRAME")))
    return first


def _frame(fields: Fields, section: int) -> Frame:
    slot = keys.slot(section, "ORBIT_CENTER")
    if fields.texts[slot].strip().upper() not in ("", "EARTH"):
        problem = f"{keys.label(slot)} is {quoted(fields.texts[slot])}; only EARTH is assessed"
        raise ReadError("bad_frame", problem, fields.line_of(slot))
    slot = keys.slot(section, "REF_FRAME")
    text = fields.texts[slot].strip("\"' \xa0").upper()
    if not text:
        raise _missing(fields, slot)
    if frame := _FRAMES.get("ITRF" if _ITRF_REALIZATION.fullmatch(text) else text):
        return frame
    problem = f"{keys.label(slot)} is {quoted(fields.texts[slot])}; expected EME2000, GCRF or ITRF"
    raise ReadError("bad_frame", problem, fields.line_of(slot))
