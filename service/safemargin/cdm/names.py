"""Works out what a key of JSON, a tag of XML or a heading of CSV means, however it is spelled."""

import re
from collections.abc import Callable
from functools import partial
from typing import Literal, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from safemargin.cdm import groups, keys
from safemargin.cdm.units import LIKE_A_UNIT

Result = TypeVar("Result")

_OBJECT = (
    r"(?:(?:SAT(?:ELLITE)?|OBJ(?:ECT)?)[\W_]?(?P<number>[12])(?!\d)"
    r"|PRIMARY|TARGET|(?P<second>SECONDARY|CHASER))"
)
# These names are so short that they count only as a prefix, and only before a separator.
_SHORT = r"(?:OBJ(?:ECT)?[\W_]?A|O1|PRI|(?P<short>OBJ(?:ECT)?[\W_]?B|O2|SEC))(?=[\W_])"
_PREFIX = re.compile(rf"(?:^|\.)[\W_]*+(?:{_OBJECT}|{_SHORT})", re.I)
_SUFFIX = re.compile(rf"(?:[\W_]?{_OBJECT}|[_ ]?(?P<bare>[12]))\s*$", re.I)
_PART = re.compile(r"[\W_]?(?:(?P<unit>UNITS?)|VALUE)\s*$", re.I)
_UNIT_FIRST = re.compile(r"(?:^|(?<=[\W_]))(?:UNITS[\W_]|UNITS?[\W_]?(?=[12]$))(?=\w)", re.I)
# In a map of units, these keys name a kind of value and not a group.
_KINDS = ("UNIT", "UNITS", "VALUE", "LENGTH", "DISTANCE", "SPEED", "AREA")
_UNIT_SUFFIX = re.compile(
    r"(?:[_ ](?:in[_ ])?|(?-i:(?<=[a-z])(?=[A-Z])))"
    r"([kcm]?m|(?:kilo|centi|milli)?met(?:er|re)s?|ft|feet|inch(?:es)?)"
    r"(?:(?:\^|\*\*)?(2))?(?:[_/]?(?:p|per_)?(s2?))?\s*$",
    re.I,
)
# Beside a probability, these say how it was computed. Any other word may be a scale, as ppm is.
_METHODS = r"(?:FOSTER|CHAN|ALFANO|PATERA|ALFRIEND|AKELLA|MCKINLEY|HALL|ELROD|MONTECARLO|[23]D)"
_METHOD = re.compile(rf"{_METHODS}+(?:\d\d|\d{{4}})?(?:METHOD)?|PO?C")
_BY_METHOD = re.compile(rf"^{_METHODS}+|{_METHODS}+$")
_PC = keys.HEADER["COLLISION_PROBABILITY"]

# These loose names may also mean something else. Each counts only if no earlier one is present.
_LOOSE_NAMES = {
    "MESSAGE_ID": ("CDM_ID",),
    "CREATION_DATE": ("CREATION_TIME", "CREATED"),
    "COLLISION_PROBABILITY": ("PC", "POC", "PROBABILITY"),
    "EFFECTIVE_HBR": ("COMBINED_RADIUS",),
    "OBJECT_DESIGNATOR": ("DESIGNATOR", "NORAD_CAT_ID", "NORAD_ID", "CATALOG_NUMBER", "ID"),
    "OBJECT_NAME": ("NAME",),
    "INTERNATIONAL_DESIGNATOR": ("INTL_DESIGNATOR", "COSPAR_ID"),
    "REF_FRAME": ("FRAME",),
    "MANEUVERABLE": ("MANOEUVRABLE", "MANOEUVERABLE", "IS_MANEUVERABLE"),
    "OPERATOR_ORGANIZATION": ("OPERATOR_ORGANISATION",),
    "X_DOT": ("VX",),
    "Y_DOT": ("VY",),
    "Z_DOT": ("VZ",),
    "Exclusion Volume Radius": ("EXCL_VOL",),
}
_LOOSE = {
    keys.plain(loose): (keys.plain(name), rank)
    for name, spellings in _LOOSE_NAMES.items()
    for rank, loose in enumerate(spellings, 1)
}
_BY_METHOD_RANK = 5


# A comment has a slot if its key says what it holds. An "object" key has the value OBJECT1 or
# OBJECT2, and only Space-Track's cdm_public has a "summary" key.
Role = Literal["value", "unit", "group unit", "comment", "object", "version", "summary"]


class Meaning(Struct, frozen=True):
    """What a key stands for."""

    role: Role
    section: int
    slot: int | None = None
    unit: str = ""  # as in `SAT1_X [m]` or `x_km`
    rank: int = 0  # of several keys for one slot, those with the lowest rank count
    group: groups.Group = frozenset()  # what a group unit applies to

    def out_of_place(self) -> "Meaning":
        """Rank a key below all that stand in their proper section."""
        return replace(self, rank=self.rank + 10)


VALUE_OF = [Meaning("value", section, slot) for slot, (section, _) in enumerate(keys.SLOTS)]
_MARKS: dict[str, Role] = {
    "OBJECT": "object",
    "MINRNG": "summary",
    **dict.fromkeys(("CCSDSCDMVERS", "CCSDSCDMVERSION", "TRACSSCDMVERS"), "version"),
}


class _Cache(dict[str, Result]):
    """Remembers a function of a key. Only a key's start counts, which bounds the memory."""

    def __init__(self, function: Callable[[str], Result]) -> None:
        self._function = function

    def __missing__(self, key: str) -> Result:
        if len(self) > 4096:
            self.clear()
        self[key[:100]] = result = self._function(key[:100])
        return result


def _cached(function: Callable[[str], Result]) -> Callable[[str], Result]:
    return _Cache(function).__getitem__


plain = _cached(keys.plain)


@_cached
def section_named(key: str) -> int:
    """Return 1 or 2 if a key starts with the name of an object, and otherwise 0."""
    prefix = _PREFIX.search(key)
    return _section(prefix) if prefix else 0


def section_labelled(label: str) -> int:
    """Return 1 or 2 for the value of an OBJECT key, such as OBJECT2, and otherwise 0."""
    return {"1": 1, "2": 2}.get(label.rstrip()[-1:], 0)


def in_map_of_units(key: str, outer: Meaning) -> Meaning | None:
    """Return what a key gives the unit of, inside a map of the units of `outer`'s group."""
    known = outer if plain(key) in ("", *_KINDS) else meaning_of(f"{key[:90]}_UNIT", outer.section)
    if known and known.slot is not None:
        numeric = frozenset({known.slot} if known.slot >= keys.FIRST_NUMBER else ())
        known = Meaning("group unit", known.section, group=numeric)
    if outer.group <= groups.COVARIANCE and not (known and known.group <= groups.COVARIANCE):
        return outer if len(outer.group) > 2 else None  # {"covariance": {"position": "km**2"}}
    return known


@_cached
def unit_of_group(key: str) -> str:
    """Return the unit in a name such as `covariance_km2` or `position [m]`, if there is one."""
    name, _, unit = key.replace("(", "[").partition("[")
    if not unit:
        name, unit = _without_unit(name)
    return unit.strip("]) ") if LIKE_A_UNIT.match(unit) and meaning_of(f"{name}_UNIT") else ""


def meaning_of(key: str, section: int = 0) -> Meaning | None:
    """Return what a key means, if anything. It belongs to `section` unless it names an object."""
    return MEANINGS[section][key]


def _work_out(key: str, section: int) -> Meaning | None:
    key, _, unit = key.replace("(", "[").partition("[")
    if _UNIT_FIRST.search(key):  # units.covariance, X_UNIT_2
        key = f"{_UNIT_FIRST.sub('', key)}_UNIT"
    if prefix := _PREFIX.search(key):
        key, section = key[prefix.end() :], _section(prefix)
    part = _PART.search(key)
    path, _, name = key[: part.start() if part else None].rpartition(".")
    known = _named(name, section) or _with_suffix(name, section)
    if not known:
        return _group_unit(path, name, section) if part and part["unit"] else None
    if known.slot is not None and not keys.SLOTS[known.slot][0] and (path or section):
        known = known.out_of_place()
    if part and part["unit"]:
        return replace(known, role="unit") if known.slot is not None else None
    if known.slot == _PC and _METHOD.fullmatch(plain(unit)):
        return known
    return replace(known, unit=unit.strip("]) ") or known.unit)


MEANINGS = [_Cache(partial(_work_out, section=section)) for section in range(3)]


def _group_unit(path: str, name: str, section: int) -> Meaning | None:
    """Recognise a key such as SAT1_COVARIANCE_UNIT, a bare UNITS, or CR_R_UNIT for both objects."""
    if not section and (suffix := _SUFFIX.search(name)):
        name, section = name[: suffix.start()], _section(suffix)
    group = groups.named(plain(name), section)
    if not group and not section:
        own = (known.slot or 0 for n in (1, 2) if (known := _named(name, n)))
        group = groups.ALL.intersection(own)
    is_ours = group and "RELATIVE" not in plain(path)
    return Meaning("group unit", section, group=group) if is_ours else None


def _section(name: re.Match[str]) -> int:
    found = name.groupdict()
    is_second = bool(found["second"] or found.get("short"))
    return int(found["number"] or found.get("bare") or 1 + is_second)


def _named(key: str, section: int) -> Meaning | None:
    """Look up a name that has no object or unit attached to it."""
    name = plain(key)
    if name in _MARKS:
        return Meaning(_MARKS[name], section)
    standard, rank = _LOOSE.get(name, (name, 0))
    slot = keys.SLOT_OF[section].get(standard)
    if "COMMENT" in name:
        return Meaning("comment", section, slot)
    if slot is None and section and name.startswith("OBJECT"):  # primary_object_x
        return _named(name.removeprefix("OBJECT"), section)
    if slot is None and (rest := _BY_METHOD.sub("", name)) != name:  # PC_FOSTER
        known = _named(rest, section)
        return replace(known, rank=_BY_METHOD_RANK) if known and known.slot == _PC else None
    return None if slot is None else Meaning("value", section, slot, rank=rank)


def _without_unit(key: str) -> tuple[str, str]:
    if not (suffix := _UNIT_SUFFIX.search(key)):
        return key, ""
    length, square, per = suffix.groups("")
    return key[: suffix.start()], f"{length}{square}{per and '/'}{per}"


def _with_suffix(key: str, section: int) -> Meaning | None:
    """Look up a name that ends in a unit or an object, such as x_km, X_2 or x_secondary_km."""
    key, unit = _without_unit(key)
    known = _named(key, section)
    if not known and not section and (suffix := _SUFFIX.search(key)):
        known = _named(key[: suffix.start()], _section(suffix))
        if known and (known.slot is None or not keys.SLOTS[known.slot][0]):
            return None  # only an object's own keys are numbered so
    return replace(known, unit=unit) if known and known.slot is not None else None
