"""Turns a plain list of keys, values and units into the `Fields` of a message.

Every format produces such a list. The rules for competing names, for units that stand apart from
their values, and for values inside comments are applied here, once for all of them.
"""

import re
from collections.abc import Iterable
from typing import cast

from msgspec.structs import replace

from safemargin.cdm import groups, keys
from safemargin.cdm.names import VALUE_OF, Role, plain
from safemargin.cdm.raw import SUMMARY, Entry, Fields, RawMessage, ReadError, tidy
from safemargin.cdm.units import for_group, join_units
from safemargin.decoding import decode

_ASSIGNMENT = re.compile(
    r"(?m)^[=: \t\xa0]*+(?:(?i:COMMENT)\b[=: \t]*+)?([\w \t\x80-\uffff]{1,90}+)[=:](.*)"
)
_QUANTITY = re.compile(r"([^\[]*+)\[([^\[\]]++)\]\s*+")
_CONTROLS = "".join(map(chr, range(1, 33)))  # one of these ends a DOS file
_MAX_GROUP_UNITS = 500


def slots_in(entries: Iterable[Entry]) -> set[int]:
    """Return the slots that the entries have a key for, without those that only inform."""
    slots = {entry.meaning.slot for entry in entries if entry.meaning.role != "unit"}
    return cast(set[int], slots - keys.INFORMATIVE - {None})


def has_role(entries: Iterable[Entry], role: Role) -> bool:
    return role in [entry.meaning.role for entry in entries]


def confine_units(entries: list[Entry], name: str) -> None:
    """Limit the group units that a nested section states to the values that they are meant for."""
    stated = [entry for entry in entries if entry.meaning.group]
    slots = slots_in(entries) if stated else set()
    for entry in stated:
        group = groups.reach(entry.meaning.group, name, slots)
        entry.meaning = replace(entry.meaning, group=group)


def apply_unit(entries: list[Entry], unit: str, group: groups.Group = groups.ALL) -> None:
    """Give the values of a nested section the unit that its name or attribute states."""
    for entry in entries:
        if entry.meaning.role == "value" and entry.meaning.slot in group:
            entry.unit = join_units(entry.unit, for_group(unit))


def message_of(entries: list[Entry], line: int, raw: bytes, comma: bool = False) -> RawMessage:
    """Read the entries of the message `raw`. If `comma` is True, it may have decimal commas."""
    if has_role(entries, "summary") and not slots_in(entries) & groups.STATE:
        return RawMessage(SUMMARY, line, raw)
    return RawMessage(fields_of(entries, comma), line, raw, entries.copy)


def fields_of(entries: list[Entry], decimal_comma: bool = False) -> Fields:
    """Put each value in its slot, with all the units that are stated for it."""
    values, units, repeats = [""] * len(keys.SLOTS), [""] * len(keys.SLOTS), []
    entries = _best_named(entries)
    stated = _stated_units(entries)
    for entry in _values(entries):
        slot = entry.meaning.slot or 0
        value, unit = entry.value.rstrip(_CONTROLS).strip(), entry.unit + stated[slot]
        value = tidy(value) if slot < keys.FIRST_NUMBER else value
        if not values[slot]:
            values[slot], units[slot] = value, unit
        elif value:
            repeats.append((slot, value, unit.strip("|")))
    for slot in keys.VECTORS:
        text, unit = _split_unit(values[slot])
        if (
            len(parts := text.strip("[] ").replace(", ", " ").split()) == 3
            and parts[2][-1].isdigit()
        ):
            values[slot : slot + 3], units[slot : slot + 3] = parts, [f"{units[slot]}|{unit}"] * 3
    first = keys.FIRST_NUMBER
    unit_lines = _as_lines(units[first:]).replace(b" ", b"")
    return Fields(values[:first], _as_lines(values[first:]), unit_lines, repeats, decimal_comma)


def _as_lines(values: list[str]) -> bytes:
    if "\n" in "".join(values):
        values = [value.replace("\n", " ") for value in values]
    return "\n".join(values).encode(errors="replace")


def _values(entries: list[Entry]) -> list[Entry]:
    """Return an entry for each value, including the values inside comments."""
    values = [entry for entry in entries if entry.meaning.role == "value"]
    for comment in [entry for entry in entries if entry.meaning.role == "comment"]:
        if (slot := comment.meaning.slot) is not None:
            text = comment.value.replace(":", "=").rpartition("=")[2]
            values.append(Entry(VALUE_OF[slot], comment.key, text, comment.unit))
            continue
        for name, text in _ASSIGNMENT.findall(comment.value):  # `name = value [unit]`
            slot = keys.SLOT_OF[comment.meaning.section].get(plain("COMMENT" + name))
            if slot is not None:
                values.append(Entry(VALUE_OF[slot], comment.key, *_split_unit(text), comment.end))
    return values


def _split_unit(text: str) -> tuple[str, str]:
    quantity = _QUANTITY.fullmatch(text)
    return (quantity[1], quantity[2]) if quantity and quantity[1].strip() else (text, "")


def _stated_units(entries: list[Entry]) -> list[str]:
    """Return, for each slot, the units that other keys state for it, each after a bar."""
    units, of_groups = [""] * len(keys.SLOTS), dict[tuple[groups.Group, str], None]()
    for entry in entries:
        if entry.meaning.role == "unit" and (unit := entry.value.strip()):
            units[entry.meaning.slot or 0] += f"|{unit}"
        elif entry.meaning.group and entry.value.strip():
            of_groups[entry.meaning.group, entry.value] = None
    if len(of_groups) > _MAX_GROUP_UNITS:
        of_groups = {(groups.ALL, "many"): None}  # an unknown unit, so the CDM is rejected
    for group, unit in of_groups:
        for slot in group:
            units[slot] += f"|{for_group(unit)}"
    return units


def _best_named(entries: list[Entry]) -> list[Entry]:
    """Drop each entry with a loose name whose slot also has an entry with a better name."""
    if not (loose := {entry.meaning.slot for entry in entries if entry.meaning.rank} - {None}):
        return entries
    best: dict[int | None, Entry] = {}
    rivals = [e for e in entries if e.meaning.slot in loose and e.meaning.role != "unit"]
    for entry in sorted(rivals, key=lambda entry: entry.meaning.rank):
        best.setdefault(entry.meaning.slot, entry)

    def is_best(entry: Entry) -> bool:
        slot, rank = entry.meaning.slot, entry.meaning.rank
        if slot is None or not rank:
            return True
        if slot not in best or rank > best[slot].meaning.rank:
            return False
        return entry.meaning.role == "unit" or slot >= keys.FIRST_NUMBER or entry is best[slot]

    # An empty Pc or radius must not hide one that is given under a looser name.
    contested = loose - (
        keys.ALARMING - slots_in(e for e in rivals if e.value.strip() and is_best(e))
    )
    return [entry for entry in entries if entry.meaning.slot not in contested or is_best(entry)]


def line_of(message: RawMessage, error: ReadError) -> int | None:
    """Return the line of the value that an error is about, or else the message's own line."""
    values = [] if message.is_in_string else _values(_best_named(message.entries()))
    own = [entry for entry in values if entry.meaning.slot == error.slot]
    entry = own[-1 if error.cause == "conflict" else 0] if own else None
    if not entry or not message.line:
        return message.line
    if entry.key and not entry.end:  # parsers keep no positions, so search for the key and value
        text, twins = decode(message.raw), [other for other in values if other.key == entry.key]
        starts = re.finditer(rf'(?:[<"]|<[\w.-]+:){re.escape(entry.key[:100])}[\s">]', text)
        found = [match for match, twin in zip(starts, twins, strict=False) if twin is entry]
        return message.line + text.count("\n", 0, found[0].start() if found else 0)
    return message.line + message.raw.count(b"\n", 0, entry.end)
