"""Finds the CDMs anywhere in XML, whether they are <cdm> elements or the text of other elements.

Each <cdm> goes to the parser alone. So a reply of any size is streamed, and a broken CDM costs no
other. The tags between the CDMs are only followed, for their units and for entries with no CDM.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from safemargin.cdm import groups, keys, limits
from safemargin.cdm.entries import fields_of, is_summary
from safemargin.cdm.fields import RawMessage
from safemargin.cdm.formats import salvage
from safemargin.cdm.formats.detect import other_format
from safemargin.cdm.formats.wrappers import CDM_WORD, StringReader, Wrapper, abandon, check_units
from safemargin.cdm.formats.xml_element import EntryCollector, parse_element, unescape
from safemargin.cdm.message import ReadError
from safemargin.cdm.names import Role, meaning_of
from safemargin.cdm.window import Window, too_deep, too_large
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
_ANY_TAG = re.compile(rb"<(/?)%s([\w.-]{1,100}+)([^<>]*+)(?:>|\Z)\s*+([^<]{0,60}+)" % _PREFIX)
_ATTRIBUTE = re.compile(rb"""\b([\w.-]{1,60}+)\s*+=\s*+["']([^"']{1,60}+)["']""")
_EMPTY_ELEMENT = re.compile(rb"<[^<>]*+(?<=/)>")
_OBJECT_TAG = re.compile(rb"<%s(?:segment|X_DOT)[\s>]" % _PREFIX, re.I)
_CDM_START = re.compile(rb"<%scdm[\s>/]" % _PREFIX, re.I)
_NESTED_CDMS = re.compile(rb"(?:<%scdm\b[^<]*+){%d}" % (_PREFIX, limits.NESTING_DEPTH), re.I)
_TEXT_AFTER_END_TAGS = re.compile(rb"(?:\s*+</[\w:.-]++>)*+\s*+([^<]{1,65536})")
_NDM_START, _NDM_END = (re.compile(rb"<%s%sndm[\s>]" % (s, _PREFIX), re.I) for s in (b"", b"/"))
_FIELD_TAG = re.compile(  # several of these make one record, and not a list
    r"field|property|param(?:eter)?|member|attribute|td|cell|col(?:umn)?|str", re.I
)


@dataclass
class _XmlWrapper(Wrapper):
    line: int = 1


class Splitter:
    """Walks through XML, and keeps a stack of the elements that are open around the CDMs."""

    def __init__(self, window: Window, in_string: StringReader) -> None:
        self._window, self._in_string = window, in_string
        self._stack = [_XmlWrapper()]  # the first stands for the whole input
        self._outer_cdms = 0  # open <cdm> elements that only hold others
        self._expects_stray_end = False  # of a message that is already rejected
        self._idle_tags = 0
        self._last_was_error = False
        self._is_over = False

    def split(self) -> Iterator[RawMessage]:
        """Yield each message up to the end of the input, or to where another format starts."""
        window, message = self._window, None
        head = window.data[window.position : window.position + limits.MESSAGE_BYTES]
        for message in check_units(self._steps(), self._stack, window, "XML"):
            yield message
        is_unreported = not self._is_over and not self._last_was_error
        if not message:
            yield RawMessage(_why_no_cdm(head))
        elif (
            is_unreported
            and b"ndm" in head[:4096].lower()
            and _NDM_START.search(head, 0, 4096)
            and not _NDM_END.search(window.data[-4096:])
        ):
            problem = "the XML is cut short: <ndm> is not closed"
            yield RawMessage(ReadError("malformed", problem, window.line_at(len(window.data))))

    def _steps(self) -> Iterator[Iterable[RawMessage]]:
        window = self._window
        while not self._is_over:
            yield self._follow_tags(window.data, window.position)
            if not (mark := _MARK.match(window.data, window.position)):
                return
            yield self._step(mark)

    def _step(self, mark: re.Match[bytes]) -> Iterator[RawMessage]:
        window, message = self._window, None
        for message in self._read_mark(mark, window.data, window.line_at(mark.start())):
            yield from self._note_cdm()
            self._last_was_error = isinstance(message.content, ReadError)
            yield message
        after = _TEXT_AFTER_END_TAGS.match(window.data, window.position)
        if (
            message
            and message.raw
            and after
            and other_format("xml", window.data, *after.span(1)) is not None
        ):
            window.move_to(after.start(1))
            self._is_over = True

    def _read_mark(self, mark: re.Match[bytes], data: bytes, line: int) -> Iterator[RawMessage]:
        window, start, kind = self._window, mark.start(), mark.lastgroup
        if kind == "open":
            yield from self._cdm_element(data, start, line)
        elif kind == "close":
            window.move_to(mark.end())
            if self._expects_stray_end:
                self._expects_stray_end = False
            elif self._outer_cdms:
                self._outer_cdms -= 1
            else:
                yield RawMessage(ReadError("malformed", "</cdm> closes no <cdm>", line))
        elif kind == "dtd":
            window.skip_to(re.compile(rb"<\?xml\s"), start, b"<?xml")
            problem = "XML with a DTD (<!DOCTYPE>) is not read; remove it"
            yield RawMessage(ReadError("malformed", problem, line))
        elif kind == "text":
            end = found if (found := data.find(b"<", start)) >= 0 else len(data)
            window.move_to(end)
            yield from self._text(data[start + 1 : end], line)
        else:
            window.move_to(end := _end_of_mark(data, mark))
            yield from self._text(data[start:end], line) if kind == "cdata" else ()

    def _text(self, text: bytes, line: int) -> Iterable[RawMessage]:
        if not CDM_WORD.search(text, 0, 65536):
            return ()
        if len(text) > limits.MESSAGE_BYTES:
            return [RawMessage(too_large(line))]
        return self._in_string(unescape(text).strip().encode(), line, self._window.depth)

    def _cdm_element(self, data: bytes, start: int, line: int) -> Iterator[RawMessage]:
        window, (end, holds_cdms) = self._window, _end_of_cdm(data, start)
        is_too_deep = bool(_NESTED_CDMS.match(data, start))
        self._expects_stray_end = is_too_deep or end - start > limits.MESSAGE_BYTES
        if is_too_deep:
            window.skip_to(re.compile(rb"</"), start, b"</")
            window.skip_to(_CDM_START, window.position, b"cdm")
            yield RawMessage(too_deep(line))
        elif holds_cdms:
            self._outer_cdms += 1
            window.move_to(start + 1)
        else:
            window.move_to(end)
            yield from self._parse(data[start:end], line)

    def _parse(self, raw: bytes, line: int) -> list[RawMessage]:
        if len(raw) > limits.MESSAGE_BYTES:
            return [RawMessage(too_large(line), salvage=partial(salvage.from_xml, raw))]
        try:
            root = parse_element(raw, line)
        except ReadError as error:
            return [RawMessage(error, raw, partial(salvage.from_xml, raw))]
        entries = EntryCollector().collect(root)
        if groups.STATE.isdisjoint(
            entry.meaning.slot for entry in entries
        ):  # it may be a wrapper, with the CDM as its text
            texts, depth = (text.strip().encode() for text in root.itertext()), self._window.depth
            if inner := [found for text in texts for found in self._in_string(text, line, depth)]:
                return inner
            if is_summary(entries):
                return [RawMessage(keys.summary_error(line), raw)]
        return [RawMessage(fields_of(entries, line, raw), raw)]

    def _follow_tags(self, data: bytes, start: int) -> Iterator[RawMessage]:
        """Open and close wrappers up to the next mark, and move there."""
        mark = _MARK.search(data, start)
        for tag in _ANY_TAG.finditer(data, start, mark.start() if mark else len(data)):
            self._idle_tags += 1
            if self._idle_tags > limits.IDLE_STEPS:
                break
            is_end, name, attributes, text = tag.groups()
            is_empty = attributes.endswith(b"/")
            if not is_end and len(self._stack) <= limits.NESTING_DEPTH:
                opened = _XmlWrapper(name.decode(), line=self._window.line_at(tag.start()))
                self._enter(opened, attributes, b"" if is_empty else text)
            if is_end or is_empty:
                yield from self._close(name.decode())
        if not mark or self._idle_tags > limits.IDLE_STEPS:
            abandon(self._stack)
            self._stack[:] = [_XmlWrapper(odd_units=self._stack[0].odd_units)]
        if mark:
            self._window.move_to(mark.start())
        else:
            self._window.skip_to(_MARK, max(start, len(data) - 4096), b"cdm")

    def _enter(self, opened: _XmlWrapper, attributes: bytes, text: bytes) -> None:
        parent = self._stack[-1]
        self._stack.append(opened)
        opened.units_for = parent.map_of_units(opened.key)
        if not text:  # otherwise its attributes are about that text
            for name, value in _ATTRIBUTE.findall(attributes, 0, 4096):
                opened.note_member(decode(name), unescape(value))
        elif not text.removeprefix(b"-")[:1].isdigit():
            parent.note_member(opened.key, unescape(text).strip())
        elif (meaning := meaning_of(opened.key)) and meaning.role is Role.VALUE:
            parent.slots = {*parent.slots, meaning.slot or 0}

    def _close(self, tag: str) -> Iterator[RawMessage]:
        """Close an element, and with it any that were left open inside it."""
        if all(wrapper.key != tag for wrapper in self._stack):
            return
        while (closed := self._stack.pop()).key != tag:
            pass
        yield from closed.close(self._stack[-1], "XML", closed.line)
        if closed.holds_cdms:
            return
        if closed.slots & groups.STATE:
            yield from self._note_cdm()
            problem = f"<{tag}> has flat keys as tags, which are not read; use <cdm>"
            yield RawMessage(ReadError("not_a_cdm", problem, closed.line))
        else:
            problem = f"this <{tag}> holds no CDM, though others in its list do"
            error = RawMessage(ReadError("not_a_cdm", problem, closed.line))
            yield from self._stack[-1].entry_without_cdm(error, tag)

    def _note_cdm(self) -> Iterator[RawMessage]:
        """Note that the open elements hold a CDM, and report their earlier siblings with none."""
        self._idle_tags = 0
        for parent, child in zip(self._stack, self._stack[1:], strict=False):
            child.holds_cdms = True
            if not _FIELD_TAG.fullmatch(child.key):
                yield from parent.entry_with_cdm(child.key)


def _end_of_mark(data: bytes, mark: re.Match[bytes]) -> int:
    """Return the end of a tag, a comment or a CDATA section. An unclosed one hides nothing."""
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
    try:
        parse_element(head[head.index(b"<") :], 1)
    except ReadError as error:
        if error.cause == "too_large":
            return error
    if re.search(rb"<MIN_RNG>", head, re.I):
        return keys.summary_error(1)
    return ReadError("not_a_cdm", "the XML holds no <cdm> element", 1)
