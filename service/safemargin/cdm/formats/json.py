"""Finds the CDMs anywhere in JSON or JSON Lines, whether they are objects or inside strings.

Each object goes to the parser alone. If it is not a CDM, the splitter steps inside it and tries its
members. So a reply of any size is streamed, and a broken entry costs no other.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from safemargin.cdm import keys, limits
from safemargin.cdm.fields import Fields, RawMessage
from safemargin.cdm.formats import json_object, salvage
from safemargin.cdm.formats.detect import other_format
from safemargin.cdm.formats.json_object import STRING, BrokenObject, JsonObject, unescape
from safemargin.cdm.formats.wrappers import CDM_WORD, StringReader, Wrapper, abandon, check_units
from safemargin.cdm.message import ReadError
from safemargin.cdm.names import plain
from safemargin.cdm.window import Window, too_deep, too_large
from safemargin.decoding import decode

_NOT_SEPARATOR = re.compile(rb"[^\s,:\x1e\xef\xbb\xbf]")
_LITERAL = rb"(?:-?\d[\d.eE+-]{0,99}+|true|false|null|NaN|-?Infinity)"
_WHOLE_LITERAL = re.compile(rb"%s(?=\s*+(?:[,\]}]|\Z))" % _LITERAL)
_STRING, _STRING_END = re.compile(STRING, re.S), re.compile(rb'(?<=[^\\]")')
_AFTER_STRING = re.compile(rb"\s*+(?:[:,\]}]|\Z)")
_KEY_BEFORE = re.compile(rb'"([^"]{0,100}+)"\s*+:\s*+\Z')
_SHORT_MEMBER = re.compile(rb'"([^"]{1,60}+)"\s*+:\s*+"([^"]{1,60}+)"')
_SHORT_SCALARS = re.compile(  # keys, and values that are too short to hold a CDM
    rb'(?:(?:"[^"\\]{0,60}+"|%s)\s{0,99}+(?:[:,]\s{0,99}+|(?=\}))){1,1000}+' % _LITERAL
)
_LINES_OF_KVN = re.compile(
    rb'\[\s*+"CCSDS_CDM_VERS *+=[^"]{0,20}+"(?:\s*+,\s*+%s){1,10000}+\s*+\]' % STRING
)
_CDM_STRING = re.compile(rb'"(?:CCSDS_CDM_VERS *+=|(?:<|\\u003c)(?:\?xml|[cn]dm\b))', re.I)
# After a fault, reading resumes at an object that starts as a CDM does, at one that has a CDM's
# keys and is not the value of a key, or at a string with a CDM.
_NEXT_MESSAGE = re.compile(
    rb'\{(?:[^{}]{0,4000}?"(?:\w{5,6}_?CDM_?VERS"\s*+:\s*+["\d]|\w{3,9}[12]_?X"\s*+:\s*+["\d-]'
    rb'|header"\s*+:\s*+\{\s*+"\w++"\s*+:\s*+["\d\[])'
    rb'|(?<!:\{)(?<!: \{)[^{}]{0,4000}?"(?:TCA|MESSAGE_ID|(?:SAT|OBJECT)[12]\w*+|PRIMARY\w*+)")'
    rb"|%s" % _CDM_STRING.pattern,
    re.I,
)
_RANGE_OF_DATES = re.compile(r"\s*(?:[<>]|now)|.*(?:--|\.\.)", re.I)
_QUERY_KEY = re.compile(
    r"Q|[A-Z]*(?:QUERY|FILTER|PARAM(?:ETER)?|REQUEST|CRITERIA|SEARCH|WHERE|ECHO|ARG)S?"
)
_NOT_AN_ID = re.compile(  # these keys name a part of a reply; any other may be an entry's id
    r"[A-Z]*(?:CDM|MESSAGE|DATA|BODY|CONTENT|PAYLOAD|FILE|RESULT|ITEM|RECORD|SOURCE|ATTRIBUTES|NODE"
    r"|KVN|XML|JSON|CSV|TEXT|RAW|DETAIL|LATEST|SUMMARY|EVENT|CONJUNCTION|META|HEADER)[A-Z]*"
)
_TCA = keys.HEADER["TCA"]
_PASS_SLOTS = {_TCA, keys.FIRST["OBJECT_DESIGNATOR"], keys.SECOND["OBJECT_DESIGNATOR"]}
_MARGIN_KEYS = ("REF_FRAME", *keys.STATE, *keys.COVARIANCE)
_MARGIN_SLOTS = _PASS_SLOTS | {keys.slot(n, name) for n in (1, 2) for name in _MARGIN_KEYS}
_LEVELS_IF_NESTED = 6  # such a wrapper's contents are read twice, so few may lie inside each other


@dataclass
class _JsonWrapper(Wrapper):
    fallback: RawMessage | None = None  # what an object amounts to if no CDM turns up in it
    is_like_cdm: bool = False
    is_query: bool = False  # the echo of a query, or a part of that
    levels: int = 1  # how much it counts towards the nesting limit


class Splitter:
    """Walks through JSON, and keeps a stack of the objects and arrays that are open."""

    def __init__(self, window: Window, in_string: StringReader) -> None:
        self._window, self._in_string = window, in_string
        self._stack = [_JsonWrapper(levels=window.depth)]  # the first stands for the whole input
        self._is_damaged = False  # brackets cannot be counted past a fault
        self._is_over = False

    def split(self) -> Iterator[RawMessage]:
        """Yield each message up to the end of the input, or to where another format starts."""
        window, message = self._window, None
        for message in check_units(self._steps(), self._stack, window, "JSON"):
            yield message
        if self._is_inside and not self._is_damaged:
            problem = f"the JSON is cut short: {'{['[self._stack[-1].is_array]} is not closed"
            yield RawMessage(ReadError("malformed", problem, window.line_at(len(window.data))))
        elif not message:
            yield RawMessage(ReadError("not_a_cdm", "the JSON holds no CDM", 1))

    @property
    def _is_inside(self) -> bool:
        return len(self._stack) > 1

    @property
    def _depth(self) -> int:
        return sum(wrapper.levels for wrapper in self._stack)

    def _steps(self) -> Iterator[Iterable[RawMessage]]:
        window = self._window
        while not self._is_over and window.skip_to(_NOT_SEPARATOR, window.position):
            yield self._step(window.data, window.position, window.line_at(window.position))

    def _step(self, data: bytes, start: int, line: int) -> Iterator[RawMessage]:
        """Read the bracket or the value at `start`, and move past it."""
        window, byte, parent = self._window, data[start : start + 1], self._stack[-1]
        key = "" if parent.is_array else _key_before(data, start)
        is_in_object = not parent.is_array if self._is_inside else self._is_damaged
        if byte in b"]}":
            window.move_to(start + 1)
            yield from self._close(line) if self._is_inside else ()
        elif byte in b"[{" and self._depth >= limits.NESTING_DEPTH:
            yield from self._skip_too_deep(data, start, line)
        elif byte == b"{":
            yield from self._object(json_object.parse_object(data, start, line), key)
        elif array := _LINES_OF_KVN.match(data, start):
            lines = (unescape(string[1:-1]).rstrip() + "\n" for string in _STRING.findall(array[0]))
            window.move_to(array.end())
            for message in self._in_string("".join(lines).encode(), line, self._depth):
                yield from self._found(message, key)
        elif byte == b"[":
            self._enter(_JsonWrapper(key, is_array=True))
        elif is_in_object and (scalars := _SHORT_SCALARS.match(data, start)):
            for name, text in _SHORT_MEMBER.findall(scalars[0]):
                parent.note_member(decode(name), unescape(text))
            window.move_to(scalars.end())
        elif literal := _WHOLE_LITERAL.match(data, start):
            window.move_to(literal.end())
            yield from self._found_none(RawMessage(_expected_object(line)))
        elif not self._is_inside and other_format("json", data, start, start + 65536) == start:
            self._is_over = True
        elif byte == b'"':
            yield from self._string(data, start, line, key)
        else:
            yield from self._resume_after(_expected_object(line))

    def _enter(self, wrapper: _JsonWrapper) -> None:
        wrapper.units_for = self._stack[-1].map_of_units(wrapper.key)
        wrapper.is_query = self._is_query(wrapper.key)
        self._stack.append(wrapper)
        self._window.move_to(self._window.position + 1)

    def _is_query(self, key: str) -> bool:
        return self._stack[-1].is_query or bool(_QUERY_KEY.fullmatch(plain(key)))

    def _object(self, found: JsonObject | BrokenObject, key: str) -> Iterator[RawMessage]:
        data, start = self._window.data, self._window.position
        if isinstance(found, BrokenObject):
            if found.is_cdm and not _CDM_STRING.search(data, start, found.end + 32):
                yield from self._resume_after(found.error)
            else:
                self._enter(_JsonWrapper(key, fallback=RawMessage(found.error)))
            return
        is_cdm = found.is_like_cdm and not self._only_describes_cdms(found, key)
        # An entry may repeat some of its CDM's keys beside the CDM itself.
        is_complete = found.slots >= _MARGIN_SLOTS
        if is_cdm and (is_complete or not (found.holds_cdms or _CDM_STRING.search(found.raw))):
            self._window.move_to(start + len(found.raw))
            yield from self._found(found.as_message(), key)
        else:
            wrapper = _JsonWrapper(key, slots=found.slots, fallback=found.as_message())
            wrapper.is_like_cdm, wrapper.levels = (
                is_cdm,
                _LEVELS_IF_NESTED if found.is_nested else 1,
            )
            self._enter(wrapper)

    def _only_describes_cdms(self, found: JsonObject, key: str) -> bool:
        """Return True for a map of units, a header or a query's echo, which have a CDM's keys."""
        is_map_of_units = self._stack[-1].map_of_units(key) is not None
        if found.has_states:
            return bool(key) and is_map_of_units
        tca = next((entry.value for entry in found.entries if entry.meaning.slot == _TCA), "")
        is_query = self._is_query(key) or bool(key and _RANGE_OF_DATES.match(tca))
        return is_query or is_map_of_units or key.lower().endswith("header")

    def _string(self, data: bytes, start: int, line: int, key: str) -> Iterator[RawMessage]:
        window, string = self._window, _STRING.match(data, start)
        end = string.end() if string else len(data)
        if end - start > limits.MESSAGE_BYTES:
            if CDM_WORD.search(data, start, start + 65536):
                yield from self._found(RawMessage(too_large(line)))
            if string:
                window.move_to(end)
            else:
                window.skip_to(_STRING_END, end - 1, b'"')
        elif string and (_AFTER_STRING.match(data, end) or not self._is_inside):
            window.move_to(end)
            text, message = unescape(string[0][1:-1]), None
            if len(text) <= 60:
                self._stack[-1].note_member(key, text)
            for message in self._in_string(text.encode(), line, self._depth):
                yield from self._found(message, key)
            if not message:
                yield from self._found_none(RawMessage(_expected_object(line)))
        else:
            error = ReadError("malformed", "the JSON is cut short, or a quote is missing", line)
            content = data[start + 1 : min(end, start + salvage.MAX_BYTES)]
            yield from self._resume_after(error, partial(self._salvage_string, content))

    def _salvage_string(self, content: bytes) -> Fields | None:
        whole_lines = unescape(content.rpartition(b"\\")[0].rstrip(b"\\")).encode()
        message = next(self._in_string(whole_lines, 1, self._window.depth), None)
        return message.trusted_fields() if message else None

    def _found(self, message: RawMessage, key: str = "") -> Iterator[RawMessage]:
        """Yield a message, after the earlier entries of its list that turn out to lack one."""
        is_in_array = False
        for wrapper in reversed(self._stack[1:]):
            wrapper.holds_cdms = True
            if not is_in_array and (wrapper.is_array or _may_be_id(key)):
                yield from wrapper.entry_with_cdm()
            is_in_array, key = is_in_array or wrapper.is_array, wrapper.key
        yield message

    def _found_none(self, error: RawMessage, is_entry: bool = False) -> Iterator[RawMessage]:
        """Report a value with no CDM, if it is a whole reply or an entry in a list of CDMs."""
        if not self._is_inside and not self._is_damaged:
            yield error
        elif self._is_inside and (self._stack[-1].is_array or is_entry):
            yield from self._stack[-1].entry_without_cdm(error)

    def _close(self, line: int) -> Iterator[RawMessage]:
        closed = self._stack.pop()
        yield from closed.close(self._stack[-1], "JSON", line)
        if closed.holds_cdms:
            return
        if closed.fallback and closed.is_like_cdm:
            yield from self._found(closed.fallback, closed.key)
        elif closed.fallback:
            is_entry = closed.slots >= _PASS_SLOTS and _may_be_id(closed.key)
            yield from self._found_none(closed.fallback, is_entry and not closed.is_query)
        elif not self._is_inside and not self._is_damaged:
            yield from closed.entry_with_cdm()  # a bare array should have held CDMs

    def _skip_too_deep(self, data: bytes, start: int, line: int) -> Iterator[RawMessage]:
        if not self._is_damaged:
            end, depth, _ = json_object.match_brackets(data, start, len(data), len(data))
            if not depth:
                self._window.move_to(end)
                return self._found(RawMessage(too_deep(line)))
        return self._resume_after(too_deep(line))

    def _resume_after(
        self, error: ReadError, trusted: Callable[[], Fields | None] | None = None
    ) -> Iterator[RawMessage]:
        """Report a syntax error, and skip to the next message or the next format."""
        window = self._window
        data, start = window.data, window.position + 1
        near = _NEXT_MESSAGE.search(data, start, start + salvage.MAX_BYTES)
        end = near.start() if near else start + salvage.MAX_BYTES
        next_line = data.find(b"\n", window.position, end) + 1
        other = other_format("json", data, next_line, end) if next_line else None
        trusted = trusted or partial(salvage.from_json, data[start : other or end])
        yield from self._found(RawMessage(error, salvage=trusted))
        abandon(self._stack)
        del self._stack[1:]
        self._is_damaged, self._is_over = True, other is not None
        if other is None:
            window.skip_to(_NEXT_MESSAGE, start, b'"')
        else:
            window.move_to(other)


def _key_before(data: bytes, start: int) -> str:
    first = max(start - 160, 0)
    opening = data.rfind(b'"', first, max(data.rfind(b'"', first, start), 0))
    key = _KEY_BEFORE.match(data, opening, start) if opening >= 0 else None
    return decode(key[1]) if key else ""


def _may_be_id(key: str) -> bool:
    return bool(key) and not _NOT_AN_ID.fullmatch(plain(key))


def _expected_object(line: int) -> ReadError:
    return ReadError("malformed", "expected a JSON object with a CDM", line)
