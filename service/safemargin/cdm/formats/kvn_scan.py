"""Picks the lines that we need out of a KVN message, in compiled code.

Each key is looked up in a trie, letter by letter, so an unneeded line costs only a few bytes' work.
The scan only finds text. `cdm.build` decides what it means, as for every other format.
"""

import string
import threading

import numpy as np
from numpy.typing import NDArray

from safemargin.cdm import keys
from safemargin.cdm.bytescan import LF, SPACE, Bytes, append, byte_at, find, word_at
from safemargin.cdm.limits import MESSAGE_BYTES
from safemargin.cdm.names import VALUE_OF, meaning_of
from safemargin.cdm.raw import Entry, Fields
from safemargin.compiled import inlined, short_kernel
from safemargin.decoding import decode

CDM_KEY, OBJECT_LINE, ODD_LINE = 1, 2, 4  # the kinds of line that a scan has seen
_SLOTS, _FIRST_NUMBER, _VECTORS = len(keys.SLOTS), keys.FIRST_NUMBER, keys.VECTORS
MAX_EXTRAS = 2 * _SLOTS  # An extra line repeats a key, or gives only a unit.
# A row of spans has the start and end of a value, those of its unit, and its slot.
Spans = NDArray[np.int64]
_START, _END, _UNIT_START, _UNIT_END, _SLOT = range(5)

_WITH_UNITS = (  # KVN may give the unit of these on a line of its own
    *("", "STATE", "STATEVECTOR", "POSITION", "VELOCITY", "COV", "COVARIANCE", "COVARIANCEMATRIX"),
    *map(keys.squash, (*keys.STATE, *keys.COVARIANCE, "HBR", "MISS_DISTANCE")),
)
_UNIT_NAMES = [name + unit for name in _WITH_UNITS for unit in ("UNIT", "UNITS")]
_NAMES = ["CCSDSCDMVERS", "OBJECT", *sorted(keys.SLOT_OF[0] | keys.SLOT_OF[1]), *_UNIT_NAMES]
_VERSION, _OBJECT, _FIRST_UNIT = 0, 1, len(_NAMES) - len(_UNIT_NAMES)
_SLOT_TABLE = np.array([[slots.get(name, -1) for slots in keys.SLOT_OF] for name in _NAMES])
_IS_OBJECT_COMMENT = np.array(["COMMENT" in name for name in _NAMES]) & (_SLOT_TABLE[:, 0] < 0)
# An object's comment is of kind 1 if it gives a radius, and of kind 2 if it only informs.
_COMMENT_KIND = _IS_OBJECT_COMMENT * (1 + np.isin(_SLOT_TABLE[:, 1], [*keys.INFORMATIVE]))
_IS_BRACKET = np.isin(np.arange(256), [*b"<{["])
_OPEN, _CLOSE, _ZERO, _ONE, _TWO, _NINE, _EQUALS = b"[]0129="
_EIGHT_SPACES, _COMMENT = int.from_bytes(b" " * 8), int.from_bytes(b"COMMENT ", "little")

_PREFIXES = sorted({name[:i] for name in _NAMES for i in range(len(name) + 1)})
_STATES = {prefix: state for state, prefix in enumerate(_PREFIXES, 1)}
_KEY_START = _STATES[""]


def _key_trie() -> tuple[Bytes, NDArray[np.int16]]:
    """Return each byte's letter, and the trie of the keys.

    trie[state, letter] is the next state, 0 for an unneeded key, or −1 − n at the end of name n.
    """
    alphabet = "?_=:" + string.ascii_uppercase + string.digits  # ? is unknown, and _ is ignored
    letters, column = np.zeros(256, np.uint8), alphabet.index
    letters[[*b" \t\f\v", *range(128, 256)]] = column("_")  # also byte-order marks and wide spaces
    for letter in alphabet:
        letters[[ord(letter), ord(letter.lower())]] = column(letter)
    trie = np.zeros((len(_STATES) + 1, len(alphabet)), np.int16)
    for prefix, state in _STATES.items():
        trie[state, column("_")] = state
        if prefix:
            trie[_STATES[prefix[:-1]], column(prefix[-1])] = state
    trie[_STATES["COMMENT"], [column("="), column(":")]] = _STATES["COMMENT"]
    for number, name in enumerate(_NAMES):
        for mark in "=:" if name.startswith("COMMENT") else "=":
            trie[_STATES[name], column(mark)] = -1 - number
    return letters, trie


_LETTERS, _TRIE = _key_trie()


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
    lines = view[:size].tobytes()
    texts, numbers = decode(lines[: texts_end - 1]).split("\n"), lines[texts_end : numbers_end - 1]
    return end, seen, extras, Fields(texts, numbers, lines[numbers_end:-1])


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
    while at + 8 <= end and word_at(data, at) == _EIGHT_SPACES:
        at += 8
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
    """Return the number of the name before the `=`, or −1 if it is unneeded, and the position."""
    state = _KEY_START
    while at < end and state > 0:
        byte = byte_at(data, at)
        if byte == SPACE:
            at = _past_spaces(data, at, end)
        else:
            state, at = _TRIE[np.uintp(state), _LETTERS[byte]], at + 1
    return (-1 - state if state < 0 else -1), at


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
    spans.reshape(-1)[: 5 * _SLOTS] = 0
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
            seen |= ODD_LINE * (is_odd or _IS_BRACKET[data[value_start - 1]])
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
        extras, seen = extras + is_extra, seen | CDM_KEY * (slot >= 0)
    for slot in _VECTORS:
        _spread_vector(data, spans, slot)
    texts_end = _write_lines(data, spans[:_FIRST_NUMBER], _START, text, 0)
    numbers_end = _write_lines(data, spans[_FIRST_NUMBER:_SLOTS], _START, text, texts_end)
    size = _write_lines(data, spans[_FIRST_NUMBER:_SLOTS], _UNIT_START, text, numbers_end)
    return at, seen, extras, texts_end, numbers_end, size
