"""Parses one <cdm> element with expat, and lists its entries."""

import html
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from xml.etree.ElementTree import Element, ParseError, fromstring

from safemargin.cdm import groups, limits, names
from safemargin.cdm.entries import apply_unit, confine_units, message_of
from safemargin.cdm.formats import salvage
from safemargin.cdm.names import meaning_of, plain, section_labelled
from safemargin.cdm.raw import TOO_DEEP, TOO_LARGE, Entry, RawMessage, ReadError
from safemargin.decoding import decode

_ESCAPE = re.compile(r"<!\[CDATA\[(.*?)\]\]>|<!--.*?-->|<\?.*?\?>|(&#?\w{1,10};)", re.S)
_LEAF_TEXT = re.compile(
    r"(?<=>)(?:[^<]++|<!\[CDATA\[(?:[^<\]]++|\](?!\]>)|<(?!!\[))*+\]\]>)++(?=</)"
)
_TAG, _PREFIX = re.compile(r"<[\w/][^<>]*+>"), re.compile(r"(?<=[<\s])(/?)(?!xmlns:)[\w.-]*+:")
_LEAF = re.compile(rb"<(?:[\w.-]{1,64}+:)?(\w{1,100}+)[^<>]{0,200}+>([^<]{0,300}+)(?=</)")
DEEP_TAGS = re.compile(rb"(?:<\w[^<>]{0,200}+(?<!/)>[^<]{0,200}+){%d}<\w" % limits.NESTING_DEPTH)
# XML cannot hold control characters, so they pass through the parser as private-use characters.
_HIDE = {code: 0xF0000 + code for code in range(32) if chr(code) not in "\t\n\r"}
_RESTORE = {hidden: code for code, hidden in _HIDE.items()}


def unescape(content: bytes | str) -> str:
    """Return the text that some XML content stands for. HTML's entities are understood too."""
    text = decode(content) if isinstance(content, bytes) else content
    return _ESCAPE.sub(lambda match: match[1] or html.unescape(match[2] or ""), text)


def parse_message(raw: bytes, line: int) -> tuple[RawMessage, Iterable[str]]:
    """Read a <cdm> that starts on `line`. If it has no states, also return its texts.

    Such an element may only be a wrapper, with the CDM as a text.
    """
    error = TOO_LARGE
    try:
        if len(raw) <= limits.MESSAGE_BYTES:
            entries = _Collector().collect(root := _parse(raw))
            has_states = any(entry.meaning.slot in groups.STATE for entry in reversed(entries))
            return message_of(entries, line, raw), () if has_states else root.itertext()
    except RecursionError:
        error = TOO_DEEP
    except ParseError as invalid:
        state = "not well formed" if b"cdm>" in raw[-100:].lower() else "cut short"
        problem = f"the XML is {state} ({invalid.msg.partition(':')[0]})"
        error = TOO_DEEP if DEEP_TAGS.search(raw) else ReadError("malformed", problem)
        line += invalid.position[0] - 1
    salvaged = partial(salvage.entries_in, raw, _LEAF, unescape)
    return RawMessage(error, line, b"" if error is TOO_LARGE else raw, salvaged), ()


def _parse(raw: bytes) -> Element:
    """Parse an element, or raise a ParseError. It starts at its tag, so it can have no DTD.

    A second try allows a prefix that is declared outside, and values such as an unescaped R&D.
    """
    text = decode(raw)
    with suppress(ParseError, ValueError):
        return fromstring(text)
    text = _LEAF_TEXT.sub(lambda leaf: html.escape(unescape(leaf[0])).translate(_HIDE), text)
    root = fromstring(_TAG.sub(lambda tag: _PREFIX.sub(r"\1", tag[0]), text))
    for element in root.iter():
        element.text = element.text and element.text.translate(_RESTORE)
    return root


class _Collector:
    """Walks an element in document order, and keeps track of which object it is in."""

    _section = 0

    def collect(self, parent: Element, prefix: str = "", depth: int = 1) -> list[Entry]:
        """Return the entries inside an element, or raise RecursionError if it is nested too deeply.

        `prefix` is set inside an element such as <object1>.
        """
        if depth >= limits.NESTING_DEPTH:
            raise RecursionError
        name = plain(parent_tag := _local(parent.tag))
        if not prefix and (named := names.section_named(name)):
            prefix = f"SAT{named}_"
        if name == "SEGMENT":  # its comments come before its <OBJECT>, so look ahead
            labels = (e.text or "" for e in parent.iter() if plain(_local(e.tag)) == "OBJECT")
            self._section = section_labelled(next(labels, "")) or min(self._section + 1, 2)
        entries, suffix = list[Entry](), "_UNIT" * (name == "UNITS")
        for child in parent:
            if len(child):
                entries += self.collect(child, prefix, depth + 1)
                continue
            tag = _local(child.tag) if "}" in child.tag else child.tag
            if (meaning := names.MEANINGS[self._section][prefix + tag + suffix]) and child.text:
                if meaning.role == "object" and plain(tag) == "OBJECT":
                    self._section = section_labelled(child.text) or self._section
                unit = child.get("units") or (child.keys() and _unit_of(child)) or meaning.unit
                entries.append(Entry(meaning, tag, child.text, unit))
        confine_units(entries, name)
        if unit := names.unit_of_group(parent_tag):
            apply_unit(entries, unit)
        for attribute, unit in parent.items():
            if (meaning := meaning_of(_local(attribute))) and meaning.group:
                apply_unit(entries, unit, meaning.group)
        return entries


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _unit_of(leaf: Element) -> str:
    return next(
        (unit for name, unit in leaf.items() if plain(_local(name)) in ("UNITS", "UNIT")), ""
    )
