"""Judges whether a file or a reply was cut short. KVN has no end marker, so doubt can remain."""

import re
from enum import Enum, auto

from safemargin.cdm import Reading, Rejection

_KVN_OBJECT = re.compile(rb"(?im)^[ \t]*OBJECT[ \t]*=")
_KVN_KEY = re.compile(rb"(?im)^[ \t]*([A-Z]\w*)[ \t]*=[ \t]*\S")
_KVN_SIGN = re.compile(rb"(?im)^[ \t]*(?:CCSDS_CDM_VERS|MESSAGE_ID|TCA)[ \t]*(?:=|\Z)")
_STARTS = (b"CCSDS_CDM_VERS", b"<", b"\xef\xbb")
# An object's block ends with one of these keys, depending on the size of its covariance.
_OBJECT_ENDS = {b"Z_DOT", b"CN_N", b"CNDOT_NDOT", b"CDRG_DRG", b"CSRP_SRP", b"CTHR_THR"}


class Completeness(Enum):
    """Says whether a text ends where a whole CDM would."""

    WHOLE = auto()
    DOUBTFUL = auto()  # It could end here, but such a message usually goes on.
    CUT = auto()


def completeness_of(last: Reading) -> Completeness:
    """Judge a file or a reply by the last message that was read from it."""
    outcome, raw = last
    if _KVN_SIGN.search(raw):
        return _kvn_completeness(raw)
    if raw.endswith(b"}"):  # The reader yields only JSON whose brackets match.
        return Completeness.WHOLE
    if isinstance(outcome, Rejection):
        is_in_heading = b"," in raw and b"\n" not in raw
        is_mere_start = is_in_heading or any(start.startswith(raw.strip()) for start in _STARTS)
        is_cut = outcome.cause == "malformed" or (outcome.cause == "not_a_cdm" and is_mere_start)
        return Completeness.CUT if is_cut else Completeness.WHOLE
    # A row of CSV may stop within its last number.
    return Completeness.WHOLE if raw.endswith((b"\n", b">")) else Completeness.DOUBTFUL


def _kvn_completeness(raw: bytes) -> Completeness:
    """Judge a KVN message by comparing the keys of its second object with those of its first."""
    _, *objects = _KVN_OBJECT.split(raw)
    if len(objects) < 2:
        return Completeness.CUT
    first, second = ([key.upper() for key in _KVN_KEY.findall(text)] for text in objects[-2:])
    first_ends, second_ends = (_OBJECT_ENDS.intersection(keys) for keys in (first, second))
    is_closed = raw.rstrip(b" \t").endswith((b"\n", b"]"))
    if not second_ends:
        return Completeness.CUT
    if second[-1].startswith(b"USER_"):  # User-defined keys follow every key that we read.
        return Completeness.WHOLE if is_closed else Completeness.DOUBTFUL
    is_at_an_end = is_closed and second[-1] in _OBJECT_ENDS
    if second_ends >= first_ends:  # A provider usually gives both objects the same terms.
        return Completeness.WHOLE if is_at_an_end else Completeness.DOUBTFUL
    return Completeness.DOUBTFUL if is_at_an_end else Completeness.CUT
