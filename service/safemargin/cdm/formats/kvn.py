"""Reads KVN, which has lines of `KEY = value [unit]`. A message starts at its CCSDS_CDM_VERS."""

import re
from collections.abc import Iterator
from itertools import islice

from safemargin.cdm import groups, limits, truncation
from safemargin.cdm.entries import fields_of, has_role, message_of, slots_in
from safemargin.cdm.formats.detect import other_format
from safemargin.cdm.formats.kvn_scan import (
    CDM_KEY,
    MAX_EXTRAS,
    OBJECT_LINE,
    ODD_LINE,
    entries_in,
    scan,
)
from safemargin.cdm.names import meaning_of
from safemargin.cdm.raw import SUMMARY, TOO_LARGE, Entry, RawMessage, ReadError, refused
from safemargin.cdm.window import Window
from safemargin.decoding import decode, with_lf

_VERSION_LINE = re.compile(rb"CCSDS_CDM_VERS[ \t]*=", re.I)
_OBJECT1, _OBJECT2 = (re.compile(rb"(?im)^[ \t]*+OBJECT[ \t]*+=.*%d[ \t]*+$" % n) for n in (1, 2))
_HEADER_KEY = re.compile(
    rb"(?im)^[ \t]*+(?:CREATION_DATE|ORIGINATOR|MESSAGE_ID|TCA|MISS_DISTANCE|COLLISION_PROBABILITY)"
)
_FLAT_LINE = re.compile(rb"^[^\S\n]*+(COMMENT\b|[^=\n]++(?==))=?(.*)", re.I | re.M)
_MAX_FLAT_BYTES = 64 * 1024


def only_message(data: bytes) -> RawMessage | None:
    """Return the message if the input is exactly one of KVN. Most Kafka records go this way."""
    if len(data) > limits.MESSAGE_BYTES or not _VERSION_LINE.match(data):
        return None
    data = with_lf(data)
    message, end = _message_at(data, 0, 1)
    return message if end == len(data) else None


def split(window: Window) -> Iterator[RawMessage]:
    """Yield each message for as long as the next one starts with a version line."""
    while window.position < len(window.data):
        message, end = _message_at(window.data, window.position, window.line_at(window.position))
        yield message
        if not message.raw:
            window.skip_to(_VERSION_LINE, end - 4096, b"ccsds_cdm_vers")
            continue
        window.move_to(end)
        if not _VERSION_LINE.match(window.data, window.position):
            return


def _message_at(data: bytes, start: int, line: int) -> tuple[RawMessage, int]:
    """Return the message that starts here, and its end. One that is too large has no bytes."""
    end, seen, extras, fields = scan(data, start)
    raw = data[start:end]
    size = other_format("kvn", raw, 0, len(raw)) if seen & ODD_LINE and seen & CDM_KEY else None
    is_too_large = len(raw) > limits.MESSAGE_BYTES
    if size := size or (extras and not is_too_large and _second_start(raw)):
        return _message_at(raw[:size], 0, line)[0], start + size
    if not seen & OBJECT_LINE and (flat := _flat_message(raw, line)):
        return flat, end
    if not seen & CDM_KEY:
        return _not_a_cdm(raw), end
    if is_too_large:
        return RawMessage(TOO_LARGE, line), end
    if extras > MAX_EXTRAS:
        problem = "keys repeat many times; each message must start with CCSDS_CDM_VERS"
        return refused("conflict", problem, line, raw), end
    sound = raw if raw.endswith((b"2]\n", b"2]")) else truncation.sound_part_of_kvn(raw, fields)
    if isinstance(sound, ReadError):
        return RawMessage(sound, line, raw, lambda: _whole_entries(raw)), end
    if extras or sound is not raw:
        fields = fields_of(entries_in(sound))
    return RawMessage(fields, line, raw, lambda: _whole_entries(raw)), end


def _whole_entries(raw: bytes) -> list[Entry]:
    """Leave out a text that the message ends in, since a cut designator names another object."""
    return [e for e in entries_in(raw) if e.end < len(raw) or e.meaning.slot in groups.ALL]


def _flat_message(raw: bytes, line: int) -> RawMessage | None:
    """Read KVN that has no OBJECT line. It may be a summary, or have flat keys such as SAT1_X."""
    entries = [
        Entry(meaning, "", decode(pair[2]), meaning.unit, pair.end())
        for pair in _FLAT_LINE.finditer(raw, 0, _MAX_FLAT_BYTES)
        if (meaning := meaning_of(decode(pair[1])))
    ]
    if has_role(entries, "summary"):
        return RawMessage(SUMMARY, line, raw if len(raw) <= limits.MESSAGE_BYTES else b"")
    if len(raw) > _MAX_FLAT_BYTES or not slots_in(entries) & groups.STATE:
        return None
    if not truncation.is_line_closed(raw):
        problem = "the message looks cut short: its last line has no end"
        return refused("malformed", problem, line + raw.count(b"\n"), raw)
    return message_of(entries, line, raw)


def _second_start(raw: bytes) -> int | None:
    """Find a second message whose version line is damaged, absent or glued to a cut line."""
    if glued := next(islice(_VERSION_LINE.finditer(raw), 1, None), None):
        return glued.start()
    last = _OBJECT2.search(raw)
    if last and (again := _OBJECT1.search(raw, last.end())):
        return (_HEADER_KEY.search(raw, last.end(), again.start()) or again).start()
    return None


def _not_a_cdm(raw: bytes) -> RawMessage:
    kept = raw if len(raw) <= limits.MESSAGE_BYTES else b""
    if not raw.strip():
        return refused("not_a_cdm", "the input is empty", None, kept)
    if re.search(rb"[\x00-\x08\x0e-\x19]", raw[:4096]):
        return refused("not_a_cdm", "the input is binary data, not a CDM", None, kept)
    size = "" if kept else " within the size limit of 1 MiB"
    return refused("not_a_cdm", f"found no CDM in KVN, XML, JSON or CSV{size}", 1, kept)
