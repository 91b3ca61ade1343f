"""Reads the XML form of an orbit ephemeris message (OEM)."""

from collections.abc import Iterator

from safemargin.ephemeris.formats.oem import OemBuilder
from safemargin.ephemeris.formats.xml_stream import Tag, tags_in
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


def read(chunks: Iterator[bytes]) -> Iterator[Part]:
    """Yield the message's header, its segments and its declared burns."""
    oem, tags = OemBuilder(), tags_in(chunks)
    for name, line, attributes, text in tags:
        if attributes is not None:
            if name in _RECORDS:
                _add_record(oem, _RECORDS[name], tags)
        elif name == "COMMENT":
            oem.comment(text, line)
        elif name == "METADATA":
            oem.end_metadata(line)
        elif name == "SEGMENT":
            oem.end_segment(line)
        else:
            oem.keyword(name, text, line)
        yield from oem.take_parts()


def _add_record(oem: OemBuilder, names: tuple[str, ...], tags: Iterator[Tag]) -> None:
    """Read the elements of one state or covariance, and pass their numbers to the builder."""
    record: dict[str, tuple[bytes, int]] = {}  # the text and the line of each element
    for name, line, attributes, text in tags:
        if attributes is not None:
            unit = attributes.get("units", "").lower().replace("*", "").replace("^", "")
            if unit and unit != _UNITS.get(name, unit):
                problem = f"{name} is in {quoted(unit)}; an OEM has km and s throughout"
                raise BadEphemeris(problem, line)
        elif name in _RECORDS:
            break
        elif name == "COMMENT":
            oem.comment(text, line)
        elif name in _RECORD_KEYS and name not in record:
            record[name] = text.encode(), line
        else:
            raise BadEphemeris(f"the element {quoted(name)} is unknown or repeated", line)
    if missing := next((name for name in ("EPOCH", *names) if name not in record), None):
        raise BadEphemeris(f"{missing} is missing", line)
    epoch, epoch_line = record["EPOCH"]
    if names is _STATE:
        oem.state(epoch, [], epoch_line)
    else:
        oem.start_covariance(epoch, epoch_line)
        if "COV_REF_FRAME" in record:
            frame, frame_line = record["COV_REF_FRAME"]
            oem.covariance_frame(frame.decode(), frame_line)
    rows = oem.states if names is _STATE else oem.covariances
    assert rows
    for name in names:
        rows.table.add(record[name][:1], record[name][1])
