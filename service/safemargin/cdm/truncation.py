"""Judges whether a message was cut short.

A parser notices a cut in JSON or XML. KVN and CSV have no end mark, so their last line is compared
with the rest. The reader rejects what is surely cut, and a feed waits on what may still be growing.
"""

import re
from enum import Enum, auto
from operator import ge

from safemargin.cdm import keys
from safemargin.cdm.message import ReadResult, Rejection
from safemargin.cdm.raw import Fields, ReadError

_VARIANCES = [at[name] for at in (keys.FIRST, keys.SECOND) for name in ("CR_R", "CT_T", "CN_N")]
_NOTATION = re.compile(r"[^.,ed]*+([.,])?[^ed]*+(?:([ed])[-+]?(\d*+))?", re.I)
_UNFINISHED_KEY = re.compile(rb"\s*(?!COMMENT)C\w*\s*=?\s*", re.I)
_LAST_NUMBER = re.compile(rb"\s*(CN_N|Z_DOT|CNDOT_NDOT)\s*=[^\[]+", re.I)
_KVN_OBJECT = re.compile(rb"(?im)^[ \t]*OBJECT[ \t]*=")
_KVN_KEY = re.compile(rb"(?im)^[ \t]*([A-Z]\w*)[ \t]*=[ \t]*\S")
_KVN_SIGN = re.compile(rb"(?im)^[ \t]*(?:CCSDS_CDM_VERS|MESSAGE_ID|TCA)[ \t]*(?:=|\Z)")
_FILE_STARTS = (b"CCSDS_CDM_VERS", b"<", b"\xef\xbb")
_LAST_KEYS = {b"Z_DOT", b"CN_N", b"CNDOT_NDOT", b"CDRG_DRG", b"CSRP_SRP", b"CTHR_THR"}


def is_line_closed(raw: bytes) -> bool:
    """Return True if KVN ends in a line end or a unit, so that its last value is whole."""
    return raw.rstrip(b" \t").endswith((b"\n", b"]"))


def cut_variance(fields: Fields, slot: int) -> ReadError | None:
    """Return an error if a last variance lacks the point, exponent or size that all others have."""
    given = fields.quantities()
    notations = {at: _notation(given[at][0]) for at in _VARIANCES if given[at][0]}
    own = notations.pop(slot, ())
    if all(map(ge, own, map(min, zip(*notations.values(), strict=True)))):
        return None
    return _looks_cut(slot, "is shorter than the other variances; if it is whole, end its line")


def _notation(text: str) -> tuple[bool, bool, int, bool]:
    match = _NOTATION.match(text)
    point, exponent, digits = match.groups("") if match else ("", "", "")
    return bool(point), bool(exponent), len(digits), bool(text.strip("0., "))


def _looks_cut(slot: int, why: str) -> ReadError:
    problem = f"the message looks cut short: it ends in {keys.label(slot)}, which {why}"
    return ReadError("malformed", problem, slot)


def sound_part_of_kvn(raw: bytes, fields: Fields) -> bytes | ReadError:
    """Catch the cuts that would pass for a message: in the last number, or before a covariance."""
    body, _, last = raw.rstrip().rpartition(b"\n")
    if number := _LAST_NUMBER.fullmatch(last):
        slot = keys.SECOND[name := number[1].decode().upper()]
        if fields.units.split(b"\n")[slot - keys.FIRST_NUMBER - 1]:
            is_spare = name in keys.VELOCITY_COVARIANCE  # the margin does not need such a term
            return body if is_spare else _looks_cut(slot, "alone has no unit")
        return raw if raw[-1:].isspace() else cut_variance(fields, slot) or raw
    if _UNFINISHED_KEY.fullmatch(last) and not (raw.endswith(b"\n") and b"=" in last):
        given = fields.quantities()
        if given[keys.SECOND["X"]][0] and not given[keys.SECOND["CR_R"]][0]:
            return _looks_cut(keys.SECOND["Z_DOT"], "has only the start of a key after it")
    return raw


class Completeness(Enum):
    WHOLE = auto()
    DOUBTFUL = auto()  # the message could end here, but such a message usually goes on
    CUT = auto()


def completeness_of(last: ReadResult) -> Completeness:
    """Judge from its last message whether a file or a reply is complete."""
    outcome, raw = last
    if _KVN_SIGN.search(raw):
        return _kvn_completeness(raw)
    if raw.endswith(b"}"):  # the reader gives only JSON whose brackets match
        return Completeness.WHOLE
    if isinstance(outcome, Rejection):
        is_in_heading = b"," in raw and b"\n" not in raw
        is_start = is_in_heading or any(start.startswith(raw.strip()) for start in _FILE_STARTS)
        is_cut = outcome.cause == "malformed" or (outcome.cause == "not_a_cdm" and is_start)
        return Completeness.CUT if is_cut else Completeness.WHOLE
    # A row of CSV may stop within its last number.
    return Completeness.WHOLE if raw.endswith((b"\n", b">")) else Completeness.DOUBTFUL


def _kvn_completeness(raw: bytes) -> Completeness:
    _, *objects = _KVN_OBJECT.split(raw)
    if len(objects) < 2:
        return Completeness.CUT
    first, second = ([key.upper() for key in _KVN_KEY.findall(text)] for text in objects[-2:])
    first_ends, second_ends = (_LAST_KEYS.intersection(names) for names in (first, second))
    if not second_ends:
        return Completeness.CUT
    if second[-1].startswith(b"USER_"):  # user-defined keys follow all that we read
        return Completeness.WHOLE if is_line_closed(raw) else Completeness.DOUBTFUL
    is_at_an_end = is_line_closed(raw) and second[-1] in _LAST_KEYS
    if second_ends >= first_ends:  # a provider gives both objects the same terms, as a rule
        return Completeness.WHOLE if is_at_an_end else Completeness.DOUBTFUL
    return Completeness.DOUBTFUL if is_at_an_end else Completeness.CUT
