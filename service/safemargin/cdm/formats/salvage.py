"""Picks the undamaged values out of broken JSON or XML, so that a rejection can name its objects.

Only values that are seen to end count, since a designator that is cut would name another object.
"""

import re
from collections.abc import Callable

from safemargin.cdm.names import meaning_of, section_labelled, section_named
from safemargin.cdm.raw import Entry
from safemargin.decoding import decode

MAX_BYTES = 64 * 1024


def entries_in(
    text: bytes, pair: re.Pattern[bytes], as_text: Callable[[bytes], str]
) -> list[Entry]:
    """List the entries that `pair` finds. Its first group is a key, and the others a value."""
    entries, section = [], 0
    for name, *parts in pair.findall(text, 0, MAX_BYTES):
        key, value = decode(name), as_text(b"".join(parts))
        if not (meaning := meaning_of(key, section)):
            section = (not value and section_named(key)) or section
        elif meaning.role == "object":
            section = section_labelled(value) or section
        else:
            entries.append(Entry(meaning, key, value))
    return entries
