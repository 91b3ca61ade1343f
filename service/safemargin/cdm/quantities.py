"""Parses a message's numbers and converts them to SI units."""

import math
import re
import unicodedata
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from safemargin.cdm import keys, limits
from safemargin.cdm.decimals import read_plain_numbers
from safemargin.cdm.fields import Fields
from safemargin.cdm.message import ReadError
from safemargin.cdm.units import GROUP_MARK, TO_SI, scale
from safemargin.decoding import decode

_NUMBER = re.compile(
    r"([-+]?(?:\d++\.?\d*+|\.\d++)(?:[ed][-+]?\d++)?)\s*+([\[(].*|[a-z%][a-z/*^2]*+)?",
    re.I | re.A,
)
_MINUS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-"))
_NOT_GIVEN = re.compile(r"(?:|null|none|n/?a|unknown|-)\s*(?:\[.*\])?", re.I)
_NUMERIC_SLOTS = range(keys.FIRST_NUMBER, len(keys.SLOTS))
_NAN = re.compile(r"nan\s*(?:\[.*\])?", re.I)
_MAY_BE_NAN = {
    slot
    for slot, (_, key) in enumerate(keys.SLOTS)
    if key.name in ("MISS_DISTANCE", "COLLISION_PROBABILITY", "AREA_PC")
}


def quoted(value: str) -> str:
    """Quote and shorten a value for an error message."""
    return repr(value if len(value) <= 40 else value[:40] + "…")


def read_numbers(fields: Fields, out: NDArray[np.float64]) -> bool:
    """Parse the plain numbers quickly, and return True if there were no others.

    A slot that is not given becomes NaN, and one that needs `parse_number` becomes infinity.
    """
    units, numbers = fields.units, fields.numbers
    scales = _scales(units) if len(units) < 2000 else _scales.__wrapped__(units)
    return read_plain_numbers(
        numbers.replace(b",", b".") if fields.decimal_comma else numbers, scales, out
    )


def parse_number(fields: Fields, slot: int, text: str, unit: str) -> float:
    """Parse one value, however it is spelled. Return NaN if it is not given."""
    plain = unicodedata.normalize("NFKC", text).translate(_MINUS).strip(" \t\"'")
    if _NOT_GIVEN.fullmatch(plain) or (slot in _MAY_BE_NAN and _NAN.fullmatch(plain)):
        return math.nan
    if fields.decimal_comma and "." not in plain:
        plain = plain.replace(",", ".")
    match = _NUMBER.fullmatch(plain)
    if not match:
        hint = "; write a decimal point, and no group separators" if "," in plain else ""
        problem = f"{keys.label(slot)} is {quoted(text)}, which is not a finite number{hint}"
        raise ReadError("bad_value", problem, fields.line_of(slot))
    stated = [spelled for spelled in (*unit.split("|"), match[2]) if spelled] or [""]
    if (to_si := scale(slot, stated)) is None:
        raise _unit_error(fields, slot, stated)
    value = float(match[1].lower().replace("d", "e")) * to_si
    if not abs(value) < limits.MAGNITUDE:
        problem = f"{keys.label(slot)} is {quoted(text)}, which is not a finite number in range"
        raise ReadError("bad_value", problem, fields.line_of(slot))
    return value


def _unit_error(fields: Fields, slot: int, stated: list[str]) -> ReadError:
    if stated[-1].startswith("[") and "]" not in stated[-1]:
        problem = f"{keys.label(slot)} is cut short inside its unit"
        return ReadError("malformed", problem, fields.line_of(slot))
    given = " and ".join(
        f"[{unit.strip('[] ' + GROUP_MARK)[:40]}]"
        + " (stated for its group)" * unit.startswith(GROUP_MARK)
        for unit in stated[:4]
    )
    expected = " or ".join(f"[{unit}]" for unit in list(TO_SI[keys.SLOTS[slot][1].quantity])[:2])
    problem = f"{keys.label(slot)} is in {given}; expected {expected.replace('[]', 'no unit')}"
    return ReadError("bad_unit", problem, fields.line_of(slot))


@lru_cache(maxsize=256)
def _scales(units: bytes) -> NDArray[np.float64]:
    """Return each numeric slot's factor to SI, with NaN where its units are unknown or disagree."""
    scales = []
    for slot, stated in zip(_NUMERIC_SLOTS, decode(units).split("\n"), strict=True):
        scales.append(scale(slot, stated.split("|")) or math.nan)
    return np.array(scales)
