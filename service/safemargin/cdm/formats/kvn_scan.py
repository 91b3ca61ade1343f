"""Picks the lines that we need out of a KVN message, in compiled code.

Each key is known by a 64-bit hash of its letters. The scan only finds text, and `cdm.build` decides
what it means, as for every other format.
"""

import string
import threading
from functools import reduce
from itertools import count

import numpy as np
from numpy.typing import NDArray

from safemargin.cdm import keys
from safemargin.cdm.bytescan import LF, SPACE, Bytes, append, byte_at, find, past_padding, word_at
from safemargin.cdm.limits import MESSAGE_BYTES, TEXT_CHARACTERS
from safemargin.cdm.names import VALUE_OF, meaning_of
from safemargin.cdm.raw import Entry, Fields, tidy
from safemargin.compiled import inlined, short_kernel
from safemargin.decoding import decode

CDM_KEY, OBJECT_LINE, ODD_LINE, _LONG_VALUE = 1, 2, 4, 8  # the kinds of line that a scan has seen
_SLOTS, _FIRST_NUMBER, _VECTORS = len(keys.SLOTS), keys.FIRST_NUMBER, keys.VECTORS
MAX_EXTRAS = 2 * _SLOTS  # An extra line repeats a key, or gives only a unit.
# A row of spans has the start and end of a value, those of its unit, and its slot.
Spans = NDArray[np.int64]
_START, _END, _UNIT_START, _UNIT_END, _SLOT = range(5)

_WITH_UNITS = (  # KVN may give the unit of a group, or of any number, on a line of its own
    *("", "STATE", "STATEVECTOR", "POSITION", "VELOCITY", "COV", "COVARIANCE", "COVARIANCEMATRIX"),
    *sorted({keys.plain(key.name) for _, key in keys.SLOTS if key.unit and " " not in key.name}),
)
_UNIT_NAMES = [name + unit for name in _WITH_UNITS for unit in ("UNIT", "UNITS")]
_NAMES = ["CCSDSCDMVERS", "OBJECT", *sorted(keys.SLOT_OF[0] | keys.SLOT_OF[1]), *_UNIT_NAMES]
_VERSION, _OBJECT, _FIRST_UNIT = 0, 1, len(_NAMES) - len(_UNIT_NAMES)
_UNNEEDED, _MARKUP = -1, -2  # stand in for a name, on a line that has none of ours
_SLOT_TABLE = np.array([[slots.get(name, -1) for slots in keys.SLOT_OF] for name in _NAMES])
_IS_OBJECT_COMMENT = np.array(["COMMENT" in name for name in _NAMES]) & (_SLOT_TABLE[:, 0] < 0)
# An object's comment is of kind 1 if it gives a radius, and of kind 2 if it only informs.
_COMMENT_KIND = _IS_OBJECT_COMMENT * (1 + np.isin(_SLOT_TABLE[:, 1], [*keys.INFORMATIVE]))
_IS_BRACKET = np.isin(np.arange(256), [*b"<{["])
_OPEN, _CLOSE, _ZERO, _ONE, _TWO, _NINE, _EQUALS, _COLON = b"[]0129=:"
_COMMENT = int.from_bytes(b"COMMENT ", "little")

# In a key, a letter counts as its capital. High bytes are ignored, for the sake of wide spaces.
_ENDS_KEY, _IGNORED = 0, 1
_LETTERS = np.full(256, _ENDS_KEY, np.uint8)
_LETTERS[[*b"_ \t\f\v", *range(128, 256)]] = _IGNORED
_ALPHABET = (string.ascii_letters + string.digits).encode()
_LETTERS[[*_ALPHABET]] = [*_ALPHABET.upper()]
_BASE = np.uint64(257)


def _hash(name: str) -> int:
    """Hash a name as `_read_key` hashes a line's key."""
    return reduce(lambda code, letter: (code * int(_BASE) + letter) % 2**64, name.encode(), 0)


_HASHES, _COMMENT_HASH = np.array([*map(_hash, _NAMES)], np.uint64), np.uint64(_hash("COMMENT"))
# The table is of a size at which no two names' hashes leave the same remainder.
_SIZE = np.uint64(next(n for n in count(16384) if len(set(_HASHES % n)) == len(set(_NAMES))))
_NAME_AT = np.zeros(_SIZE, np.int16)
_NAME_AT[_HASHES % _SIZE] = range(len(_NAMES))
_IS_COMMENT = np.array([name.startswith("COMMENT") for name in _NAMES])


class _Buffers(threading.local):
    def __init__(self) -> None:
        text = np.empty(2 * MESSAGE_BYTES, np.uint8)
        self.all = np.zeros((_SLOTS + MAX_EXTRAS, 5), np.int64), text, text.data


_buffers = _Buffers()


def scan(data: bytes, start: int) -> tuple[int, int, int, Fields]:
    """Scan the message at `start`, up to the next one or to just past the size limit.

    Return its end, the kinds of line seen, the count of extra lines, and the fields without those.
    """
    spans, text, view = _buffers.all
    end, seen, extras, texts_end, numbers_end, size = _scan(data, start, spans, text)
    lines = decode(view[: texts_end - 1].tobytes())
    texts = lines.split("\n")
    if seen & _LONG_VALUE or not lines.isascii():  # the scan strips no wide spaces
        texts = [tidy(text) for text in texts]
    numbers, units = view[texts_end : numbers_end - 1], view[numbers_end : size - 1]
    return end, seen, extras, Fields(texts, numbers.tobytes(), units.tobytes())


def entries_in(raw: bytes) -> list[Entry]:
    """List a message's entries, including its extra lines. This is much slower than `scan`."""
    entries, extras = [], scan(raw, 0)[2]
    for start, end, unit_start, unit_end, slot in _buffers.all[0][: _SLOTS + extras].tolist():
        value = decode(raw[start:end])
        if slot < 0:  # the span of a unit's line includes its key, and has −1 − section as its slot
            key, _, unit = value.partition("=")
            meaning = meaning_of(key, -1 - slot)
            entries += [Entry(meaning, "", unit)] if meaning else []
        elif value:
            entries.append(Entry(VALUE_OF[slot], "", value, decode(raw[unit_start:unit_end]), end))
    return entries


@inlined
def _past_spaces(data: Bytes, at: int, end: int) -> int:
    while at < end and 0 < byte_at(data, at) <= SPACE:
        at += 1
    return at


@inlined
def _before_spaces(data: Bytes, start: int, end: int) -> int:
    while end > start and 0 < byte_at(data, end - 1) <= SPACE:
        end -= 1
    return end


@inlined
def _read_key(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Return the number of the name before the `=`, and the position after that sign."""
    code = np.uint64(0)
    while at < end:
        byte = byte_at(data, at)
        at += 1
        if _LETTERS[byte] > _IGNORED:
            code = code * _BASE + _LETTERS[byte]
        elif _LETTERS[byte] == _IGNORED:
            at = past_padding(data, at, end) if byte == SPACE else at
        elif byte != _EQUALS and byte != _COLON:
            return (_MARKUP if not code and _IS_BRACKET[byte] else _UNNEEDED), at
        elif code != _COMMENT_HASH:  # a comment's own sign is passed over
            name = _NAME_AT[code % _SIZE]
            is_ours = _HASHES[name] == code and (byte == _EQUALS or _IS_COMMENT[name])
            return (name if is_ours else _UNNEEDED), at
    return _UNNEEDED, at


@inlined
def _without_unit(data: Bytes, start: int, end: int) -> tuple[int, int]:
    """Return the value's end and the unit's start, in trimmed text of the form `value [unit]`."""
    if end > start and byte_at(data, end - 1) == _CLOSE:
        bracket = find(data, _OPEN, start, end)
        is_list = bracket == start and _ZERO <= byte_at(data, start + 1) <= _NINE
        if bracket < end and not is_list:
            return _before_spaces(data, start, bracket), bracket + 1
    return end, end


@inlined
def _spread_vector(data: Bytes, spans: Spans, slot: int) -> None:
    """Move the second and third number of a vector to the next two slots, with the same unit."""
    for at in range(slot, slot + 2):
        cut, end = spans[at, _START], spans[at, _END]
        while cut < end and byte_at(data, cut) > SPACE:
            cut += 1
        if cut < end and _ZERO <= byte_at(data, end - 1) <= _NINE:
            unit = spans[at, _UNIT_START], spans[at, _UNIT_END]
            _put_span(spans, at + 1, (_past_spaces(data, cut, end), end, *unit, at + 1))
            spans[at, _END] = cut


@inlined
def _put_span(spans: Spans, row: int, span: tuple[int, ...]) -> None:
    for column in range(len(span)):
        spans[np.uintp(row), column] = span[column]


@inlined
def _write_lines(data: Bytes, spans: Spans, column: int, text: Bytes, size: int) -> int:
    """Append each row's value or unit, whichever starts in `column`. Return the text's new size."""
    for row in range(len(spans)):
        if spans[row, column + 1] > spans[row, column]:
            size = append(data, spans[row, column], spans[row, column + 1], text, size)
        text[np.uintp(size)] = LF
        size += 1
    return size


@short_kernel
def _scan(source: bytes, start: int, spans: Spans, text: Bytes) -> tuple[int, ...]:
    data = np.frombuffer(source, np.uint8)
    stop = min(len(data), start + MESSAGE_BYTES + 64)
    for slot in range(_SLOTS):
        _put_span(spans, slot, (0, 0, 0, 0, 0))
    at, section, extras, seen, has_begun, leading_kinds = start, 0, 0, 0, False, 0
    while at < stop:
        line_start, line_end = at, find(data, LF, at, stop)
        name, value_start = _read_key(data, at, line_end)
        if name == _VERSION and has_begun:
            break
        at = min(line_end + 1, stop)
        if name < 0:
            # A line that is not ours is odd if it could be JSON, XML or the header of a table.
            is_long = line_end - line_start > 100 and word_at(data, line_start) != _COMMENT
            is_odd = is_long and find(data, _EQUALS, line_start, line_end) == line_end
            seen |= ODD_LINE * (is_odd or name == _MARKUP)
            continue
        value_start = _past_spaces(data, value_start, line_end)
        value_end = _before_spaces(data, value_start, line_end)
        if name == _OBJECT:
            digit = byte_at(data, value_end - 1)
            section = 1 if digit == _ONE else 2 if digit == _TWO else 0
            seen |= OBJECT_LINE
        if name <= _OBJECT:
            has_begun = True
            seen |= CDM_KEY
            continue

        # A comment above OBJECT1 shows that this writer puts that kind above their object.
        kind = _COMMENT_KIND[name]
        leading_kinds |= kind * (section == 0 and value_start < value_end)
        slot = _SLOT_TABLE[name, min(section + (kind & leading_kinds > 0), 2)]
        end = unit_start = value_end
        if slot >= _FIRST_NUMBER:
            end, unit_start = _without_unit(data, value_start, value_end)
        if name >= _FIRST_UNIT:
            slot, value_start = -1 - section, line_start
        elif slot < 0 or end == value_start:
            continue
        is_extra = slot < 0 or spans[slot, _END] > 0
        row = _SLOTS + min(extras, MAX_EXTRAS - 1) if is_extra else slot
        _put_span(spans, row, (value_start, end, unit_start, value_end - 1, slot))
        extras += is_extra
        seen |= CDM_KEY * (slot >= 0) | _LONG_VALUE * (end - value_start > TEXT_CHARACTERS)
    for slot in _VECTORS:
        _spread_vector(data, spans, slot)
    texts_end = _write_lines(data, spans[:_FIRST_NUMBER], _START, text, 0)
    numbers_end = _write_lines(data, spans[_FIRST_NUMBER:_SLOTS], _START, text, texts_end)
    size = _write_lines(data, spans[_FIRST_NUMBER:_SLOTS], _UNIT_START, text, numbers_end)
    return at, seen, extras, texts_end, numbers_end, size
