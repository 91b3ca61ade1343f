"""Turns a plain list of keys, values and units into the `Fields` of a message.

JSON, XML and CSV each produce such a list. The rules for competing names, for units that stand
apart from their values, and for values inside comments are applied here, once for all of them.
"""

import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import cast

from msgspec import Struct

from safemargin.cdm import groups, keys
from safemargin.cdm.fields import Fields, Repeat
from safemargin.cdm.names import Meaning, Role, plain
from safemargin.cdm.units import for_group, join_units
from safemargin.decoding import decode

_ASSIGNMENT = re.compile(
    r"(?m)^[=: \t\xa0]*+(?:(?i:COMMENT)\b[=: \t]*+)?([\w \t\xa0]{1,90}+)[=:](.*)"
)
_QUANTITY = re.compile(r"([^\[]*+)\[([^\[\]]++)\]\s*+")
_CONTROLS = "".join(map(chr, range(1, 33)))  # one of these ends a DOS file
_MAX_GROUP_UNITS = 500
_VALUE, _UNIT, _COMMENT = Role.VALUE, Role.UNIT, Role.COMMENT  # an enum's members are slow to get
_VALUE_OF = [Meaning(_VALUE, section, slot) for slot, (section, _) in enumerate(keys.SLOTS)]


class Entry(Struct, gc=False):
    """One key of a message, with its value and any unit that was written beside it."""

    meaning: Meaning
    key: str
    value: str
    unit: str = ""


def slots_in(entries: Iterable[Entry]) -> set[int]:
    """Return the slots that the entries have a key for, without those that only inform."""
    slots = {entry.meaning.slot for entry in entries if entry.meaning.role is not _UNIT}
    return cast(set[int], slots - keys.INFORMATIVE - {None})


def has_role(entries: Iterable[Entry], role: Role) -> bool:
    return role in [entry.meaning.role for entry in entries]


def is_summary(entries: list[Entry]) -> bool:
    """Return True for one of Space-Track's cdm_public summaries, which have no states."""
    return not slots_in(entries) & groups.STATE and has_role(entries, Role.SUMMARY)


def confine_units(entries: list[Entry], name: str) -> None:
    """Limit the group units that a nested section states to the values that they are meant for."""
    if stated := [entry for entry in entries if entry.meaning.group]:
        slots = slots_in(entries)
        for entry in stated:
            group = groups.reach(entry.meaning.group, name, slots)
            entry.meaning = entry.meaning._replace(group=group)


def apply_unit(entries: list[Entry], unit: str, group: groups.Group = groups.ALL) -> None:
    """Give the values of a nested section the unit that its name or attribute states."""
    for entry in entries:
        if entry.meaning.role is _VALUE and entry.meaning.slot in group:
            entry.unit = join_units(entry.unit, for_group(unit))


def fields_of(entries: list[Entry], line: int, raw: bytes = b"", comma: bool = False) -> Fields:
    """Put each value in its slot. The message is `raw`, which starts on `line`.

    If `comma` is True, the numbers may have decimal commas.
    """
    values, units, repeats = [""] * len(keys.SLOTS), [""] * len(keys.SLOTS), list[Repeat]()
    sources: dict[int, Entry] = {}
    entries = _best_named(entries)
    stated = _stated_units(entries)
    for entry in entries:
        role, slot, value, unit = entry.meaning.role, entry.meaning.slot, entry.value, entry.unit
        if role is _COMMENT and slot is None:
            entries += _in_comment(entry)  # this loop reaches them last
        elif slot is not None and role is not _UNIT:
            if role is _COMMENT:
                value = value.replace(":", "=").rpartition("=")[2]
            if others := stated.get(slot):
                unit = "|".join([unit, *others]) if unit else "|".join(others)
            value = value.rstrip(_CONTROLS).strip()
            if value and values[slot]:
                repeats.append(Repeat(slot, value, unit))
            elif not values[slot]:
                values[slot], units[slot], sources[slot] = value, unit, entry
    for slot in keys.VECTORS:
        text, unit = _split_unit(values[slot])
        parts = text.strip("[] ").replace(", ", " ").split()
        values[slot : slot + 3] = parts if len(parts) == 3 and parts[2][-1].isdigit() else [""] * 3
        units[slot : slot + 3] = [join_units(units[slot], unit)] * 3
    first = keys.FIRST_NUMBER
    # JSON can spell half a surrogate pair, which no output can hold.
    texts = [text if text.isascii() else _encoded([text]).decode() for text in values[:first]]
    numbers, unit_lines = _encoded(values[first:]), _encoded(units[first:]).replace(b" ", b"")
    line_of = partial(_line_of, raw, line, entries, sources.get)
    return Fields(texts, numbers, unit_lines, line_of, repeats, comma)


def _encoded(values: list[str]) -> bytes:
    """Encode values as one line each."""
    if "\n" in "".join(values):
        values = [value.replace("\n", " ") for value in values]
    return "\n".join(values).encode(errors="replace")


def _in_comment(comment: Entry) -> list[Entry]:
    """Return the values that a comment holds, as providers write them: `name = value [unit]`."""
    found, slot_of = [], keys.SLOT_OF[comment.meaning.section]
    for name, text in _ASSIGNMENT.findall(comment.value):
        if (slot := slot_of.get(plain("COMMENT" + name))) is not None:
            found.append(Entry(_VALUE_OF[slot], comment.key, *_split_unit(text)))
    return found


def _split_unit(text: str) -> tuple[str, str]:
    quantity = _QUANTITY.fullmatch(text)
    return (quantity[1], quantity[2]) if quantity and quantity[1].strip() else (text, "")


def _stated_units(entries: list[Entry]) -> dict[int | None, list[str]]:
    """Return, for each slot, the units that other keys state for it or for one of its groups."""
    units, of_groups = dict[int | None, list[str]](), dict[tuple[groups.Group, str], None]()
    for entry in entries:
        if entry.meaning.role is _UNIT:
            own = units.setdefault(entry.meaning.slot, [])
            if unit := entry.value.strip():
                own.append(unit)
        elif entry.meaning.group:
            of_groups[entry.meaning.group, entry.value] = None
    if len(of_groups) > _MAX_GROUP_UNITS:
        return {slot: ["many"] for slot in groups.ALL}  # an unknown unit, so the CDM is rejected
    for group, unit in of_groups:
        for slot in group if unit.strip() else ():
            units.setdefault(slot, []).append(for_group(unit))
    return units


def _best_named(entries: list[Entry]) -> list[Entry]:
    """Drop each entry with a loose name whose slot also has an entry with a better name."""
    if not [entry for entry in entries if entry.meaning.rank and entry.meaning.slot is not None]:
        return entries.copy()
    best: dict[int | None, Entry] = {}
    values = [entry for entry in entries if entry.meaning.role is not _UNIT]
    for entry in sorted(values, key=lambda entry: entry.meaning.rank):
        best.setdefault(entry.meaning.slot, entry)

    def is_best(entry: Entry) -> bool:
        role, _, slot, _, rank, _ = entry.meaning
        if slot is None or not rank:
            return True
        if slot not in best or rank > best[slot].meaning.rank:
            return False
        return role is _UNIT or slot >= keys.FIRST_NUMBER or entry is best[slot]

    # An empty Pc or radius must not hide one that is given under a looser name.
    empty = keys.ALARMING - slots_in(e for e in values if e.value.strip() and is_best(e))
    return [entry for entry in entries if entry.meaning.slot in empty or is_best(entry)]


def _line_of(
    raw: bytes, line: int, entries: list[Entry], source_of: Callable[[int], Entry | None], slot: int
) -> int:
    """Find a slot's line by searching for its key and value, since parsers keep no positions."""
    if not (entry := source_of(slot)):
        return line
    text, twins = decode(raw), [e for e in entries if (e.key, e.value) == (entry.key, entry.value)]
    key, value = re.escape(entry.key[:100]), re.escape(entry.value.strip()[:20])
    for pattern in (rf'[<":]{key}[\s">=].{{0,80}}?{value}', rf'[<":]{key}[\s">=]', rf"(?m)^{key}"):
        for match, twin in zip(re.finditer(pattern, text, re.S), twins, strict=False):
            if twin is entry:
                return line + text.count("\n", 0, match.start())
    return line
