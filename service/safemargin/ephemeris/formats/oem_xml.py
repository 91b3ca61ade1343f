"""Reads the XML form of an orbit ephemeris message (OEM)."""

from collections.abc import Iterator

from safemargin.ephemeris.formats import xml_stream
from safemargin.ephemeris.formats.oem import OemBuilder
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

_Record = dict[str, tuple[bytes, int]]  # the text and the line of each element


def read(chunks: Iterator[bytes]) -> Iterator[Part]:
    """Yield the message's header, its segments and its declared burns."""
    return xml_stream.read(chunks, _OemElements())


class _OemElements:
    """Passes the elements of an OEM to its builder."""

    def __init__(self) -> None:
        self._oem = OemBuilder()
        self._record: _Record | None = None  # the open state or covariance

    def take_parts(self) -> list[Part]:
        return self._oem.take_parts()

    def open(self, name: str, attributes: dict[str, str], line: int) -> None:
        if name in _RECORDS:
            self._record = {}
        elif (unit := attributes.get("units")) and name in _UNITS:
            plain = unit.lower().replace("*", "").replace("^", "")
            if plain != _UNITS[name]:
                problem = f"{name} is in {quoted(plain)}; an OEM has km and s throughout"
                raise BadEphemeris(problem, line)

    def close(self, name: str, text: str, line: int) -> None:
        if name == "COMMENT":
            self._oem.comment(text, line)
        elif self._record is None:
            if name == "METADATA":
                self._oem.end_metadata(line)
            elif name == "SEGMENT":
                self._oem.end_segment(line)
            else:
                self._oem.keyword(name, text, line)
        elif name in _RECORDS:
            self._end_record(self._record, _RECORDS[name], line)
            self._record = None
        elif name in _RECORD_KEYS and name not in self._record:
            self._record[name] = text.encode(), line
        else:
            raise BadEphemeris(f"the element {quoted(name)} is unknown or repeated", line)

    def _end_record(self, record: _Record, names: tuple[str, ...], line: int) -> None:
        if missing := next((name for name in ("EPOCH", *names) if name not in record), None):
            raise BadEphemeris(f"{missing} is missing", line)
        epoch, epoch_line = record["EPOCH"]
        if names is _STATE:
            self._oem.state(epoch, [], epoch_line)
        else:
            self._oem.start_covariance(epoch, epoch_line)
            if "COV_REF_FRAME" in record:
                frame, frame_line = record["COV_REF_FRAME"]
                self._oem.covariance_frame(frame.decode(), frame_line)
        rows = self._oem.states if names is _STATE else self._oem.covariances
        assert rows
        for name in names:
            rows.table.add(record[name][:1], record[name][1])
