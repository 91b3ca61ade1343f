"""Parses one JSON object, and lists the entries of the CDM in it, whether flat or nested."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from msgspec.structs import replace

from safemargin.cdm import groups, keys, limits, names
from safemargin.cdm.entries import apply_unit, confine_units, has_role, message_of, slots_in
from safemargin.cdm.names import Meaning, meaning_of, plain, section_named
from safemargin.cdm.raw import TOO_DEEP, TOO_LARGE, Entry, RawMessage, ReadError, refused
from safemargin.decoding import decode

# An object is parsed as a tuple of its members, so that a key given twice is noticed. Numbers stay
# text, so that all formats share one parser for them.
Members = Sequence[tuple[str, Any]]
_DECODER = json.JSONDecoder(
    object_pairs_hook=tuple, parse_float=str, parse_int=str, parse_constant=str, strict=False
)
_CONTAINERS = (tuple, list)
_USUAL_BYTES = 32 * 1024
CUT = ReadError("malformed", "the JSON is cut short, or a quote is missing")

STRING, _WORD = rb'"(?:[^"\\]++|\\.)*+"', rb'[^\s"\[\]{},:]++'
_TO_NEXT_BRACKET = re.compile(
    rb"((?:\s*+(?:%s\s*+(?::|(?=[,\]}]))|%s\s*+(?=[,\]}])|,))*+)\s*+([\[\]{}]?)" % (STRING, _WORD),
    re.S,
)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_SHALLOW = re.compile(rb"(?:[\[{]" * limits.NESTING_DEPTH + rb"[\]}])*+" * limits.NESTING_DEPTH)
_AFTER_VALUE = re.compile(rb"\s*+(?:[,\]}]|\Z)")
_KEY = re.compile(rb'"([^"]{1,100})"\s*:')
_SCALAR = re.compile(rb"(?:(%s)|%s)(\s*+:)?" % (STRING, _WORD), re.S)

_LISTS_OF_OBJECTS = {"SEGMENT", "SEGMENTS", "OBJECT", "OBJECTS", "SATELLITES"}
_HEADER_PARTS = re.compile(r"(?:CDM)?(?:HEADER|BODY|RELATIVE\w*)")
_HEADER_SLOTS = {keys.HEADER[name] for name in ("MESSAGE_ID", "ORIGINATOR", "CREATION_DATE")}
_IS_UNIT_PART = {"VALUE": False, "TEXT": False, "UNIT": True, "UNITS": True}


class BrokenObject(NamedTuple):
    """An object that is invalid or over a limit. Unless it is a CDM, it may hold sound ones."""

    error: RawMessage
    is_cdm: bool
    end: int  # of the part that was looked at


def unescape(text: bytes) -> str:
    """Return the content of a JSON string. If an escape is invalid, return it as it stands."""
    with suppress(ValueError):
        return str(_DECODER.decode(f'"{decode(text)}"')).encode(errors="replace").decode()
    return decode(text)


def match_brackets(
    data: bytes, start: int, stop: int, max_depth: int
) -> tuple[int, int, list[bytes]]:
    """Follow the brackets from `start` until they close, get too deep or meet a syntax error.

    Return the position and the depth there, and the text that lies directly in the first bracket.
    """
    at, depth, own_text = start + 1, 1, []
    while 0 < depth <= max_depth and (run := _TO_NEXT_BRACKET.match(data, at, stop)):
        own_text += [run[1]] * (depth == 1)
        at, depth = run.end(), depth + (run[2] in (b"[", b"{")) - (run[2] in (b"]", b"}"))
        if not run[2] or (run[2] in b"]}" and not _AFTER_VALUE.match(data, at)):
            break
    return at, depth, own_text


def parse_object(data: bytes, start: int, line: int) -> "JsonObject | BrokenObject":
    """Parse the object that starts at `start`, on `line`.

    One that is large, deep or invalid takes a second try, with its scalars quoted.
    """
    with suppress(ValueError, RecursionError):
        # In Latin-1 each byte is one character, so the parser's end is also the end in bytes.
        members, size = _DECODER.raw_decode(data[start : start + _USUAL_BYTES].decode("latin-1"))
        raw = data[start : start + size]
        if _SHALLOW.fullmatch(raw.translate(None, _NOT_BRACKETS)):
            return JsonObject(members if raw.isascii() else _DECODER.decode(decode(raw)), raw, line)
    stop = start + limits.MESSAGE_BYTES
    end, depth, own_text = match_brackets(data, start, stop, limits.NESTING_DEPTH)
    error, at = TOO_DEEP, line
    try:
        if not depth:
            raw = data[start:end]
            return JsonObject(_DECODER.decode(decode(_SCALAR.sub(_as_string, raw))), raw, line)
        if depth <= limits.NESTING_DEPTH:
            _DECODER.raw_decode(decode(data[start:stop]))  # only to learn what the fault is
            error = ReadError("malformed", "the JSON is not valid")
    except RecursionError:
        pass
    except json.JSONDecodeError as invalid:
        if depth and (invalid.msg.startswith("Unterminated") or invalid.pos > len(invalid.doc) - 9):
            error = TOO_LARGE if len(data) > stop else CUT
        else:
            error = ReadError("malformed", f"the JSON is not valid ({invalid.msg})")
            at += invalid.lineno - 1
    return BrokenObject(RawMessage(error, at), _starts_cdm(own_text, depth), end)


def _as_string(scalar: re.Match[bytes]) -> bytes:
    """Rewrite a scalar as a valid string, since people type +1.5, .5, 007 and lone backslashes."""
    if scalar[2] or scalar[0] == b"null" or (scalar[1] and b"\\" not in scalar[1]):
        return scalar[0]
    return json.dumps(unescape(scalar[1][1:-1]) if scalar[1] else decode(scalar[0])).encode()


def _starts_cdm(own_text: list[bytes], depth: int) -> bool:
    """Judge a broken object by its keys. A wrapper may have some too, but it breaks in a child."""
    own_keys = [decode(key) for key in _KEY.findall(b",".join(own_text), 0, 65536)]
    entries = [Entry(meaning, key, "") for key in own_keys if (meaning := meaning_of(key))]
    if slots_in(entries) & groups.STATE or {"OBJECT1", "OBJECT2"} & set(map(plain, own_keys)):
        return True
    return depth <= 1 and (has_role(entries, "version") or bool(slots_in(entries)))


class JsonObject:
    """A parsed object. Its entries leave out those of any other CDM that is nested inside it."""

    def __init__(self, members: Members, raw: bytes, line: int) -> None:
        self.raw, self.line, self.holds_cdms = raw, line, False
        self._child_keys = [key for key, node in members if type(node) in _CONTAINERS]
        # A wrapper's children are read later, one by one, so its own scalars are looked at first.
        is_flat = not self._child_keys
        self._read(members if is_flat else [m for m in members if type(m[1]) not in _CONTAINERS])
        self.is_nested = not is_flat and (self.is_like_cdm or self._has_sections())
        if self.is_nested:
            self._read(members)

    def _read(self, members: Members) -> None:
        self.entries = self._members(members, 0)
        self.slots = slots_in(self.entries)
        self.is_like_cdm = bool(
            self.slots & groups.STATE
            or has_role(self.entries, "summary")
            or (self.slots and has_role(self.entries, "version"))
        )

    def _has_sections(self) -> bool:
        children = set(map(plain, self._child_keys))
        has_header = bool(self.slots) or any(map(_HEADER_PARTS.fullmatch, children - {"BODY"}))
        has_body = bool(children & {*_LISTS_OF_OBJECTS, "BODY"})
        return any(map(section_named, self._child_keys)) or (has_header and has_body)

    def as_message(self) -> RawMessage:
        """Read the object as one message, or say why it is none."""
        if self.is_like_cdm:
            return message_of(self.entries, self.line, self.raw)
        if keys.HEADER["TCA"] in self.slots or (self.slots and not self._child_keys):
            problem = "OBJECT1 X is missing: the JSON object has no states, and holds no CDM"
            return RawMessage(
                ReadError("missing_field", problem), self.line, self.raw, self.entries.copy
            )
        problem = "holds no CDM" if self._child_keys else "has no key of a CDM"
        return refused("not_a_cdm", f"the JSON object {problem}", self.line)

    def _members(self, members: Members, section: int) -> list[Entry]:
        entries, meanings = list[Entry](), names.MEANINGS[section]
        for key, node in members:
            meaning = meanings[key]
            if meaning and type(node) is str:
                entries.append(Entry(meaning, key, node, meaning.unit))
            elif meaning and meaning.role != "object":
                entries += _entries_of(meaning, key, node)
            elif type(node) in _CONTAINERS:
                read = self._array if type(node) is list else self._object
                inner = read(plain(key), node, section_named(key) or section)
                if inner and (unit := names.unit_of_group(key)):
                    apply_unit(inner, unit)
                entries += inner
        return entries

    def _object(self, name: str, members: Members, section: int) -> list[Entry]:
        entries = self._members(members, section)
        confine_units(entries, name)
        slots = slots_in(entries)
        is_body = name == "BODY" and not slots & _HEADER_SLOTS
        if slots & groups.STATE and keys.HEADER["TCA"] in slots and not is_body:
            self.holds_cdms = True
            return []
        if not section and not _HEADER_PARTS.fullmatch(name):
            for entry in entries:
                if not (entry.meaning.role == "unit" and groups.is_about_whole_cdm(name)):
                    entry.meaning = entry.meaning.out_of_place()
        return entries

    def _array(self, name: str, items: list[Any], section: int) -> list[Entry]:
        if not section and name in _LISTS_OF_OBJECTS:
            return [e for at, item in enumerate(items) for e in self._segment(item, min(at + 1, 2))]
        entries = [entry for item in items for entry in self._item(item, section)]
        if section or (len(items) == 1 and name != "BODY" and _HEADER_PARTS.fullmatch(name)):
            return entries
        # Any other array may list other messages, so only what can raise an alarm counts.
        return [e for e in entries if e.meaning.slot in keys.ALARMING or e.meaning.group]

    def _segment(self, item: Any, section: int) -> list[Entry]:
        """Read an item of a list of the two objects. Its OBJECT key overrules its place."""
        entries = self._item(item, section)
        label = next((e.value for e in entries if e.meaning.role == "object"), "")
        labelled = names.section_labelled(label)
        return entries if labelled in (0, section) else self._item(item, labelled)

    def _item(self, item: Any, section: int) -> list[Entry]:
        if type(item) is tuple:
            entries = self._object("", item, section)
            if len({keys.SLOTS[slot][0] for slot in slots_in(entries) & groups.STATE}) < 2:
                return entries
            self.holds_cdms = True
        elif section and type(item) is list and len(item) == 2 and type(item[0]) is str:
            key, value = item  # as in ["CR_R", 81]
            if type(value) not in _CONTAINERS and (meaning := meaning_of(key, section)):
                return [Entry(meaning, key, _scalars(value)[0], meaning.unit)]
        return []


def _entries_of(meaning: Meaning, key: str, node: Any) -> Iterator[Entry]:
    """Yield the entries of a known key whose value may be a list, a map of units or a quantity."""
    if type(node) is tuple and meaning.role == "group unit":
        for name, part in node:
            inner = names.in_map_of_units(name, meaning)
            if inner or type(part) is tuple:
                yield from _entries_of(inner or meaning, name, part)
    elif type(node) is tuple and any(plain(name) in _IS_UNIT_PART for name, _ in node):
        for name, part in node:  # as in {"value": 5, "units": "m"}
            if (is_unit := _IS_UNIT_PART.get(plain(name))) is not None:
                own = replace(meaning, role="unit") if is_unit else meaning
                yield from _entries_of(own, key, part)
    elif meaning.role in ("unit", "group unit"):
        yield from (Entry(meaning, key, unit) for unit in _scalars(node))
    elif type(node) is tuple and meaning.slot in keys.INFORMATIVE:
        return  # the members of a vector could be in any order
    elif values := _scalars(node):
        yield Entry(meaning, key, "\n".join(values), meaning.unit)


def _scalars(node: Any) -> list[str]:
    """Return the text of every scalar in a node. A null is empty."""
    if type(node) in _CONTAINERS:
        children = node if type(node) is list else [child for _, child in node]
        return [text for child in children for text in _scalars(child)]
    return [node if type(node) is str else "" if node is None else json.dumps(node)]
