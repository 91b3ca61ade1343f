"""What the keywords of an orbit ephemeris message (CCSDS 502.0) mean, in KVN and XML alike."""

from contextlib import suppress

from safemargin.cdm.text.dates import parse_date
from safemargin.ephemeris.formats.declarations import declared_burns, declares_candidate
from safemargin.ephemeris.formats.table import CCSDS_EPOCH, SegmentBuilder, epoch_ns, frame_named
from safemargin.ephemeris.model import BadEphemeris, Header, Part, quoted
from safemargin.ephemeris.times import TIME_SYSTEMS

_KEYS = frozenset(
    {"CREATION_DATE", "OBJECT_ID", "OBJECT_NAME", "CENTER_NAME", "REF_FRAME", "TIME_SYSTEM"}
    | {"USEABLE_START_TIME", "USEABLE_STOP_TIME", "STOP_TIME"}
)


class Message:
    """A reader tells it what it finds, in order, and takes the finished parts from `parts`."""

    def __init__(self) -> None:
        self.parts: list[Part] = []
        self.segment: SegmentBuilder | None = None
        self._keys: dict[str, tuple[str, int]] = {}
        self._object_id: str | None = None
        self._header: Header | None = None  # held back until the first state, for later comments
        self._is_candidate = False
        self._system = "UTC"
        self._usable_ns: list[int | None] = []

    def take_parts(self) -> list[Part]:
        parts, self.parts = self.parts, []
        return parts

    def comment(self, text: str, line: int) -> None:
        self.parts += declared_burns(text)
        if declares_candidate(text) and not self._is_candidate:
            if self._object_id is not None and not self._header:
                raise BadEphemeris("TRAJ_BASIS belongs in the header, before any state", line)
            self._is_candidate = True

    def keyword(self, key: str, value: str, line: int) -> None:
        if key == "CREATION_DATE" and self._object_id is not None:
            raise BadEphemeris("a second message starts here; give each its own file", line)
        if key == "COV_REF_FRAME":  # to pass over it would leave the covariances in the wrong frame
            raise BadEphemeris("COV_REF_FRAME belongs in each covariance, after its EPOCH", line)
        key = key.replace("USABLE_", "USEABLE_")
        if key in _KEYS and value and self._keys.setdefault(key, (value, line))[0] != value:
            raise BadEphemeris(f"{key} is given twice", line)

    def end_metadata(self, line: int) -> None:
        keys, self._keys = self._keys, {}
        for key in ("CENTER_NAME", "REF_FRAME", "TIME_SYSTEM"):
            if key not in keys:
                raise BadEphemeris(f"the segment's {key} is missing", line)
        self._system, system_line = keys["TIME_SYSTEM"][0].upper(), keys["TIME_SYSTEM"][1]
        if self._system not in TIME_SYSTEMS:
            problem = f"TIME_SYSTEM is {quoted(self._system)}; expected UTC, TAI, GPS or TT"
            raise BadEphemeris(problem, system_line)
        name, frame_line = keys["REF_FRAME"]
        if (frame := frame_named(name, "REF_FRAME", frame_line)) == "RTN":
            raise BadEphemeris("REF_FRAME is RTN, which only a covariance can be in", frame_line)
        center, center_line = keys["CENTER_NAME"]
        self.segment = SegmentBuilder(frame, center.upper(), center_line)
        self._usable_ns = [
            self._epoch_ns(keys[key][0].encode(), keys[key][1]) if key in keys else None
            for key in ("USEABLE_START_TIME", "USEABLE_STOP_TIME")
        ]
        with suppress(KeyError, BadEphemeris):  # it only tells whether the file is whole
            self.segment.stated_stop_ns = self._epoch_ns(keys["STOP_TIME"][0].encode(), line)
        object_id, id_line = keys.get("OBJECT_ID", ("", line))
        if self._object_id is None:
            self._object_id = object_id
            self._header = _header(keys)
        elif object_id != self._object_id:
            problem = "OBJECT_ID differs from the first segment's; give each object its own file"
            raise BadEphemeris(problem, id_line)

    def state(self, epoch: bytes, words: list[bytes], line: int) -> None:
        if self._header:
            self.parts.append(self._header._replace(is_candidate=self._is_candidate))
            self._header = None
        states = self._open_segment(line).states
        states.start(self._epoch_ns(epoch, line), line)
        states.add(words, line)

    def start_covariance(self, epoch: bytes, line: int) -> None:
        segment = self._open_segment(line)
        segment.covariances.start(self._epoch_ns(epoch, line), line)
        segment.covariance_frames.append(segment.frame)

    def covariance_frame(self, name: str, line: int) -> None:
        self._open_covariance(line).covariance_frames[-1] = frame_named(name, "COV_REF_FRAME", line)

    def covariance_terms(self, words: list[bytes], line: int) -> None:
        covariances = self._open_covariance(line).covariances
        if len(words) > covariances.missing:
            raise BadEphemeris("the covariance has more than its 21 numbers", line)
        covariances.add(words, line)

    def end_segment(self, line: int) -> None:
        self.parts.append(self._open_segment(line).build(line, *self._usable_ns))
        self.segment = None

    def _epoch_ns(self, text: bytes, line: int) -> int:
        return epoch_ns(text, CCSDS_EPOCH, self._system, line)

    def _open_segment(self, line: int) -> SegmentBuilder:
        if self.segment is None:
            raise BadEphemeris("a segment's metadata is missing or not closed", line)
        return self.segment

    def _open_covariance(self, line: int) -> SegmentBuilder:
        segment = self._open_segment(line)
        if not segment.covariances.missing:
            raise BadEphemeris("expected the EPOCH of a covariance", line)
        return segment


def _header(keys: dict[str, tuple[str, int]]) -> Header:
    created = None
    if "CREATION_DATE" in keys:
        text, line = keys["CREATION_DATE"]
        try:
            created = parse_date(text)
        except ValueError:
            raise BadEphemeris(f"CREATION_DATE is not a date, as {CCSDS_EPOCH}", line) from None
    ids = tuple(keys[key][0] for key in ("OBJECT_ID", "OBJECT_NAME") if key in keys)
    return Header(ids, created)
