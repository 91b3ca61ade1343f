"""Walks an XML ephemeris with expat, a piece at a time, so that a header costs little to read."""

from collections.abc import Iterator
from typing import NamedTuple
from xml.parsers import expat

from safemargin.ephemeris.model import BadEphemeris

_MOST_DEPTH = 32
_PIECE_BYTES = 8192


class Tag(NamedTuple):
    """The start of an element, with its attributes, or its end, with its text."""

    name: str  # in capitals, with no prefix
    line: int
    attributes: dict[str, str] | None  # None at the end of an element
    text: str = ""


def tags_in(chunks: Iterator[bytes]) -> Iterator[Tag]:
    """Yield the tags of a document in order, up to any fault, which raises BadEphemeris."""
    walker = _Walker()
    for chunk in chunks:
        for at in range(0, len(chunk), _PIECE_BYTES):
            yield from walker.feed(chunk[at : at + _PIECE_BYTES])
    yield from walker.feed(b"", is_last=True)


class _Walker:
    """Collects the tags that expat reports for each piece of a document."""

    def __init__(self) -> None:
        self._blank_lines = 0  # before the XML declaration, where expat allows none
        self._has_begun = False
        self._depth = 0
        self._text: list[str] = []
        self._tags: list[Tag] = []
        # Latin-1 reads any bytes, and all that we need is ASCII.
        self._parser = parser = expat.ParserCreate("iso-8859-1")
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._add_tag, self._add_tag
        parser.CharacterDataHandler = self._text.append
        parser.StartDoctypeDeclHandler = self._refuse_doctype

    def feed(self, piece: bytes, is_last: bool = False) -> Iterator[Tag]:
        """Parse the next piece, and yield its tags."""
        if not self._has_begun:
            rest = piece.lstrip()
            self._blank_lines += piece.count(b"\n", 0, len(piece) - len(rest))
            piece, self._has_begun = rest, bool(rest)
        self._tags = []
        try:
            self._parser.Parse(piece, is_last)
        except expat.ExpatError as error:
            yield from self._tags
            problem = f"the XML is damaged or cut short ({expat.ErrorString(error.code)})"
            raise BadEphemeris(problem, self._blank_lines + error.lineno) from None
        yield from self._tags

    @property
    def _line(self) -> int:
        return self._blank_lines + self._parser.CurrentLineNumber

    def _refuse_doctype(self, *_: object) -> None:
        raise BadEphemeris("a DOCTYPE is not allowed", self._line)

    def _add_tag(self, name: str, attributes: dict[str, str] | None = None) -> None:
        self._depth += -1 if attributes is None else 1
        if self._depth > _MOST_DEPTH:
            raise BadEphemeris(f"nesting is deeper than the limit of {_MOST_DEPTH}", self._line)
        text = "".join(self._text).strip()
        self._text.clear()
        self._tags.append(Tag(name.rpartition(":")[2].upper(), self._line, attributes, text))
