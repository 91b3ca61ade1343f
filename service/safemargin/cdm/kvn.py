"""KVN: lines of `KEY = value [unit]`. Each message starts at its CCSDS_CDM_VERS."""

import re
import threading
from collections.abc import Iterator

import numpy as np

from safemargin.cdm import keys, limits
from safemargin.cdm.fields import Fields, Piece, Repeat
from safemargin.cdm.kvn_scan import MAX_REPEATS, SLOT_TABLE, START, TRIE, scan
from safemargin.cdm.message import Refusal
from safemargin.cdm.source import Window, decode, too_large

_SLOTS = len(keys.SLOTS)
_VERSION = re.compile(rb"CCSDS_CDM_VERS[ \t]*=", re.I)
_UNFINISHED_KEY = re.compile(rb"\s*(?!COMMENT)C\w*\s*=?\s*", re.I)
_LAST_NUMBER = re.compile(rb"\s*(CN_N|Z_DOT)\s*=[^\[]+", re.I)
_OBJECT2_X, _OBJECT2_CR_R = keys.slot(2, "X"), keys.slot(2, "CR_R")


class _Scratch(threading.local):
    def __init__(self) -> None:
        self.found = np.zeros((_SLOTS + MAX_REPEATS, 5), np.int64)
        self.text = bytearray(limits.MESSAGE_BYTES + 4 * _SLOTS)
        self.arguments = TRIE, SLOT_TABLE, self.found, np.frombuffer(self.text, np.uint8)


_scratch = _Scratch()


def _scan(data: bytes, start: int) -> tuple[int, int, int, bool]:
    stop = min(len(data), start + limits.MESSAGE_BYTES + 64)
    return scan(np.frombuffer(data, np.uint8), start, stop, *_scratch.arguments)


def pieces(window: Window) -> Iterator[Piece]:
    while window.position < len(window.data):
        data, start = window.data, window.position
        end, size, repeats, is_cdm = _scan(data, start)
        first_line = window.line_at(start)
        if end - start > limits.MESSAGE_BYTES:
            yield Piece(b"", too_large(first_line) if is_cdm else _not_a_cdm(data[start:end]))
            window.skip_to(_VERSION, start + limits.MESSAGE_BYTES // 2, b"ccsds_cdm_vers")
            continue
        # A message that was cut in mid-line has the next one's first key on its last line.
        if repeats and (glued := _glued_start(data, start, end)):
            end = glued
            _, size, repeats, is_cdm = _scan(data[start:end], 0)
        raw = data[start:end]
        yield Piece(raw, _fields(raw, size, repeats, first_line) if is_cdm else _not_a_cdm(raw))
        window.move_to(end)


def _glued_start(data: bytes, start: int, end: int) -> int | None:
    versions = list(_VERSION.finditer(data, start, end))
    return versions[1].start() if len(versions) > 1 else None


def _not_a_cdm(raw: bytes) -> Refusal:
    if not raw.strip():
        return Refusal("not_a_cdm", "the input is empty")
    if re.search(rb"[\x00-\x08\x0e-\x19]", raw[:4096]):
        return Refusal("not_a_cdm", "the input is binary data, not a CDM")
    size = " within the size limit of 1 MiB" if len(raw) > limits.MESSAGE_BYTES else ""
    return Refusal("not_a_cdm", f"found no CDM in KVN, XML, JSON or CSV{size}", 1)


def _fields(raw: bytes, size: int, repeats: int, first_line: int) -> Fields | Refusal:
    values = decode(_scratch.text[:size]).split("\n", _SLOTS)
    units = values.pop()

    def line_of(slot: int) -> int:
        _scan(raw, 0)  # only errors ask, so the positions were not kept
        return first_line + raw.count(b"\n", 0, _scratch.found[slot, START])

    if not raw.endswith((b"]\n", b"]")) and (cut := _cut_short(raw, values, units, first_line)):
        return cut
    if not repeats:
        return Fields(values, units, line_of)
    if repeats > MAX_REPEATS:
        problem = "keys repeat many times; each message must start with CCSDS_CDM_VERS"
        return Refusal("conflict", problem, first_line)
    _scan(raw, 0)
    again = [
        Repeat(slot, decode(raw[a:b]), decode(raw[c:d]), first_line + raw.count(b"\n", 0, a))
        for a, b, c, d, slot in _scratch.found[_SLOTS : _SLOTS + repeats].tolist()
    ]
    return Fields(values, units, line_of, again)


def _cut_short(raw: bytes, values: list[str], units: str, first_line: int) -> Refusal | None:
    """KVN has no end mark. These are the two cuts that would otherwise pass for a message."""
    body, _, last = raw.rstrip().rpartition(b"\n")
    if number := _LAST_NUMBER.fullmatch(last):
        name = number[1].decode().upper()
        if not units.split("\n")[keys.slot(2, name) - keys.FIRST_NUMBER - 1]:
            return None
        problem = f"the message looks cut short: its last value, {name}, alone has no unit"
    elif values[_OBJECT2_X] and not values[_OBJECT2_CR_R] and _UNFINISHED_KEY.fullmatch(last):
        if raw.endswith(b"\n") and b"=" in last:
            return None  # an empty key
        problem = "the message is cut short before OBJECT2 CR_R"
    else:
        return None
    return Refusal("malformed", problem, first_line + body.count(b"\n") + 1)
