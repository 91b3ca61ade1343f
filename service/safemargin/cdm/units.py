"""Converts stated units to SI, whether a unit is a value's own or that of a group of values."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from safemargin.cdm import keys

TO_SI = {
    "length": {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3},
    "speed": {"km/s": 1e3, "m/s": 1.0, "cm/s": 1e-2, "mm/s": 1e-3},
    "area": {"km**2": 1e6, "m**2": 1.0, "cm**2": 1e-4, "mm**2": 1e-6},
    "area rate": {"km**2/s": 1e6, "m**2/s": 1.0, "cm**2/s": 1e-4, "mm**2/s": 1e-6},
    "speed squared": {"km**2/s**2": 1e6, "m**2/s**2": 1.0, "cm**2/s**2": 1e-4, "mm**2/s**2": 1e-6},
    "probability": {"": 1.0, "%": 1e-2, "-": 1.0, "1": 1.0, "n/a": 1.0},
    "ratio": {"": 1.0, "-": 1.0, "1": 1.0, "n/a": 1.0},
    "percent": {"%": 1.0, "percent": 1.0},
    "days": {"d": 1.0, "day": 1.0, "days": 1.0, "h": 1 / 24, "s": 1 / 86400},
}
GROUP_MARK = "\x01"  # in front of a unit that is stated for a group of values
NO_UNIT = re.compile(r"[\W_]*(?:n/?a|n/?d|none|null|nan|unitless|dimensionless|1|)[\W_]*", re.I)
LIKE_A_UNIT = re.compile(
    r"[\s\[(]*(?:[kcm]?m|\w*met(?:er|re)s?|ft|feet|n?mi|si|imperial)(?:\b|\d|²)", re.I
)

_SPELLINGS = [
    (re.compile(pattern), standard)
    for pattern, standard in [
        (r"[\s\[\]()]", ""),
        (r"met(?:er|re)s?", "m"),
        (r"kilo", "k"),
        (r"sec(?:ond)?", "s"),
        (r"([ms])(?:\^|\*\*)?2(?=/|$)", r"\1**2"),
    ]
]
_AS_THE_STANDARD = ("metric", "standard", "default", "ccsds")
_WITHOUT_TIME = {"speed": "length", "area rate": "area", "speed squared": "area"}
_KINDS = {
    unit: (quantity, value)
    for quantity, units in TO_SI.items()
    for unit, value in units.items()
    if "m" in unit
}


def for_group(unit: str) -> str:
    """Mark a unit, or a list of units, as stated for a whole group of values."""
    unit = "".join(unit[:100].split()).replace("|", ",")
    return unit and GROUP_MARK + unit


def join_units(*units: str) -> str:
    """Join all the units that are stated for one value. `scale` checks that they agree."""
    return "|".join(dict.fromkeys("".join("|".join(units).split()).split("|"))).strip("|")


def scale(slot: int, stated: Iterable[str]) -> float | None:
    """Return the factor to SI, or None if a unit is unknown or unclear, or the units disagree."""
    key = keys.SLOTS[slot][1]
    known, scales, of_group = TO_SI[key.quantity], set[float | None](), list[str]()
    for unit in filter(None, stated):
        if unit.startswith(GROUP_MARK):
            of_group += filter(None, map(_standard_spelling, re.split(r"[,;]", unit[1:100])))
        elif len(unit) > 40 or unit.count("[") != unit.count("]"):
            return None
        else:
            scales.add(known.get(_standard_spelling(unit) or key.unit))
    scales |= {known[unit] for unit in of_group if unit in known}
    scales = scales or {value for unit in of_group for value in _implied(key, unit)}
    first, *others = scales or {known[key.unit]}
    return None if others else first


def is_standard(slot: int, unit: str) -> bool:
    """Return True if a unit is worth the same as the standard's unit for this slot."""
    return scale(slot, unit.split("|")) == scale(slot, ())


def _implied(key: keys.Key, unit: str) -> list[float | None]:
    """Return the factor that a group's unit of another quantity implies for a key, if any.

    km gives km/s, and km**2 gives km**2/s. But km leaves open whether a covariance is in km**2.
    """
    if unit in _AS_THE_STANDARD or NO_UNIT.fullmatch(unit):
        return []
    if unit == "si":
        return [1.0]
    if unit not in _KINDS:
        return [None]
    quantity, value = _KINDS[unit]
    if "**2" in unit and "**2" not in key.unit:
        return []
    is_sure = quantity == _WITHOUT_TIME.get(key.quantity) or value == TO_SI[key.quantity][key.unit]
    return [value if is_sure else None]


@lru_cache(maxsize=256)
def _standard_spelling(unit: str) -> str:
    unit = unicodedata.normalize("NFKC", unit).lower()
    for pattern, standard in _SPELLINGS:
        unit = pattern.sub(standard, unit)
    return unit
