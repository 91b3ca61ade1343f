"""An OEM as XML, read as a stream."""

from collections.abc import Iterator
from xml.parsers import expat

from safemargin.ephemeris.formats.oem import Message
from safemargin.ephemeris.model import BadEphemeris, Part, quoted

_STATE = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
_COVARIANCE = tuple(
    f"C{row}_{column}" for i, row in enumerate(_STATE) for column in _STATE[: i + 1]
)
_UNITS = {
    **{name: ("km", "km/s")[name.count("DOT")] for name in _STATE},
    **{name: ("km2", "km2/s", "km2/s2")[name.count("DOT")] for name in _COVARIANCE},
}
_RECORDS = {"STATEVECTOR": _STATE, "COVARIANCEMATRIX": _COVARIANCE}
_RECORD_KEYS = {*_UNITS, "EPOCH", "COV_REF_FRAME", "X_DDOT", "Y_DDOT", "Z_DDOT"}
_MOST_DEPTH = 32
_PIECE_BYTES = 8192  # so that the header comes without the rest being parsed


def read(chunks: Iterator[bytes]) -> Iterator[Part]:
    walker = _Walker()
    try:
        for chunk in chunks:
            for at in range(0, len(chunk), _PIECE_BYTES):
                walker.feed(chunk[at : at + _PIECE_BYTES])
                yield from walker.message.take_parts()
        walker.parser.Parse(b"", True)
    except expat.ExpatError as error:
        problem = f"the XML is damaged or cut short ({expat.ErrorString(error.code)})"
        raise BadEphemeris(problem, walker.blank_lines + error.lineno) from None
    yield from walker.message.take_parts()


class _Walker:
    def __init__(self) -> None:
        self.message = Message()
        self.blank_lines = 0  # before the XML declaration, where expat allows none
        self._has_begun = False
        self._depth = 0
        self._text: list[str] = []
        self._record: dict[str, tuple[bytes, int]] | None = None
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
        name = tag.rpartition(":")[2].upper()
        self._text.clear()
        self._depth += 1
        if self._depth > _MOST_DEPTH:
            raise BadEphemeris(f"nesting is deeper than the limit of {_MOST_DEPTH}", self._line)
        if name in _RECORDS:
            self._record = {}
        elif (unit := attributes.get("units")) and name in _UNITS:
            plain = unit.lower().replace("*", "").replace("^", "")
            if plain != _UNITS[name]:
                problem = f"{name} is in {quoted(plain)}; an OEM has km and s throughout"
                raise BadEphemeris(problem, self._line)

    def _close(self, tag: str) -> None:
        name, line = tag.rpartition(":")[2].upper(), self._line
        text = "".join(self._text).strip()
        self._text.clear()
        self._depth -= 1
        if name == "COMMENT":
            self.message.comment(text, line)
        elif self._record is None:
            if name == "METADATA":
                self.message.end_metadata(line)
            elif name == "SEGMENT":
                self.message.end_segment(line)
            else:
                self.message.keyword(name, text, line)
        elif name in _RECORDS:
            self._end_record(self._record, _RECORDS[name], line)
            self._record = None
        elif name in _RECORD_KEYS and name not in self._record:
            self._record[name] = text.encode(), line
        else:
            raise BadEphemeris(f"the element {quoted(name)} is unknown or repeated", line)

    def _end_record(
        self, record: dict[str, tuple[bytes, int]], names: tuple[str, ...], line: int
    ) -> None:
        if missing := next((name for name in ("EPOCH", *names) if name not in record), None):
            raise BadEphemeris(f"{missing} is missing", line)
        epoch, epoch_line = record["EPOCH"]
        if names is _STATE:
            self.message.state(epoch, [], epoch_line)
        else:
            self.message.start_covariance(epoch, epoch_line)
            if "COV_REF_FRAME" in record:
                frame, frame_line = record["COV_REF_FRAME"]
                self.message.covariance_frame(frame.decode(), frame_line)
        segment = self.message.segment
        assert segment
        table = segment.states if names is _STATE else segment.covariances
        for name in names:
            table.add(record[name][:1], record[name][1])
