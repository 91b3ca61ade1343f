"""Reads KVN, which has lines of `KEY = value [unit]`. A message starts at its CCSDS_CDM_VERS."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import islice

from msgspec.structs import replace

from safemargin.cdm import groups, keys, limits, truncation
from safemargin.cdm.entries import Entry, fields_of, slots_in
from safemargin.cdm.fields import Fields, RawMessage, Repeat
from safemargin.cdm.formats.detect import other_format
from safemargin.cdm.formats.kvn_scan import (
    CDM_KEY,
    MAX_REPEATS,
    OBJECT_LINE,
    ODD_LINE,
    UNIT_LINE,
    last_spans,
    scan,
)
from safemargin.cdm.message import ReadError
from safemargin.cdm.names import Role, meaning_of, section_labelled
from safemargin.cdm.units import for_group, join_units
from safemargin.cdm.window import Window, too_large
from safemargin.decoding import decode

_VERSION_LINE = re.compile(rb"CCSDS_CDM_VERS[ \t]*=", re.I)
_OBJECT1, _OBJECT2 = (re.compile(rb"(?im)^[ \t]*+OBJECT[ \t]*+=.*%d[ \t]*+$" % n) for n in (1, 2))
_HEADER_KEY = re.compile(
    rb"(?im)^[ \t]*+(?:CREATION_DATE|ORIGINATOR|MESSAGE_ID|TCA|MISS_DISTANCE|COLLISION_PROBABILITY)"
)
_SUMMARY = re.compile(rb"(?im)^[ \t]*+MIN_RNG[ \t]*+=")
_FLAT_LINE = re.compile(r"^[^\S\n]*+(COMMENT\b|[^=\n]++(?==))=?(.*)", re.I | re.M)
_OBJECT_OR_UNIT = re.compile(rb"(?im)^[ \t]*+(OBJECT|\w{0,40}UNITS?)[ \t]*+=(.*)")
_MAX_FLAT_BYTES = 64 * 1024
_CR, _LINE_END = ord("\r"), re.compile(rb"\r\n?")


def only_message(data: bytes) -> RawMessage | None:
    """Return the message if the input is exactly one of KVN. Most Kafka records go this way."""
    if len(data) > limits.MESSAGE_BYTES or not _VERSION_LINE.match(data):
        return None
    if _CR in data:
        data = _LINE_END.sub(b"\n", data)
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
    end, seen, repeats, texts, numbers, units = scan(data, start)
    raw = data[start:end]
    if seen & ODD_LINE and seen & CDM_KEY and (size := other_format("kvn", raw, 0, len(raw))):
        return _message_at(raw[:size], 0, line)[0], start + size
    if not seen & OBJECT_LINE and (content := _without_objects(raw, line)):
        return RawMessage(content, raw if len(raw) <= limits.MESSAGE_BYTES else b""), end
    if len(raw) > limits.MESSAGE_BYTES:
        return RawMessage(too_large(line) if seen & CDM_KEY else _not_a_cdm(raw)), end
    if not seen & CDM_KEY:
        return RawMessage(_not_a_cdm(raw), raw), end
    if repeats and (size := _second_start(raw)):
        return _message_at(raw[:size], 0, line)[0], start + size
    if repeats > MAX_REPEATS:
        problem = "keys repeat many times; each message must start with CCSDS_CDM_VERS"
        return RawMessage(ReadError("conflict", problem, line), raw), end
    again = _repeats(raw, line, repeats) if repeats else ()
    fields = Fields(texts, numbers, units, partial(_line_of, raw, line), again)
    if not seen & UNIT_LINE and raw.endswith((b"2]\n", b"2]")):  # it ends in a whole variance
        return RawMessage(fields, raw), end
    content = truncation.check_kvn_end(raw, fields, line)
    if seen & UNIT_LINE and isinstance(content, Fields):
        content = _with_unit_lines(raw, content)
    return RawMessage(content, raw, partial(_without_last_line, raw)), end


def _with_unit_lines(raw: bytes, fields: Fields) -> Fields:
    """Apply lines such as `COVARIANCE_UNITS = km**2`. Above the objects, one counts for both."""
    units, section = dict(enumerate(decode(fields.units).split("\n"), keys.FIRST_NUMBER)), 0
    for key, value in _OBJECT_OR_UNIT.findall(raw):
        text, meaning = decode(value).strip(), meaning_of(decode(key), section)
        if meaning and meaning.role is Role.OBJECT:
            section = section_labelled(text)
        elif meaning and meaning.role is Role.UNIT and meaning.slot in units:
            units[meaning.slot] = join_units(units[meaning.slot], text)
        elif meaning:
            units |= {slot: join_units(units[slot], for_group(text)) for slot in meaning.group}
    return replace(fields, units="\n".join(units.values()).encode())


def _without_last_line(raw: bytes) -> Fields:
    *_, texts, numbers, units = scan(raw.rstrip().rpartition(b"\n")[0], 0)
    return Fields(texts, numbers, units, lambda _: 1)


def _line_of(raw: bytes, first_line: int, slot: int) -> int:
    scan(raw, 0)  # only errors need positions, so they are found again and not kept
    return first_line + raw.count(b"\n", 0, last_spans()[slot]["start"])


def _repeats(raw: bytes, first_line: int, count: int) -> list[Repeat]:
    scan(raw, 0)
    return [
        Repeat(slot, decode(raw[a:b]), decode(raw[c:d]), first_line + raw.count(b"\n", 0, a))
        for a, b, c, d, slot in last_spans()[len(keys.SLOTS) :][:count].tolist()
    ]


def _without_objects(raw: bytes, first_line: int) -> Fields | ReadError | None:
    """Read KVN that has no OBJECT line. It may be a summary, or have flat keys such as SAT1_X."""
    if _SUMMARY.search(raw, 0, _MAX_FLAT_BYTES):
        return keys.summary_error(first_line)
    if len(raw) > _MAX_FLAT_BYTES:
        return None
    pairs = _FLAT_LINE.findall(decode(raw))
    entries = [Entry(m, key, value, m.unit) for key, value in pairs if (m := meaning_of(key))]
    if not slots_in(entries) & groups.STATE:
        return None
    if not truncation.is_line_closed(raw):
        problem = "the message looks cut short: its last line has no end"
        return ReadError("malformed", problem, first_line + raw.count(b"\n"))
    return fields_of(entries, first_line, raw)


def _second_start(raw: bytes) -> int | None:
    """Find a second message whose version line is damaged, absent or glued to a cut line."""
    if glued := next(islice(_VERSION_LINE.finditer(raw), 1, None), None):
        return glued.start()
    last = _OBJECT2.search(raw)
    if last and (again := _OBJECT1.search(raw, last.end())):
        return (_HEADER_KEY.search(raw, last.end(), again.start()) or again).start()
    return None


def _not_a_cdm(raw: bytes) -> ReadError:
    if not raw.strip():
        return ReadError("not_a_cdm", "the input is empty")
    if re.search(rb"[\x00-\x08\x0e-\x19]", raw[:4096]):
        return ReadError("not_a_cdm", "the input is binary data, not a CDM")
    size = " within the size limit of 1 MiB" if len(raw) > limits.MESSAGE_BYTES else ""
    return ReadError("not_a_cdm", f"found no CDM in KVN, XML, JSON or CSV{size}", 1)
