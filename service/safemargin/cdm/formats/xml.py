"""Finds the CDMs anywhere in XML, whether they are <cdm> elements or the text of other elements.

Each <cdm> goes to the parser alone. So a reply of any size is streamed, and a broken CDM costs no
other. The tags between the CDMs are only followed, for their units and for entries with no CDM.
"""

import re
from collections.abc import Iterator

from safemargin.cdm import groups, limits
from safemargin.cdm.formats.detect import other_format
from safemargin.cdm.formats.wrappers import CDM_WORD, ReplySplitter, Wrapper
from safemargin.cdm.formats.xml_element import DEEP_TAGS, parse_message, unescape
from safemargin.cdm.names import meaning_of
from safemargin.cdm.raw import SUMMARY, TOO_DEEP, TOO_LARGE, RawMessage, ReadError, refused
from safemargin.decoding import decode

_PREFIX = rb"(?:[\w.-]{1,64}+:)?"
_CDM_TAG = re.compile(
    rb"<(?=!|/?+(?:cdm|[^:<> ]*+:))"  # this only makes other tags fail sooner
    rb"(?:(?P<open>%scdm(?=[\s>/]))|(?P<close>/%scdm\s*>)|(?P<dtd>!DOCTYPE|!ENTITY)"
    rb"|(?P<comment>!--)|(?P<cdata>!\[CDATA\[))" % (_PREFIX, _PREFIX),
    re.I,
)
# A mark is such a tag, or the start of a text that may be a CDM.
_MARK = re.compile(_CDM_TAG.pattern + rb"|>\s*+(?P<text>&lt;|&#60;|CCSDS_CDM_VERS|[\[{])", re.I)
_CLOSERS = {"comment": b"-->", "cdata": b"]]>"}
_ANY_TAG = re.compile(rb"<(/?)%s([\w.-]{1,100}+)([^<>]*+)>\s*+([^<]{0,60}+)" % _PREFIX)
_ATTRIBUTE = re.compile(rb"""\b([\w.-]{1,60}+)\s*+=\s*+["']([^"']{1,60}+)["']""")
_EMPTY_ELEMENT = re.compile(rb"<[^<>]*+(?<=/)>")
_OBJECT_TAG = re.compile(rb"<%s(?:segment|X_DOT)[\s>]" % _PREFIX, re.I)
_CDM_START = re.compile(rb"<%scdm[\s>/]" % _PREFIX, re.I)
_NESTED_CDMS = re.compile(rb"(?:<%scdm\b[^<]*+){%d}" % (_PREFIX, limits.NESTING_DEPTH), re.I)
_TEXT_AFTER_END_TAGS = re.compile(rb"(?:\s*+</[\w:.-]++>)*+\s*+([^<]{1,65536})")
_FIELD_TAG = re.compile(  # several of these make one record, and not a list
    r"field|property|param(?:eter)?|member|attribute|td|cell|col(?:umn)?|str", re.I
)


class Splitter(ReplySplitter):
    """Walks through XML, from one mark to the next."""

    form = "XML"
    _open_cdms = 0  # <cdm> elements that hold others, or whose rest is skipped
    _idle_tags = 0  # since the last message

    def _steps(self) -> Iterator[None]:
        window = self._window
        first_data, first = window.data, window.position
        while mark := self._follow_tags(window.data, window.position):
            earlier = self._last
            self._read_mark(mark, window.data, window.line_at(mark.start()))
            if self._last and self._last is not earlier:
                self._idle_tags = 0
                after = self._last.raw and _TEXT_AFTER_END_TAGS.match(window.data, window.position)
                if after and other_format("xml", window.data, *after.span(1)) is not None:
                    return window.move_to(after.start(1))
            yield
        if not self._last:
            self._emit(RawMessage(_why_no_cdm(first_data[first : first + limits.MESSAGE_BYTES]), 1))
        elif (
            "ndm" in [each.key.lower() for each in self._stack]
            and type(self._last.content) is not ReadError
        ):
            problem = "the XML is cut short: <ndm> is not closed"
            self._emit(refused("malformed", problem, window.line_at(len(window.data))))

    def _kind_of_entry(self, parent: Wrapper, key: str) -> str | None:
        return None if _FIELD_TAG.fullmatch(key) else key

    def _read_mark(self, mark: re.Match[bytes], data: bytes, line: int) -> None:
        window, start, kind = self._window, mark.start(), mark.lastgroup
        if kind == "open":
            self._cdm_element(data, start, line)
        elif kind == "close":
            window.move_to(mark.end())
            if not self._open_cdms:
                self._found(refused("malformed", "</cdm> closes no <cdm>", line))
            self._open_cdms = max(self._open_cdms - 1, 0)
        elif kind == "dtd":
            window.skip_to(re.compile(rb"<\?xml\s"), start, b"<?xml")
            self._found(
                refused("malformed", "XML with a DTD (<!DOCTYPE>) is not read; remove it", line)
            )
        else:
            window.move_to(end := _end_of_mark(data, mark))
            text = data[start + (kind == "text") : end]
            if kind == "comment" or not CDM_WORD.search(text, 0, 65536):
                return
            if len(text) > limits.MESSAGE_BYTES:
                self._found(RawMessage(TOO_LARGE, line))
            else:
                self._read_strings([unescape(text).strip()], line)

    def _cdm_element(self, data: bytes, start: int, line: int) -> None:
        window, (end, holds_cdms) = self._window, _end_of_cdm(data, start)
        if _NESTED_CDMS.match(data, start):
            window.skip_to(re.compile(rb"</"), start, b"</")
            window.skip_to(_CDM_START, window.position, b"cdm")
            self._found(RawMessage(TOO_DEEP, line))
            return
        self._open_cdms += holds_cdms or end - start > limits.MESSAGE_BYTES
        window.move_to(start + 1 if holds_cdms else end)
        if not holds_cdms:
            message, texts = parse_message(data[start:end], line)
            if not self._read_strings(map(str.strip, texts), line):
                self._found(message)

    def _follow_tags(self, data: bytes, start: int) -> re.Match[bytes] | None:
        """Open and close wrappers up to the next mark. Move there, and return any mark."""
        window, mark = self._window, _MARK.search(data, start)
        for tag in _ANY_TAG.finditer(data, start, mark.start() + 1 if mark else len(data)):
            self._idle_tags += 1
            if self._idle_tags > limits.IDLE_STEPS:
                break
            is_end, name, attributes, text = tag.groups()
            is_empty = attributes.endswith(b"/")
            if not is_end and len(self._stack) <= limits.NESTING_DEPTH:
                self._open(name.decode(), attributes, b"" if is_empty else text)
            if is_end or is_empty:
                self._close(name.decode(), window.line_at(tag.start()))
        if not (mark or window.is_last) or self._idle_tags > limits.IDLE_STEPS:
            self._abandon()
        window.skip_to(_MARK, mark.start() if mark else max(start, len(data) - 4096), b"cdm")
        return _MARK.match(window.data, window.position)

    def _open(self, tag: str, attributes: bytes, text: bytes) -> None:
        parent = self._stack[-1]
        self._enter(opened := Wrapper(tag, levels=0))
        if not text:  # otherwise its attributes are about that text
            for name, value in _ATTRIBUTE.findall(attributes, 0, 4096):
                opened.note_member(decode(name), unescape(value))
        elif not text.removeprefix(b"-")[:1].isdigit():
            parent.note_member(tag, unescape(text).strip())
        elif (meaning := meaning_of(tag)) and meaning.role == "value":
            parent.slots = {*parent.slots, meaning.slot or 0}

    def _close(self, tag: str, line: int) -> None:
        """Close an element, and with it any that were left open inside it."""
        if all(wrapper.key != tag for wrapper in self._stack):
            return
        while self._stack[-1].key != tag:
            self._stack.pop()
        if (closed := self._leave(line)).holds_cdms:
            return
        if closed.slots & groups.STATE:
            problem = f"<{tag}> has flat keys as tags, which are not read; use <cdm>"
            self._idle_tags = 0
            self._found(refused("not_a_cdm", problem, line))
        else:
            problem = f"this <{tag}> holds no CDM, though others in its list do"
            self._entry_without_cdm(refused("not_a_cdm", problem, line), tag)


def _end_of_mark(data: bytes, mark: re.Match[bytes]) -> int:
    """Return the end of a tag, a text, a comment or CDATA. An unclosed one hides nothing."""
    if mark.lastgroup == "text":
        return found if (found := data.find(b"<", mark.start())) >= 0 else len(data)
    if not (closer := _CLOSERS.get(mark.lastgroup or "")):
        return mark.end()
    stop = mark.end() + limits.MESSAGE_BYTES
    next_opener = data.find(mark[0], mark.end(), stop)
    end = data.find(closer, mark.end(), next_opener if next_opener >= 0 else stop)
    return mark.end() if end < 0 else end + len(closer)


def _end_of_cdm(data: bytes, start: int) -> tuple[int, bool]:
    """Return where a <cdm> ends, and whether it only wraps others. A cut one ends at the next."""
    if empty := _EMPTY_ELEMENT.match(data, start):
        return empty.end(), False
    at, stop = start + 1, min(len(data), start + limits.MESSAGE_BYTES + 1)
    usual_end = data.find(b"</cdm>", at, min(stop, at + 32 * 1024))
    inside = data[start + len(b"<cdm") : max(usual_end, 0)].lower()
    if inside and b"!" not in inside and b"cdm" not in inside.replace(b"ccsds_cdm_vers", b"", 1):
        return usual_end + len(b"</cdm>"), False  # this is much quicker than the search below
    depth, next_start = 1, 0
    while depth <= limits.NESTING_DEPTH and (mark := _CDM_TAG.search(data, at, stop)):
        at = _end_of_mark(data, mark)
        if mark.lastgroup == "close" and not (depth := depth - 1):
            return at, bool(next_start)
        if mark.lastgroup == "open":
            if not next_start and _OBJECT_TAG.search(data, start, mark.start()):
                return mark.start(), False
            depth += not _EMPTY_ELEMENT.match(data, mark.start())
            next_start = next_start or mark.start()
    return next_start or stop, False


def _why_no_cdm(head: bytes) -> ReadError:
    if DEEP_TAGS.search(head):
        return TOO_DEEP
    is_summary = b"<min_rng>" in head.lower()
    return SUMMARY if is_summary else ReadError("not_a_cdm", "the XML holds no <cdm> element")
