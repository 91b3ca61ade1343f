"""Walks an XML ephemeris with expat, a piece at a time, so that a header costs little to read."""

from collections.abc import Iterator
from typing import Protocol
from xml.parsers import expat

from safemargin.ephemeris.model import BadEphemeris, Part

_MOST_DEPTH = 32
_PIECE_BYTES = 8192


class ElementHandler(Protocol):
    """Gives the elements of one format their meaning. Names are in capitals, with no prefix."""

    def open(self, name: str, attributes: dict[str, str], line: int) -> None: ...

    def close(self, name: str, text: str, line: int) -> None: ...

    def take_parts(self) -> list[Part]:
        """Hand over the parts that have been finished since the last call."""


def read(chunks: Iterator[bytes], handler: ElementHandler) -> Iterator[Part]:
    """Pass each element to the handler, and yield the parts that it makes of them."""
    walker = _Walker(handler)
    try:
        for chunk in chunks:
            for at in range(0, len(chunk), _PIECE_BYTES):
                walker.feed(chunk[at : at + _PIECE_BYTES])
                yield from handler.take_parts()
        walker.parser.Parse(b"", True)
    except expat.ExpatError as error:
        problem = f"the XML is damaged or cut short ({expat.ErrorString(error.code)})"
        raise BadEphemeris(problem, walker.blank_lines + error.lineno) from None
    yield from handler.take_parts()


class _Walker:
    def __init__(self, handler: ElementHandler) -> None:
        self._handler = handler
        self.blank_lines = 0  # before the XML declaration, where expat allows none
        self._has_begun = False
        self._depth = 0
        self._text: list[str] = []
        # Latin-1 reads any bytes, and all that we need is ASCII.
        self.parser = expat.ParserCreate("iso-8859-1")
        self.parser.buffer_text = True
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._open, self._close
        self.parser.CharacterDataHandler = self._text.append
        self.parser.StartDoctypeDeclHandler = self._refuse_doctype

    def feed(self, piece: bytes) -> None:
        if not self._has_begun:
            rest = piece.lstrip()
            self.blank_lines += piece.count(b"\n", 0, len(piece) - len(rest))
            piece, self._has_begun = rest, bool(rest)
        self.parser.Parse(piece)

    @property
    def _line(self) -> int:
        return self.blank_lines + self.parser.CurrentLineNumber

    def _refuse_doctype(self, *_: object) -> None:
        raise BadEphemeris("a DOCTYPE is not allowed", self._line)

    def _open(self, tag: str, attributes: dict[str, str]) -> None:
        self._text.clear()
        self._depth += 1
        if self._depth > _MOST_DEPTH:
            raise BadEphemeris(f"nesting is deeper than the limit of {_MOST_DEPTH}", self._line)
        self._handler.open(tag.rpartition(":")[2].upper(), attributes, self._line)

    def _close(self, tag: str) -> None:
        text = "".join(self._text).strip()
        self._text.clear()
        self._depth -= 1
        self._handler.close(tag.rpartition(":")[2].upper(), text, self._line)
