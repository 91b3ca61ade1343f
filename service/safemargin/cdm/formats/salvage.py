"""Picks the undamaged values out of broken JSON or XML, so that a rejection can name its objects.

Only values that are seen to end count, since a designator that is cut would name another object.
"""

import re
from collections.abc import Iterable

from safemargin.cdm.formats import json_object, xml_element
from safemargin.cdm.names import meaning_of, section_labelled, section_named
from safemargin.cdm.raw import Entry
from safemargin.decoding import decode

MAX_BYTES = 64 * 1024

_MEMBER = re.compile(
    rb'"([^"]{1,100}+)"\s*+:\s*+(?:"((?:[^"\\\n]|\\.){0,300}+)"(?=\s*+[,}]|\s++"|\s*+\Z)'
    rb"|(\d++)(?=\s*+[,}])|\{)"
)
_LEAF = re.compile(rb"<(?:[\w.-]{1,64}+:)?(\w{1,100}+)[^<>]{0,200}+>([^<]{0,300}+)(?=</)")


def from_json(text: bytes) -> list[Entry]:
    members = _MEMBER.findall(text, 0, MAX_BYTES)
    return _entries((decode(k), json_object.unescape(string or n)) for k, string, n in members)


def from_xml(text: bytes) -> list[Entry]:
    leaves = _LEAF.findall(text, 0, MAX_BYTES)
    return _entries((decode(tag), xml_element.unescape(content)) for tag, content in leaves)


def _entries(pairs: Iterable[tuple[str, str]]) -> list[Entry]:
    entries, section = [], 0
    for key, value in pairs:
        if not (meaning := meaning_of(key, section)):
            section = (not value and section_named(key)) or section
        elif meaning.role == "object":
            section = section_labelled(value) or section
        else:
            entries.append(Entry(meaning, key, value))
    return entries
