"""Parses one <cdm> element with expat, and lists its entries."""

import html
import re
from contextlib import suppress
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, fromstring
from xml.parsers import expat

from safemargin.cdm import limits
from safemargin.cdm.entries import Entry, apply_unit, confine_units
from safemargin.cdm.message import ReadError
from safemargin.cdm.names import (
    MEANINGS,
    Role,
    meaning_of,
    plain,
    section_labelled,
    section_named,
    unit_of_group,
)
from safemargin.cdm.window import too_deep
from safemargin.decoding import decode

_ESCAPE = re.compile(r"<!\[CDATA\[(.*?)\]\]>|<!--.*?-->|<\?.*?\?>|(&#?\w{1,10};)", re.S)
_LEAF_TEXT = re.compile(
    r"(?<=>)(?:[^<]++|<!\[CDATA\[(?:[^<\]]++|\](?!\]>)|<(?!!\[))*+\]\]>)++(?=</)"
)
_OBJECT = Role.OBJECT
_END_TAG = re.compile(r"</(?:[\w.-]{1,64}:)?cdm\s*>", re.I)
# XML cannot hold control characters, so they pass through the parser as private-use characters.
_HIDE = {code: 0xF0000 + code for code in range(32) if chr(code) not in "\t\n\r"}
_RESTORE = {hidden: code for code, hidden in _HIDE.items()}


def unescape(text: bytes) -> str:
    """Return the text that some XML content stands for. HTML's entities are understood too."""
    return _unescape(decode(text))


def _unescape(text: str) -> str:
    return _ESCAPE.sub(lambda match: match[1] or html.unescape(match[2] or ""), text)


def parse_element(raw: bytes, line: int) -> Element:
    """Parse an element that starts on `line`, or raise a ReadError."""
    text = decode(raw)
    if "!" not in text or "<!DOCTYPE" not in text:
        with suppress(ParseError, ValueError):
            return _within_depth(fromstring(text), line)
    return _parse_leniently(text, line)


def _parse_leniently(text: str, line: int) -> Element:
    """Allow a namespace prefix that is declared outside, and values such as an unescaped R&D."""

    def start(tag: str, attributes: dict[str, str]) -> None:
        local = {name.rpartition(":")[2]: value for name, value in attributes.items()}
        builder.start(tag.rpartition(":")[2], local)

    def refuse_dtd(*_: object) -> None:
        raise ReadError("malformed", "XML with a DTD is not read", line)

    parser, builder = expat.ParserCreate(), TreeBuilder()
    parser.StartElementHandler, parser.StartDoctypeDeclHandler = start, refuse_dtd
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = lambda data: builder.data(data.translate(_RESTORE))
    try:
        parser.Parse(_LEAF_TEXT.sub(_escape_again, text), True)
    except expat.ExpatError as error:
        _within_depth(builder.close(), line)
        state = "not well formed" if _END_TAG.search(text[-100:]) else "cut short"
        problem = f"the XML is {state} ({expat.ErrorString(error.code)})"
        raise ReadError("malformed", problem, line + error.lineno - 1) from None
    return _within_depth(builder.close(), line)


def _escape_again(leaf: re.Match[str]) -> str:
    return html.escape(_unescape(leaf[0])).translate(_HIDE)


def _within_depth(root: Element, line: int) -> Element:
    parents = [] if root is None else [root]
    for _ in range(limits.NESTING_DEPTH - 1):
        if not (parents := [child for parent in parents for child in filter(len, parent)]):
            return root
    raise too_deep(line)


class EntryCollector:
    """Walks an element in document order, and keeps track of which object it is in."""

    def __init__(self) -> None:
        self._section = 0

    def collect(self, parent: Element, prefix: str = "") -> list[Entry]:
        """Return the entries inside an element. `prefix` is set inside one such as <object1>."""
        parent_name = plain(parent_tag := parent.tag.rpartition("}")[2])
        if not prefix and (named := section_named(parent_name)):
            prefix = f"SAT{named}_"
        if parent_name == "SEGMENT":  # its comments come before its <OBJECT>, so look ahead
            labels = (
                e.text or "" for e in parent.iter() if plain(e.tag.rpartition("}")[2]) == "OBJECT"
            )
            self._section = section_labelled(next(labels, "")) or min(self._section + 1, 2)
        entries, suffix = list[Entry](), "_UNIT" * (parent_name == "UNITS")
        for child in parent:
            tag = child.tag
            if "}" in tag:
                tag = tag.rpartition("}")[2]
            if len(child):
                entries += self.collect(child, prefix)
            elif child.text and (meaning := MEANINGS[self._section][f"{prefix}{tag}{suffix}"]):
                if meaning.role is _OBJECT and plain(tag) == "OBJECT":
                    self._section = section_labelled(child.text) or self._section
                unit = (child.keys() and (child.get("units") or _unit_of(child))) or meaning.unit
                entries.append(Entry(meaning, tag, child.text, unit))
        confine_units(entries, parent_name)
        if unit := unit_of_group(parent_tag):
            apply_unit(entries, unit)
        for attribute, unit in parent.items():
            if (meaning := meaning_of(attribute.rpartition("}")[2])) and meaning.group:
                apply_unit(entries, unit, meaning.group)
        return entries


def _unit_of(leaf: Element) -> str:
    for attribute, value in leaf.items():
        if plain(attribute.rpartition("}")[2]) in ("UNITS", "UNIT"):
            return value
    return ""
