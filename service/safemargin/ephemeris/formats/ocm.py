"""Gives meaning to the blocks of an orbit comprehensive message (OCM, CCSDS 502.0-B-3).

Each block has keywords and then lines of data. The trajectory, covariance and manoeuvre blocks
are read, and the rest are passed over. ocm_syntax.py finds the blocks in KVN and in XML.
"""

import re
from contextlib import suppress
from typing import cast, get_args

from safemargin.ephemeris.formats import frame_names
from safemargin.ephemeris.formats.declarations import (
    declared_burns,
    declares_candidate,
    is_candidate_basis,
)
from safemargin.ephemeris.formats.epochs import CCSDS_EPOCH, epoch_ns, offset_ns, time_system
from safemargin.ephemeris.formats.keywords import Keywords
from safemargin.ephemeris.formats.segments import (
    KILOMETRES,
    CovarianceRows,
    Ordering,
    StateRows,
    build_segments,
)
from safemargin.ephemeris.formats.table import Table
from safemargin.ephemeris.model import BadEphemeris, CovarianceFrame, Header, Part, quoted
from safemargin.ephemeris.times import utc_of

_KEYS_OF_BLOCK = {
    "META": {
        *("CREATION_DATE", "OBJECT_DESIGNATOR", "INTERNATIONAL_DESIGNATOR", "OBJECT_NAME"),
        *("OBJECT_ID", "TIME_SYSTEM", "EPOCH_TZERO", "STOP_TIME"),
    },
    "TRAJ": {
        *("TRAJ_BASIS", "CENTER_NAME", "TRAJ_REF_FRAME", "TRAJ_FRAME_EPOCH", "TRAJ_TYPE"),
        *("TRAJ_UNITS", "USEABLE_START_TIME", "USEABLE_STOP_TIME"),
    },
    "COV": {"COV_REF_FRAME", "COV_TYPE", "COV_ORDERING", "COV_UNITS"},
    "MAN": {"MAN_BASIS"},
}
# The other keywords of these blocks. Most of the keywords above have a default, so a misspelt or
# misplaced one must be refused: to pass over it would misread the numbers.
_UNUSED_KEY = re.compile(
    r"(TRAJ|COV)_(ID|PREV_ID|NEXT_ID|BASIS_ID)|INTERPOLATION(_DEGREE)?|PROPAGATOR|ORB_REVNUM"
    r"|ORB_(REVNUM_BASIS|AVERAGING)|COV_(BASIS|FRAME_EPOCH|SCALE_MIN|SCALE_MAX|CONFIDENCE)"
    r"|USABLE_(START|STOP)_TIME"
)
_LAYOUT_KEYS = {
    key for keys in _KEYS_OF_BLOCK.values() for key in keys if re.match("TRAJ_|COV_", key)
}
_ELEMENT_COUNTS = {"CARTP": 3, "CARTPV": 6, "CARTPVA": 9}
_UNIT = re.compile(r"(km|m)2?(/s\d?)?")


class OcmBuilder:
    """Takes what a reader finds in an OCM, in order, and makes the message's parts of it."""

    def __init__(self) -> None:
        self.block: str | None = None  # the open block's name, as in TRAJ_START
        self._parts: list[Part] = []
        self._keys = self._metadata = Keywords(_KEYS_OF_BLOCK["META"])
        self._has_data = False  # whether the open block's keywords are over
        self._system: str | None = None  # None until the metadata has ended
        self._is_candidate = False
        self._states: list[StateRows] = []
        self._covariances: list[CovarianceRows] = []
        self._covariance_frame: CovarianceFrame = "TNW"

    def take_parts(self) -> list[Part]:
        """Hand over the parts that have been finished since the last call."""
        parts, self._parts = self._parts, []
        return parts

    def comment(self, text: str) -> None:
        self._parts += declared_burns(text)
        if not self._states:
            self._is_candidate |= declares_candidate(text)

    def start_block(self, name: str, line: int) -> None:
        if self.block:
            raise BadEphemeris(f"the block {quoted(self.block)} is not closed", line)
        if name == "META" and self._system:
            raise BadEphemeris("a second message starts here; give each its own file", line)
        if name != "META" and not self._system:
            raise BadEphemeris("the metadata is missing", line)
        self.block, self._has_data = name, False
        self._keys = self._metadata if name == "META" else Keywords(_KEYS_OF_BLOCK.get(name, ()))

    def keyword(self, key: str, value: str, line: int) -> None:
        if self.block in ("TRAJ", "COV"):
            is_known = key in _KEYS_OF_BLOCK[self.block] or _UNUSED_KEY.fullmatch(key)
            is_misplaced = self._has_data or not is_known
        else:
            is_misplaced = key in _LAYOUT_KEYS
        if is_misplaced:
            raise BadEphemeris(f"the keyword {quoted(key)} is unknown or out of place", line)
        self._keys.add(key, value, line)

    def data(self, words: list[bytes], line: int) -> None:
        """Take one line of a block's data, which starts with its time."""
        if self.block not in ("TRAJ", "COV", "MAN") or not words:
            raise BadEphemeris("expected a keyword, or the start or end of a block", line)
        tai_ns, is_first, self._has_data = self._time_ns(words[0], line), not self._has_data, True
        if self.block == "TRAJ":
            if is_first:
                self._start_trajectory(len(words) - 1, line)
            self._states[-1].table.start(tai_ns, line)
            self._states[-1].table.add(words[1:], line)
        elif self.block == "COV":
            if is_first:
                self._start_covariances(line)
            self._covariances[-1].start(tai_ns, self._covariance_frame, line)
            self._covariances[-1].table.add(words[1:], line)
        # A burn that is only a candidate is no part of an operational trajectory.
        elif self._is_candidate or not is_candidate_basis(self._keys.get("MAN_BASIS", "", line)[0]):
            self._parts.append(utc_of(tai_ns))

    def end_block(self, name: str, line: int) -> None:
        if name != self.block:
            raise BadEphemeris("this ends a block that is not open", line)
        if name == "META":
            self._system = time_system(*self._metadata.get("TIME_SYSTEM", "UTC", line))
        self.block, self._keys = None, Keywords(())

    def end_message(self, line: int) -> None:
        if self.block:
            problem = f"the block {quoted(self.block)} is not closed; the file may be cut short"
            raise BadEphemeris(problem, line)
        if not self._states:
            raise BadEphemeris("the message has no trajectory", line)
        with suppress(BadEphemeris):  # it only tells whether the file is whole
            self._states[-1].stated_stop_ns = self._keyword_ns(self._metadata, "STOP_TIME") or 0
        self._parts += build_segments(self._states, self._covariances, line)

    def _start_trajectory(self, width: int, line: int) -> None:
        keys = self._keys
        basis, basis_line = keys.get("TRAJ_BASIS", "", line)
        if not self._states:
            self._is_candidate |= is_candidate_basis(basis)
            self._parts.append(self._header())
        elif basis and is_candidate_basis(basis) != self._is_candidate:
            problem = "a candidate trajectory and a real one are mixed; give each its own file"
            raise BadEphemeris(problem, basis_line)
        # The standard's own first example has accelerations, and no TRAJ_TYPE to say so.
        has_unstated_accelerations = width == 9 and "TRAJ_TYPE" not in keys
        count = width if has_unstated_accelerations else _element_count(keys, "TRAJ_TYPE", line)
        name, frame_line = keys.get("TRAJ_REF_FRAME", "ICRF3", line)
        center, center_line = keys.get("CENTER_NAME", "EARTH", line)
        rows = StateRows(
            frame_names.state_frame(name, "TRAJ_REF_FRAME", frame_line),
            Table("state", count, allows_jumps=True),
            center.upper(),
            center_line,
            units_m=_units_m(keys, "TRAJ_UNITS", count),
            usable_start_ns=self._keyword_ns(keys, "USEABLE_START_TIME"),
            usable_stop_ns=self._keyword_ns(keys, "USEABLE_STOP_TIME"),
            frame_epoch_ns=self._keyword_ns(keys, "TRAJ_FRAME_EPOCH"),
        )
        self._states.append(rows)

    def _start_covariances(self, line: int) -> None:
        count = _element_count(self._keys, "COV_TYPE", line)
        name, frame_line = self._keys.get("COV_REF_FRAME", "TNW_INERTIAL", line)
        self._covariance_frame = frame_names.covariance_frame(name, "COV_REF_FRAME", frame_line)
        ordering, ordering_line = self._keys.get("COV_ORDERING", "LTM", line)
        if ordering.upper() not in (known := get_args(Ordering)):
            problem = f"COV_ORDERING is {quoted(ordering)}; expected one of {', '.join(known)}"
            raise BadEphemeris(problem, ordering_line)
        units_m = _units_m(self._keys, "COV_UNITS", count)
        rows = CovarianceRows(count, cast(Ordering, ordering.upper()), units_m, allows_jumps=True)
        self._covariances.append(rows)

    def _header(self) -> Header:
        keys = self._metadata
        # A designator may have its catalogue's name before it, as in "18SPCS 18571".
        numbers = [value.split()[-1] for value in keys.values("OBJECT_DESIGNATOR")]
        ids = (*numbers, *keys.values("INTERNATIONAL_DESIGNATOR", "OBJECT_ID", "OBJECT_NAME"))
        return Header(ids, keys.creation_date(), self._is_candidate)

    def _keyword_ns(self, keys: Keywords, key: str) -> int | None:
        if key not in keys:
            return None
        text, line = keys[key]
        return self._time_ns(text.partition("[")[0].strip().encode(), line)

    def _time_ns(self, text: bytes, line: int) -> int:
        """Read a time, which is a date or a number of seconds from EPOCH_TZERO."""
        assert self._system
        if b":" in text:
            return epoch_ns(text, CCSDS_EPOCH, self._system, line)
        offset = offset_ns(text, line)
        if "EPOCH_TZERO" not in self._metadata:
            raise BadEphemeris("this time is relative, but EPOCH_TZERO is missing", line)
        zero, zero_line = self._metadata["EPOCH_TZERO"]
        return epoch_ns(zero.encode(), CCSDS_EPOCH, self._system, zero_line) + offset


def _element_count(keys: Keywords, key: str, line: int) -> int:
    """Count the elements of a Cartesian state, and refuse any other element set by its name."""
    name, line = keys.get(key, "CARTPV", line)
    if name.upper() not in _ELEMENT_COUNTS:
        raise BadEphemeris(f"{key} is {quoted(name)}; expected CARTP, CARTPV or CARTPVA", line)
    return _ELEMENT_COUNTS[name.upper()]


def _units_m(keys: Keywords, key: str, count: int) -> list[float]:
    """Return the stated unit of each of the first six elements, in m or m/s.

    The standard lists one unit for each element. Some writers list one for each term of a
    covariance instead, which is read if they all have the same unit of length.
    """
    if key not in keys:
        return list(KILOMETRES)
    text, line = keys[key]
    matches = [_UNIT.fullmatch(unit) for unit in re.sub(r"[][*^\s]", "", text.lower()).split(",")]
    lengths_m = [1e3 if match[1] == "km" else 1.0 for match in matches if match]
    if len(lengths_m) == len(matches) and len(set(lengths_m)) == 1:
        return lengths_m[:1] * 6
    if len(lengths_m) == len(matches) == count:
        return lengths_m[:6]
    raise BadEphemeris(f"{key} must give each element's unit, in km or m and s", line)
