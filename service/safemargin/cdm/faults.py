"""Handles numbers that are not plain, and keys that are given twice.

A fault rejects the message if the margin needs the field. Otherwise only the field is dropped, or
its more alarming value is kept.
"""

import math
import re

import numpy as np
from numpy.typing import NDArray

from safemargin.cdm import keys
from safemargin.cdm.fields import Fields, Repeat
from safemargin.cdm.message import ReadError
from safemargin.cdm.quantities import parse_number, quoted
from safemargin.cdm.radius import MAX_LOOSE_RADIUS_M
from safemargin.decoding import decode

_PC = keys.HEADER["COLLISION_PROBABILITY"]
_RANGES = {
    **dict.fromkeys(keys.ALARMING, (0.0, math.inf)),
    **dict.fromkeys((keys.FIRST["RADIUS"], keys.SECOND["RADIUS"]), (0.0, MAX_LOOSE_RADIUS_M)),
    _PC: (0.0, 1.0),
}
# A comma between digits may be a decimal one, unless it follows a decimal point or an exponent.
_COMMA_AFTER_ENTRY = re.compile(r"(\.\d*+|[ed][-+]?\d++),", re.I)
_BETWEEN_ENTRIES = re.compile(r"[;,]?\s+(?=[-+.\d])|;")
_MAX_ENTRIES = 100


def resolve(fields: Fields, numbers: NDArray[np.float64]) -> tuple[list[str], set[int]]:
    """Parse the unusual numbers into `numbers`, and compare each repeated key's values.

    Return the texts and the faulty slots. Raise a ReadError if the margin needs one of those.
    """
    texts, faulty = fields.texts.copy(), set[int]()
    values, units = decode(fields.numbers).split("\n"), decode(fields.units).split("\n")
    for at, value in enumerate(numbers.tolist()):
        slot = keys.FIRST_NUMBER + at
        if value == math.inf or not _is_possible(slot, value):
            numbers[at] = _read(fields, slot, values[at], units[at], faulty)
    for repeat in fields.repeats:
        slot, at = repeat.slot, repeat.slot - keys.FIRST_NUMBER
        if at >= 0:
            text = "".join(repeat.value.split()[:1]) if slot in keys.VECTORS else repeat.value
            first, again = numbers[at], _read(fields, slot, text, repeat.unit, faulty)
            if math.isclose(first, again, rel_tol=1e-15) or np.isnan([first, again]).all():
                continue
            numbers[at] = np.fmax(first, again) if slot in keys.ALARMING else math.nan
        elif repeat.value.casefold() == fields.texts[slot].casefold():
            continue
        else:
            is_method = keys.SLOTS[slot][1].name == "COVARIANCE_METHOD"
            is_default = is_method and "DEFAULT" in (texts[slot].upper(), repeat.value.upper())
            texts[slot] = "DEFAULT" if is_default else ""
        if keys.SLOTS[slot][1].is_needed:
            raise _conflict(fields, repeat)
        faulty.add(slot)
    return texts, faulty


def _is_possible(slot: int, value: float) -> bool:
    return slot not in _RANGES or not (value < _RANGES[slot][0] or value > _RANGES[slot][1])


def _read(fields: Fields, slot: int, text: str, unit: str, faulty: set[int]) -> float:
    """Return a field's largest sound number, or NaN. Only a probability may have several."""
    entries = _entries(text) if slot == _PC else [text]
    sound = []
    for entry in entries[:_MAX_ENTRIES]:
        try:
            value = parse_number(fields, slot, entry, unit)
        except ReadError:
            if keys.SLOTS[slot][1].is_needed:
                raise
        else:
            sound += [value] * _is_possible(slot, value)
    if len(sound) < len(entries):
        faulty.add(slot)
    return max((value for value in sound if not math.isnan(value)), default=math.nan)


def _entries(text: str) -> list[str]:
    """Split a list of probabilities. CDM version 2 may give one for each of several percentiles."""
    if text.startswith(("[", "(", '"')):
        text = text.strip('[]()" ')
    text = _COMMA_AFTER_ENTRY.sub(r"\1 ", text)
    return _BETWEEN_ENTRIES.split(" ".join(text.split()))


def _conflict(fields: Fields, repeat: Repeat) -> ReadError:
    slot, text, unit, line = repeat
    both = f"{quoted(fields.value(slot))} and {quoted(f'{text} [{unit}]' if unit else text)}"
    return ReadError(
        "conflict", f"{keys.label(slot)} is given twice, as {both}", line or fields.line_of(slot)
    )
