"""The numbers of a message, in SI units."""

import re
import unicodedata
from functools import lru_cache
from typing import Annotated

from pydantic import Field, TypeAdapter, ValidationError

from safemargin.cdm import keys, limits
from safemargin.cdm.fields import Fields
from safemargin.cdm.message import Refusal

_TO_SI = {
    "length": {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3},
    "speed": {"km/s": 1e3, "m/s": 1.0, "cm/s": 1e-2, "mm/s": 1e-3},
    "area": {"km**2": 1e6, "m**2": 1.0, "cm**2": 1e-4, "mm**2": 1e-6},
    "probability": {"": 1.0, "%": 1e-2, "-": 1.0, "1": 1.0, "n/a": 1.0},
}
_SPELLINGS = [
    (re.compile(pattern), standard)
    for pattern, standard in [
        (r"[\s\[\]()]", ""),
        (r"met(?:er|re)s?", "m"),
        (r"kilo", "k"),
        (r"sec(?:ond)?", "s"),
        (r"m(?:\^|\*\*)?2$", "m**2"),
    ]
]
_NUMBER = re.compile(
    r"([-+]?(?:\d++\.?\d*+|\.\d++)(?:[ed][-+]?\d++)?)\s*+([\[(a-z%].*)?", re.I | re.A
)
_MINUS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-"))
_NOT_GIVEN = re.compile(r"(?:|null|none|n/?a|unknown|-)\s*(?:\[.*\])?", re.I)
_NUMERIC_SLOTS = range(keys.FIRST_NUMBER, len(keys.SLOTS))
_MAY_BE_NAN = {keys.slot(0, "MISS_DISTANCE"), keys.slot(0, "COLLISION_PROBABILITY")}

# Bounded so that no unit can take one past the limit.
_Plain = Annotated[float, Field(gt=-limits.MAGNITUDE / 1e6, lt=limits.MAGNITUDE / 1e6)]
_parse_plain = TypeAdapter(list[_Plain | None]).validator.validate_python


def shown(value: str) -> str:
    """A value for an error message."""
    return repr(value if len(value) <= 40 else value[:40] + "…")


def numbers(fields: Fields) -> list[float | None]:
    """A number or None for each numeric slot."""
    texts = fields.values[keys.FIRST_NUMBER :]
    if (scales := _known_scales(fields.units)) and "_" not in "".join(texts):
        try:  # nearly always, all are plain and one call reads them
            plain = _parse_plain([text or None for text in texts])
            return [value and value * scale for value, scale in zip(plain, scales, strict=True)]
        except ValidationError:
            pass
    return [
        number(fields, slot, text, unit)
        for slot, text, unit in zip(_NUMERIC_SLOTS, texts, fields.units.split("\n"), strict=True)
    ]


def number(fields: Fields, slot: int, text: str, unit: str) -> float | None:
    """One value, however it is spelled."""
    plain = unicodedata.normalize("NFKC", text).translate(_MINUS).strip(" \t\"'")
    if _NOT_GIVEN.fullmatch(plain) or (slot in _MAY_BE_NAN and plain.lower() == "nan"):
        return None
    if fields.decimal_comma and "." not in plain:
        plain = plain.replace(",", ".")
    match = _NUMBER.fullmatch(plain)
    if not match:
        hint = "; write a decimal point, and no group separators" if "," in plain else ""
        problem = f"{keys.label(slot)} is {shown(text)}, which is not a finite number{hint}"
        raise Refusal("bad_value", problem, fields.line_of(slot))
    stated = [spelled for spelled in (unit, match[2]) if spelled] or [""]
    scales = {_scale(slot, spelled) for spelled in stated}
    scale = scales.pop()
    if scale is None or scales:
        raise _unit_refusal(fields, slot, stated)
    value = float(match[1].lower().replace("d", "e")) * scale
    if not abs(value) < limits.MAGNITUDE:
        problem = f"{keys.label(slot)} is {shown(text)}, which is not a finite number in range"
        raise Refusal("bad_value", problem, fields.line_of(slot))
    return value


def _unit_refusal(fields: Fields, slot: int, stated: list[str]) -> Refusal:
    if stated[-1].startswith("[") and "]" not in stated[-1]:
        problem = f"{keys.label(slot)} is cut short inside its unit"
        return Refusal("malformed", problem, fields.line_of(slot))
    given = " and ".join(f"[{unit.strip('[] ')[:40]}]" for unit in stated)
    expected = " or ".join(f"[{unit}]" for unit in list(_TO_SI[keys.SLOTS[slot][1].quantity])[:2])
    problem = f"{keys.label(slot)} is in {given}; expected {expected.replace('[]', 'no unit')}"
    return Refusal("bad_unit", problem, fields.line_of(slot))


def _scale(slot: int, unit: str) -> float | None:
    if len(unit) > 40 or unit.count("[") != unit.count("]"):
        return None
    key = keys.SLOTS[slot][1]
    unit = unicodedata.normalize("NFKC", unit).lower()
    for pattern, standard in _SPELLINGS:
        unit = pattern.sub(standard, unit)
    return _TO_SI[key.quantity].get(unit or key.unit)


def _known_scales(units: str) -> tuple[float, ...] | None:
    return _cached_scales(units) if len(units) < 1000 else None


@lru_cache(maxsize=256)
def _cached_scales(units: str) -> tuple[float, ...] | None:
    scales = [_scale(*pair) for pair in zip(_NUMERIC_SLOTS, units.split("\n"), strict=True)]
    return tuple(filter(None, scales)) if all(scales) else None
