"""Defines the groups of values, such as a covariance, that one unit may be stated for.

The names that these functions take are in plain capitals, as `names.plain` gives them.
"""

import re
from collections.abc import Set

from safemargin.cdm import keys

Group = frozenset[int]  # of slots


def _of(*names: str) -> Group:
    return frozenset(at[name] for at in (keys.FIRST, keys.SECOND) for name in names)


STATE = _of(*keys.STATE)
COVARIANCE = _of(*keys.COVARIANCE, *keys.VELOCITY_COVARIANCE)
ALL = frozenset(slot for slot, (_, key) in enumerate(keys.SLOTS) if key.unit) - keys.INFORMATIVE

_ABOUT_WHOLE_CDM = re.compile(r"(?:CDM)?(?:META(?:DATA)?|HEADER|INFO|UNITS?)")
_OTHER_COVARIANCE = re.compile(r"XYZ|EIG|SCALE|RELATIVE|COMBINED")
_FRAME = r"(?:VECTORS?|ECI|ECEF|XYZ)?"
_BY_NAME = [
    (re.compile(rf"{_FRAME}(?:STATES?){_FRAME}"), STATE),
    (re.compile(rf"{_FRAME}POS(?:ITIONS?)?{_FRAME}"), _of(*keys.STATE[:3])),
    (re.compile(rf"{_FRAME}VEL(?:OCITY|OCITIES)?{_FRAME}"), _of(*keys.STATE[3:])),
    (re.compile(r"VEL\w*COV\w*|COV\w*VEL\w*"), _of(*keys.VELOCITY_COVARIANCE)),
    (re.compile(r"\w*(?:COV(?!E)|VARIANCE)\w*"), COVARIANCE),
    (re.compile(rf"|{_ABOUT_WHOLE_CDM.pattern}"), ALL),
]


def named(name: str, section: int = 0) -> Group:
    """Return the slots that a group's name stands for. Section 0 means both objects."""
    group = next((group for pattern, group in _BY_NAME if pattern.fullmatch(name)), frozenset())
    if group == COVARIANCE and _OTHER_COVARIANCE.search(name):
        return frozenset()
    return frozenset(slot for slot in group if section in (0, keys.SLOTS[slot][0]))


def is_about_whole_cdm(name: str) -> bool:
    """Return True for the name of a section, such as META, whose units count for all values."""
    return _ABOUT_WHOLE_CDM.fullmatch(name) is not None


def reach(group: Group, name: str, slots: Set[int]) -> Group:
    """Return the slots that a unit applies to, if a section with this name and slots states it."""
    if group <= COVARIANCE or is_about_whole_cdm(name):
        return group
    if own := group & slots:
        return own
    # In a covariance's own section, a unit for "position" or the like is for the covariance.
    sections = {keys.SLOTS[slot][0] for slot in group} - {0}
    terms = COVARIANCE & named(name) if name else frozenset()
    return frozenset(slot for slot in terms if keys.SLOTS[slot][0] in sections)
