"""Gives meaning to the keywords of an orbit ephemeris message (OEM, CCSDS 502.0).

oem_kvn.py and oem_xml.py find the keywords and numbers in the two forms of the message.
"""

from contextlib import suppress

from safemargin.ephemeris.formats import frame_names
from safemargin.ephemeris.formats.declarations import declared_burns, declares_candidate
from safemargin.ephemeris.formats.epochs import CCSDS_EPOCH, epoch_ns, time_system
from safemargin.ephemeris.formats.keywords import Keywords
from safemargin.ephemeris.formats.segments import CovarianceRows, StateRows, build_segments
from safemargin.ephemeris.model import BadEphemeris, Header, Part
from safemargin.ephemeris.times import utc_of

_KEYS = frozenset(
    {"CREATION_DATE", "OBJECT_ID", "OBJECT_NAME", "CENTER_NAME", "REF_FRAME", "REF_FRAME_EPOCH"}
    | {"TIME_SYSTEM", "USEABLE_START_TIME", "USEABLE_STOP_TIME", "STOP_TIME"}
)


class OemBuilder:
    """Takes what a reader finds in an OEM, in order, and makes the message's parts of it."""

    def __init__(self) -> None:
        self.states: StateRows | None = None  # of the open segment
        self.covariances = CovarianceRows()
        self._parts: list[Part] = []
        self._keys = Keywords(_KEYS)
        self._object_id: str | None = None
        self._header: Header | None = None  # held back until the first state, for later comments
        self._is_candidate = False
        self._has_segment = False
        self._system = "UTC"

    def take_parts(self) -> list[Part]:
        """Hand over the parts that have been finished since the last call."""
        parts, self._parts = self._parts, []
        return parts

    def comment(self, text: str, line: int) -> None:
        self._parts += declared_burns(text)
        if declares_candidate(text) and not self._is_candidate:
            if self._object_id is not None and not self._header:
                raise BadEphemeris("TRAJ_BASIS belongs in the header, before any state", line)
            self._is_candidate = True

    def keyword(self, key: str, value: str, line: int) -> None:
        """Take a keyword of the header or of a segment's metadata."""
        if key == "CREATION_DATE" and self._object_id is not None:
            raise BadEphemeris("a second message starts here; give each its own file", line)
        if key == "COV_REF_FRAME":  # to pass over it would leave the covariances in the wrong frame
            raise BadEphemeris("COV_REF_FRAME belongs in each covariance, after its EPOCH", line)
        if key == "TRAJ_BASIS":  # an OEM has no such keyword, but its meaning is plain
            self.comment(f"{key} = {value}", line)
        self._keys.add(key, value, line)

    def end_metadata(self, line: int) -> None:
        """Open a segment with the keywords that have been taken."""
        keys, self._keys = self._keys, Keywords(_KEYS)
        center, center_line = keys.required("CENTER_NAME", line)
        name, frame_line = keys.required("REF_FRAME", line)
        self._system = time_system(*keys.required("TIME_SYSTEM", line))
        frame = frame_names.state_frame(name, "REF_FRAME", frame_line)
        self.states = rows = StateRows(frame, center=center.upper(), center_line=center_line)
        rows.usable_start_ns = self._keyword_ns(keys, "USEABLE_START_TIME")
        rows.usable_stop_ns = self._keyword_ns(keys, "USEABLE_STOP_TIME")
        if frame in ("TOD", "MOD"):
            rows.frame_epoch_ns = self._keyword_ns(keys, "REF_FRAME_EPOCH")
        with suppress(BadEphemeris):  # it only tells whether the file is whole
            rows.stated_stop_ns = self._keyword_ns(keys, "STOP_TIME") or 0
        object_id, id_line = keys.get("OBJECT_ID", "", line)
        if self._object_id is None:
            self._object_id = object_id
            self._header = Header(keys.values("OBJECT_ID", "OBJECT_NAME"), keys.creation_date())
        elif object_id != self._object_id:
            problem = "OBJECT_ID differs from the first segment's; give each object its own file"
            raise BadEphemeris(problem, id_line)

    def state(self, epoch: bytes, words: list[bytes], line: int) -> None:
        if self._header:
            self._parts.append(self._header._replace(is_candidate=self._is_candidate))
            self._header = None
        table = self._open_segment(line).table
        table.start(epoch_ns(epoch, CCSDS_EPOCH, self._system, line), line)
        table.add(words, line)

    def start_covariance(self, epoch: bytes, line: int) -> None:
        """Begin a covariance, in the states' frame unless `covariance_frame` names another."""
        frame = self._open_segment(line).frame
        self.covariances.start(epoch_ns(epoch, CCSDS_EPOCH, self._system, line), frame, line)

    def covariance_frame(self, name: str, line: int) -> None:
        frames = self._open_covariance(line).frames
        frames[-1] = frame_names.covariance_frame(name, "COV_REF_FRAME", line)

    def covariance_terms(self, words: list[bytes], line: int) -> None:
        self._open_covariance(line).table.add(words, line)

    def end_segment(self, line: int) -> None:
        """Close the open segment. Each segment after the first declares a burn at its start."""
        (segment,) = build_segments([self._open_segment(line)], [self.covariances], line)
        self._parts.append(segment)
        if self._has_segment:
            self._parts.append(utc_of(segment.usable_ns[0]))
        self.states, self.covariances, self._has_segment = None, CovarianceRows(), True

    def _keyword_ns(self, keys: Keywords, key: str) -> int | None:
        if key not in keys:
            return None
        text, line = keys[key]
        return epoch_ns(text.encode(), CCSDS_EPOCH, self._system, line)

    def _open_segment(self, line: int) -> StateRows:
        if self.states is None:
            raise BadEphemeris("a segment's metadata is missing or not closed", line)
        return self.states

    def _open_covariance(self, line: int) -> CovarianceRows:
        if not self.covariances.table.missing:
            raise BadEphemeris("expected the EPOCH of a covariance", line)
        return self.covariances
