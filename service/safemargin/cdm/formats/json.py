"""Finds the CDMs anywhere in JSON or JSON Lines, whether they are objects or inside strings.

Each object goes to the parser alone. If it is not a CDM, the splitter steps inside it and tries its
members. So a reply of any size is streamed, and a broken entry costs no other.
"""

import re
from collections.abc import Iterator

from safemargin.cdm import groups, keys, limits
from safemargin.cdm.formats import json_object, salvage
from safemargin.cdm.formats.detect import other_format
from safemargin.cdm.formats.json_object import STRING, BrokenObject, JsonObject, unescape
from safemargin.cdm.formats.wrappers import CDM_WORD, ReplySplitter, Wrapper
from safemargin.cdm.names import plain
from safemargin.cdm.raw import TOO_DEEP, TOO_LARGE, RawMessage, ReadError, refused
from safemargin.decoding import decode

_NOT_SEPARATOR = re.compile(rb"[^\s,:\x1e\xef\xbb\xbf]")
_LITERAL = re.compile(rb"(?:-?\d[\d.eE+-]{0,99}+|true|false|null|NaN|-?Infinity)\s*+(?![^,\]}])")
_STRING, _STRING_END = re.compile(STRING, re.S), re.compile(rb'(?<=[^\\]")')
_AFTER_STRING = re.compile(rb"\s*+(?:[:,\]}]|\Z)")
_KEY = re.compile(rb""""([^"]{0,100}+)"\s*+:\s*+(?=\S)""")
_LAST_KEY = re.compile(rb'"([^"]{0,100}+)"\s*+:\s*+\Z')
_MEMBER = re.compile(  # a key, with a value that is seen to end or else with a section
    rb'"([^"]{1,100}+)"\s*+:\s*+(?:"((?:[^"\\\n]|\\.){0,300}+)"(?=\s*+[,}]|\s++"|\s*+\Z)'
    rb"|(\d++)(?=\s*+[,}])|\{)"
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
_MARGIN_SLOTS = _PASS_SLOTS | {
    at[name] for at in (keys.FIRST, keys.SECOND) for name in _MARGIN_KEYS
}
_LEVELS_IF_NESTED = 6  # such a wrapper's contents are read twice, so few may lie inside each other
_NOT_AN_OBJECT = ReadError("malformed", "expected a JSON object with a CDM")


class Splitter(ReplySplitter):
    """Walks through JSON, one bracket or value at a time."""

    form = "JSON"
    _is_damaged = False  # brackets cannot be counted past a fault
    _is_over = False  # another format starts here

    def _steps(self) -> Iterator[None]:
        window = self._window
        while not self._is_over and window.skip_to(_NOT_SEPARATOR, window.position):
            if key := _KEY.match(window.data, window.position):
                window.move_to(key.end())
            elif self._is_damaged:  # reading resumes at a value, past its key
                key = _LAST_KEY.search(window.data, window.position - 160, window.position)
            self._step(decode(key[1]) if key else "", window.data, window.position)
            yield
        if len(self._stack) > 1 and not self._is_damaged:
            problem = f"the JSON is cut short: {'{['[self._stack[-1].is_array]} is not closed"
            self._emit(refused("malformed", problem, window.line_at(len(window.data))))
        elif not self._last:
            self._emit(refused("not_a_cdm", "the JSON holds no CDM", 1))

    def _kind_of_entry(self, parent: Wrapper, key: str) -> str | None:
        return "" if parent.is_array or _may_be_id(key) else None

    def _step(self, key: str, data: bytes, start: int) -> None:
        """Read the bracket or the value at `start`, and move past it."""
        window, byte, line = self._window, data[start : start + 1], self._window.line_at(start)
        is_inside = len(self._stack) > 1
        if byte in b"]}":
            window.move_to(start + 1)
            if is_inside:
                self._close(line)
        elif byte in b"[{" and self._depth() >= limits.NESTING_DEPTH:
            self._skip_too_deep(data, start, RawMessage(TOO_DEEP, line))
        elif byte == b"{":
            self._object(json_object.parse_object(data, start, line), key)
        elif array := _LINES_OF_KVN.match(data, start):
            lines = (unescape(string[1:-1]).rstrip() + "\n" for string in _STRING.findall(array[0]))
            window.move_to(array.end())
            self._read_strings(["".join(lines)], line, key)
        elif byte == b"[":
            self._enter(Wrapper(key, is_array=True))
        elif literal := _LITERAL.match(data, start):
            window.move_to(literal.end())
            self._found_none(RawMessage(_NOT_AN_OBJECT, line))
        elif not is_inside and other_format("json", data, start, start + 65536) == start:
            self._is_over = True
        elif byte == b'"':
            self._string(key, data, start, line)
        else:
            self._resume_after(RawMessage(_NOT_AN_OBJECT, line))

    def _enter(self, wrapper: Wrapper) -> None:
        super()._enter(wrapper)
        self._window.move_to(self._window.position + 1)

    def _is_query(self, key: str) -> bool:
        """Return True if the value of this key is the echo of a query, or a part of that."""
        path = [*(wrapper.key for wrapper in self._stack), key]
        return any(_QUERY_KEY.fullmatch(plain(name)) for name in path)

    def _object(self, found: JsonObject | BrokenObject, key: str) -> None:
        data, start = self._window.data, self._window.position
        if isinstance(found, BrokenObject):
            if found.is_cdm and not _CDM_STRING.search(data, start, found.end + 32):
                self._resume_after(found.error)
            else:
                self._enter(Wrapper(key, fallback=found.error))
            return
        is_cdm = found.is_like_cdm and not self._only_describes_cdms(found, key)
        # An entry may repeat some of its CDM's keys beside the CDM itself.
        is_complete = found.slots >= _MARGIN_SLOTS
        if is_cdm and (is_complete or not (found.holds_cdms or _CDM_STRING.search(found.raw))):
            self._window.move_to(start + len(found.raw))
            self._found(found.as_message(), key)
        else:
            levels = _LEVELS_IF_NESTED if found.is_nested else 1
            self._enter(Wrapper(key, False, found.slots, found.as_message(), is_cdm, levels))

    def _only_describes_cdms(self, found: JsonObject, key: str) -> bool:
        """Return True for a map of units, a header or a query's echo, which have a CDM's keys."""
        is_map_of_units = self._stack[-1].map_of_units(key) is not None
        if found.slots & groups.STATE:
            return bool(key) and is_map_of_units
        tca = next((entry.value for entry in found.entries if entry.meaning.slot == _TCA), "")
        is_query = self._is_query(key) or bool(key and _RANGE_OF_DATES.match(tca))
        return is_query or is_map_of_units or key.lower().endswith("header")

    def _string(self, key: str, data: bytes, start: int, line: int) -> None:
        window, string = self._window, _STRING.match(data, start)
        end = string.end() if string else len(data)
        if end - start > limits.MESSAGE_BYTES:
            if CDM_WORD.search(data, start, start + 65536):
                self._found(RawMessage(TOO_LARGE, line))
            if string:
                window.move_to(end)
            else:
                window.skip_to(_STRING_END, end - 1, b'"')
        elif string and (_AFTER_STRING.match(data, end) or len(self._stack) == 1):
            window.move_to(end)
            if len(text := unescape(string[0][1:-1])) <= 60:  # too short to hold a CDM
                self._stack[-1].note_member(key, text)
            if len(text) <= 60 or not self._read_strings([text], line, key):
                self._found_none(RawMessage(_NOT_AN_OBJECT, line))
        else:
            content = data[start + 1 : min(end, start + salvage.MAX_BYTES)]
            whole_lines = unescape(content.rpartition(b"\\")[0].rstrip(b"\\")).encode()
            inner = next(
                self._in_string(whole_lines, line, window.depth), RawMessage(json_object.CUT)
            )
            self._resume_after(RawMessage(json_object.CUT, line, entries=inner.entries))

    def _found_none(self, error: RawMessage, is_entry: bool = False) -> None:
        """Report a value with no CDM, if it is a whole reply or an entry in a list of CDMs."""
        if len(self._stack) == 1 and not self._is_damaged:
            self._emit(error)
        elif len(self._stack) > 1 and (self._stack[-1].is_array or is_entry):
            self._entry_without_cdm(error)

    def _close(self, line: int) -> None:
        if (closed := self._leave(line)).holds_cdms:
            return
        if closed.fallback and closed.is_like_cdm:
            self._found(closed.fallback, closed.key)
        elif closed.fallback:
            is_entry = closed.slots >= _PASS_SLOTS and _may_be_id(closed.key)
            self._found_none(closed.fallback, is_entry and not self._is_query(closed.key))
        elif len(self._stack) == 1 and not self._is_damaged:
            self._emit(*closed.held.get("", ()))  # a bare array should have held CDMs

    def _skip_too_deep(self, data: bytes, start: int, error: RawMessage) -> None:
        if not self._is_damaged:
            end, depth, _ = json_object.match_brackets(data, start, len(data), len(data))
            if not depth:
                self._window.move_to(end)
                return self._found(error)
        return self._resume_after(error)

    def _resume_after(self, error: RawMessage) -> None:
        """Report a syntax error, and skip to the next message or the next format."""
        window = self._window
        data, start = window.data, window.position + 1
        near = _NEXT_MESSAGE.search(data, start, start + salvage.MAX_BYTES)
        end = near.start() if near else start + salvage.MAX_BYTES
        next_line = data.find(b"\n", window.position, end) + 1
        other = other_format("json", data, next_line, end) if next_line else None
        entries = error.entries() or salvage.entries_in(
            data[start : other or end], _MEMBER, unescape
        )
        self._found(RawMessage(error.content, error.line, entries=entries.copy))
        self._abandon()
        self._is_damaged, self._is_over = True, other is not None
        if other is None:
            window.skip_to(_NEXT_MESSAGE, start, b'"')
        else:
            window.move_to(other)


def _may_be_id(key: str) -> bool:
    return bool(key) and not _NOT_AN_ID.fullmatch(plain(key))
