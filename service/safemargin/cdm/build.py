"""Turns the text of a message's keys into a checked CDM. Every format ends here."""

import math
import re
from collections.abc import Set
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from operator import itemgetter
from typing import Any, get_args

import numpy as np

from safemargin.cdm import keys, packing, radius
from safemargin.cdm.keys import FIRST, HEADER, SECOND
from safemargin.cdm.message import ROW, Frame, PackedCdm, normal_designator
from safemargin.cdm.objects import object_of
from safemargin.cdm.raw import Fields, ReadError, field_error
from safemargin.cdm.values import quoted, read_values, scales_of
from safemargin.dates import parse_date

_FRAMES: dict[str, Frame] = {"J2000": "EME2000", **{frame: frame for frame in get_args(Frame)}}
_ITRF_REALIZATION = re.compile(r"ITRF[-_ ]?(?:\d\d){1,2}")
_MESSAGE_ID, _ORIGINATOR = HEADER["MESSAGE_ID"], HEADER["ORIGINATOR"]
_CREATED, _TCA = HEADER["CREATION_DATE"], HEADER["TCA"]
_FRACTION_OF = {_CREATED: HEADER["CREATION_DATE_FRACTION"], _TCA: HEADER["TCA_FRACTION"]}
_DESIGNATORS = FIRST["OBJECT_DESIGNATOR"], SECOND["OBJECT_DESIGNATOR"]
_TEXTS1, _TEXTS2 = slice(*_DESIGNATORS), slice(_DESIGNATORS[1], None)
_frames_and_centers = itemgetter(
    *(at[name] for at in (FIRST, SECOND) for name in ("REF_FRAME", "ORBIT_CENTER"))
)
_ROW_NUMBERS = ROW.itemsize // 8


def identifying_fields(texts: list[str]) -> dict[str, Any]:
    """Return what can still be read of a rejected message, as fields of its `Rejection`."""
    given = [text or None for text in texts]
    found: dict[str, Any] = {"message_id": given[_MESSAGE_ID], "originator": given[_ORIGINATOR]}
    first, second = (texts[slot] for slot in _DESIGNATORS)
    if first and second:
        found["designators"] = normal_designator(first), normal_designator(second)
        found["ephemeris_names"] = given[FIRST["EPHEMERIS_NAME"]], given[SECOND["EPHEMERIS_NAME"]]
    elif sole := first or second:
        found["sole_designator"] = normal_designator(sole)
    for name, slot in (("tca", _TCA), ("created", _CREATED)):
        with suppress(ReadError):
            found[name] = _date(texts, slot)
    return found


def build(fields: Fields) -> PackedCdm:
    """Build the CDM, or raise a ReadError that names the field and the cause."""
    texts, row = fields.texts, np.empty(_ROW_NUMBERS)
    faulty: set[int] = set()
    is_itrf = "ITRF" in texts[FIRST["REF_FRAME"]].upper()  # the frames are checked below
    packed = packing.parse_and_pack(fields.numbers, scales_of(fields.units), is_itrf, row)
    if packed is None or fields.repeats:
        texts, numbers, faulty = read_values(fields)
        packed = packing.pack(numbers, is_itrf, row)
    tca, created = _date(texts, _TCA), None
    try:
        created = _date(texts, _CREATED) if texts[_CREATED] else None
    except ReadError:
        faulty.add(_CREATED)
    for slot in _DESIGNATORS:
        if not texts[slot]:
            raise field_error("missing_field", slot, "is missing")
    frame = _common_frame(*_frames_and_centers(texts))
    (combined, own1, own2), pc, (is_usable1, fit1), (is_usable2, fit2) = packed
    if not (is_usable1 and is_usable2):
        raise _unsound(SECOND if is_usable1 else FIRST, fields)
    first, second = object_of(texts[_TEXTS1], fit1, own1), object_of(texts[_TEXTS2], fit2, own2)
    if combined == radius.SUM:
        source = f"{first.radius_source} + {second.radius_source}"
        is_assumed = radius.ASSUMED in (own1, own2)
    else:
        source, is_assumed = radius.COMBINED_SOURCES[combined], False
    return PackedCdm(
        message_id=texts[_MESSAGE_ID] or None,
        originator=texts[_ORIGINATOR] or None,
        created=created,
        tca=tca,
        frame=frame,
        objects=(first, second),
        pc_stated=None if math.isnan(pc) else pc,
        hard_body_radius_source=source,
        radius_is_assumed=is_assumed,
        row=row.tobytes(),
        faulty_fields=_flagged(faulty, is_assumed, (own1, own2)) if faulty else (),
    )


def _flagged(faulty: Set[int], is_assumed: bool, sources: tuple[int, int]) -> tuple[str, ...]:
    """Name the faulty fields that could have made the verdict too mild.

    Without a velocity covariance the verdict is cautious anyway, and an area only sizes a guess.
    """

    def counts(slot: int) -> bool:
        section, key = keys.SLOTS[slot]
        if key.name == "AREA_PC":
            return is_assumed and sources[section - 1] == radius.ASSUMED
        if key.name == "RADIUS":
            return sources[section - 1] in radius.NOT_NAMED_HARD_BODY
        return key.name not in keys.VELOCITY_COVARIANCE and slot not in keys.INFORMATIVE

    return tuple(keys.label(slot) for slot in sorted(faulty) if counts(slot))


def _unsound(at: dict[str, int], fields: Fields) -> ReadError:
    """Find the key that makes an object unusable, since the kernel only names the object."""
    number_in = dict(enumerate(read_values(fields)[1], keys.FIRST_NUMBER))
    absent = [key for key in keys.STATE + keys.COVARIANCE if math.isnan(number_in[at[key]])]
    if absent and absent != list(keys.COVARIANCE):
        return field_error("missing_field", at[absent[0]], "is missing")
    problem = (
        f"OBJECT{1 if at is FIRST else 2} state (X to Z_DOT) gives no RTN frame: "
        "the position or the velocity is zero, or they are parallel"
    )
    return ReadError("bad_state", problem, at["X"])


def _date(texts: list[str], slot: int) -> datetime:
    if not (text := texts[slot]):
        raise field_error("missing_field", slot, "is missing")
    try:
        return parse_date(text, texts[_FRACTION_OF[slot]], slot == _TCA)
    except ValueError as error:
        problem = f"is {quoted(text)}, which is not a date: {error}"
        raise field_error("bad_value", slot, problem) from None


@lru_cache(maxsize=64)
def _common_frame(frame1: str, center1: str, frame2: str, center2: str) -> Frame:
    first, second = _frame(frame1, center1, FIRST), _frame(frame2, center2, SECOND)
    if first != second:
        problem = f"REF_FRAME is {first} for OBJECT1 and {second} for OBJECT2; they must agree"
        raise ReadError("bad_frame", problem, SECOND["REF_FRAME"])
    return first


def _frame(text: str, center: str, at: dict[str, int]) -> Frame:
    """Return the frame of the object that has the slots `at`, if it is one that we assess."""
    if center and center.upper() != "EARTH":
        raise field_error("bad_frame", at["ORBIT_CENTER"], f"is {quoted(center)}; expected EARTH")
    slot = at["REF_FRAME"]
    if not (name := text.strip("\"' \xa0").upper()):
        raise field_error("missing_field", slot, "is missing")
    if frame := _FRAMES.get("ITRF" if _ITRF_REALIZATION.fullmatch(name) else name):
        return frame
    raise field_error("bad_frame", slot, f"is {quoted(text)}; expected EME2000, GCRF or ITRF")
