"""Turns a plain list of keys, values and units into the `Fields` of a message.

JSON, XML and CSV each produce such a list. The rules for competing names, for units that stand
apart from their values, and for values inside comments are applied here, once for all of them.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import cast

from msgspec import Struct

from safemargin.cdm import groups, keys
from safemargin.cdm.fields import Fields, Repeat
from safemargin.cdm.names import Meaning, Role, plain
from safemargin.cdm.units import for_group, join_units
from safemargin.decoding import decode

_ASSIGNMENT = re.compile(r"[\s=:]*+(?:COMMENT\b[\s=:]*+)?([\w\s]{1,200}+)[=:](.*)", re.I)
_QUANTITY = re.compile(r"([^\[]*+)\[([^\[\]]++)\]\s*+")
_BLANKS = "".join(map(chr, range(1, 33)))  # control characters too, as at the end of a DOS file
_VECTORS = keys.FIRST["DCP_SENSITIVITY"], keys.SECOND["DCP_SENSITIVITY"]
_MAX_GROUP_UNITS = 500
_VALUE, _UNIT, _COMMENT = Role.VALUE, Role.UNIT, Role.COMMENT  # an enum's members are slow to get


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
            if slot in stated:
                unit = (
                    join_units(unit, *stated[slot]) if unit or stated[slot][1:] else stated[slot][0]
                )
            if (
                not value.isascii()
            ):  # JSON can spell half a surrogate pair, which no output can hold
                value = value.encode(errors="replace").decode().strip()
            if (value := value.strip(_BLANKS)) and values[slot]:
                repeats.append(Repeat(slot, value, unit))
            elif value:
                values[slot], units[slot], sources[slot] = value, unit, entry
    for slot in _VECTORS:  # a text has no line for its unit, so it keeps the unit as KVN does
        values[slot] += f" [{units[slot]}]" if units[slot] else ""
    first = keys.FIRST_NUMBER
    numbers = "\n".join([value.replace("\n", " ") for value in values[first:]]).encode()
    unit_lines = "\n".join(["".join(unit.split()) for unit in units[first:]]).encode(
        errors="replace"
    )
    line_of = partial(_line_of, raw, line, entries, sources.get)
    return Fields(values[:first], numbers, unit_lines, line_of, repeats, comma)


def _in_comment(comment: Entry) -> Iterator[Entry]:
    """Yield the values that a comment holds, as providers write them: `name = value [unit]`."""
    slot_of = keys.SLOT_OF[comment.meaning.section]
    for line in comment.value.split("\n"):
        match = _ASSIGNMENT.match(line)
        if match and (slot := slot_of.get("COMMENT" + plain(match[1]))) is not None:
            quantity = _QUANTITY.fullmatch(match[2])
            yield Entry(
                Meaning(_VALUE, 0, slot),
                comment.key,
                *(quantity.groups() if quantity else [match[2]]),
            )


def _stated_units(entries: list[Entry]) -> dict[int | None, list[str]]:
    """Return, for each slot, the units that other keys state for it or for one of its groups."""
    units, of_groups = dict[int | None, list[str]](), dict[tuple[groups.Group, str], None]()
    for entry in entries:
        if entry.meaning.role is _UNIT:
            units.setdefault(entry.meaning.slot, []).append(entry.value)
        elif entry.meaning.group:
            of_groups[entry.meaning.group, entry.value] = None
    if len(of_groups) > _MAX_GROUP_UNITS:
        return {slot: ["many"] for slot in groups.ALL}  # an unknown unit, so the CDM is rejected
    for group, unit in of_groups:
        for slot in group:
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
