"""Parses a message's numbers into SI units, and settles its faulty and repeated values.

A fault rejects the message if the margin needs the field. Otherwise only the field is dropped, or
its more alarming value is kept.
"""

import math
import re
import unicodedata
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from safemargin.cdm import keys
from safemargin.cdm.decimals import read_plain_numbers
from safemargin.cdm.raw import Fields, ReadError, field_error
from safemargin.cdm.units import GROUP_MARK, TO_SI, scale
from safemargin.decoding import decode

_NUMBER = re.compile(
    r"([-+]?(?:\d++\.?\d*+|\.\d++)(?:[ed][-+]?\d++)?)\s*+([\[(].*|[a-z%][a-z/*^2]*+)?",
    re.I | re.A,
)
_MINUS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-"))
_NOT_GIVEN = re.compile(r"(?:|null|none|n/?a|unknown|-|(?P<nan>nan))\s*(?:\[.*\])?", re.I)
_MAY_BE_NAN = ("MISS_DISTANCE", "COLLISION_PROBABILITY", "AREA_PC")
# A comma between digits may be a decimal one, unless it follows a decimal point or an exponent.
_COMMA_AFTER_ITEM = re.compile(r"(\.\d*+|[ed][-+]?\d++),", re.I)
_BETWEEN_ITEMS = re.compile(r"[;,]?\s+(?=[-+.\d])|;")
_MAX_ITEMS = 100


def quoted(value: str) -> str:
    """Quote and shorten a value for an error message."""
    return repr(_excerpt(value))


def _excerpt(text: str) -> str:
    """Shorten a text, and end it at any `=`.

    After a lost line break, the next field follows that sign, and it may be a person's contact.
    """
    start = text.partition("=")[0][:40]
    return text if start == text else f"{start}…"


def read_values(fields: Fields) -> tuple[list[str], NDArray[np.float64], set[int]]:
    """Return the texts, the numbers with NaN where there is none, and the slots that are faulty."""
    faulty: set[int] = set()
    numbers = np.empty(keys.NUMBERS)
    lines = fields.numbers.replace(b",", b".") if fields.decimal_comma else fields.numbers
    if not read_plain_numbers(lines, scales_of(fields.units), keys.BOUNDS, numbers):
        quantities = fields.quantities()
        for at in np.flatnonzero(numbers == math.inf).tolist():
            slot = keys.FIRST_NUMBER + at
            numbers[at] = _largest(slot, *quantities[slot], fields.decimal_comma, faulty)
    texts = fields.texts.copy() if fields.repeats else fields.texts
    for slot, text, unit in fields.repeats:
        key = keys.SLOTS[slot][1]
        if (at := slot - keys.FIRST_NUMBER) >= 0:
            text = "".join(text.split()[:1]) if slot in keys.VECTORS else text
            first, again = numbers[at], _largest(slot, text, unit, fields.decimal_comma, faulty)
            if math.isclose(first, again, rel_tol=1e-15) or np.isnan([first, again]).all():
                continue
            numbers[at] = np.fmax(first, again) if slot in keys.ALARMING else math.nan
        elif text.casefold() == fields.texts[slot].casefold():
            continue
        else:
            is_default = "DEFAULT" in (texts[slot].upper(), text.upper())
            texts[slot] = "DEFAULT" * (is_default and key.name == "COVARIANCE_METHOD")
        if key.is_needed:
            earlier = fields.quantities()[slot][0] if at >= 0 else fields.texts[slot]
            both = f"{quoted(earlier)} and {quoted(f'{text} [{unit}]' if unit else text)}"
            raise field_error("conflict", slot, f"is given twice, as {both}")
        faulty.add(slot)
    return texts, numbers, faulty


def scales_of(units: bytes) -> NDArray[np.float64]:
    """Return each numeric slot's factor to SI, with NaN where its units are unknown or disagree."""
    return _scales(units) if len(units) < 2000 else _scales.__wrapped__(units)


@lru_cache(maxsize=256)
def _scales(units: bytes) -> NDArray[np.float64]:
    stated = enumerate(decode(units).split("\n"), keys.FIRST_NUMBER)
    return np.array([scale(slot, unit.split("|")) or math.nan for slot, unit in stated])


def _largest(slot: int, text: str, unit: str, decimal_comma: bool, faulty: set[int]) -> float:
    """Return a field's largest sound number, or NaN. Add its slot to `faulty` if any is unsound."""
    key, items, largest = keys.SLOTS[slot][1], [text], math.nan
    if key.quantity == "probability":  # CDM version 2 may give one for each of several percentiles
        text = text.strip('[]()" ') if text.startswith(("[", "(", '"')) else text
        items = _BETWEEN_ITEMS.split(
            " ".join(_COMMA_AFTER_ITEM.sub(r"\1 ", text).split()), _MAX_ITEMS
        )
    for item in items:
        try:
            largest = np.fmax(largest, _number(slot, item, unit, decimal_comma))
        except ReadError:
            if key.is_needed:
                raise
            faulty.add(slot)
    return largest


def _number(slot: int, text: str, unit: str, decimal_comma: bool) -> float:
    """Parse one value, however it is spelled, or raise a ReadError. NaN means "not given"."""
    key = keys.SLOTS[slot][1]
    plain = unicodedata.normalize("NFKC", text).translate(_MINUS).strip(" \t\"'")
    if (absent := _NOT_GIVEN.fullmatch(plain)) and (not absent["nan"] or key.name in _MAY_BE_NAN):
        return math.nan
    if decimal_comma and "." not in plain:
        plain = plain.replace(",", ".")
    not_finite = f"is {quoted(text)}, which is not a finite number"
    if not (match := _NUMBER.fullmatch(plain)):
        hint = "; write a decimal point, and no group separators" if "," in plain else ""
        raise field_error("bad_value", slot, not_finite + hint)
    stated = [spelled for spelled in (*unit.split("|"), match[2]) if spelled]
    if (to_si := scale(slot, stated)) is None:
        raise _unit_error(slot, stated)
    value = float(match[1].lower().replace("d", "e")) * to_si
    if not key.bounds[0] <= value <= key.bounds[1]:
        raise field_error("bad_value", slot, f"{not_finite} in range")
    return value


def _unit_error(slot: int, stated: list[str]) -> ReadError:
    if stated[-1].startswith("[") and "]" not in stated[-1]:
        return field_error("malformed", slot, "is cut short inside its unit")
    given = " and ".join(
        f"[{_excerpt(unit.strip('[] ' + GROUP_MARK))}]"
        + " (stated for its group)" * unit.startswith(GROUP_MARK)
        for unit in stated[:4]
    )
    expected = " or ".join(f"[{unit}]" for unit in list(TO_SI[keys.SLOTS[slot][1].quantity])[:2])
    return field_error("bad_unit", slot, f"is in {given}; expected {expected}")
