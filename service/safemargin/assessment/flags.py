"""Defines each flag once: its bit, its name, its wording and its effect on the level."""

from collections.abc import Iterable
from functools import cache
from typing import Literal

# The least urgent level that a flag allows. "public" marks a failed check of an operator's own
# data: the level is then `watch`, or the public level if that is more urgent. `peer_missing` is
# added after the verdict, so its effect is only that a tracker keeps an earlier private concern.
Effect = Literal["unknown", "watch", "public"] | None


class Flag(int):
    """A flag is one bit, so that kernels can raise it. A set of flags is their bitwise or."""

    name: str
    effect: Effect
    words: str


BY_NAME: dict[str, Flag] = {}


def _flag(name: str, effect: Effect, words: str) -> Flag:
    """Define a flag, with the next free bit."""
    flag = BY_NAME[name] = Flag(1 << len(BY_NAME))
    flag.name, flag.effect, flag.words = name, effect, words
    return flag


MISSING_COVARIANCE = _flag("missing_covariance", "unknown", "a covariance is missing")
UNSUPPORTED_COVARIANCE = _flag(
    "unsupported_covariance",
    "unknown",
    "a covariance is given only as XYZ or eigenvectors, not in RTN",
)
DEFAULT_COVARIANCE = _flag("default_covariance", "unknown", "a covariance is a placeholder")
INCONSISTENT_MISS_DISTANCE = _flag(
    "inconsistent_miss_distance", "unknown", "the states contradict the stated miss distance"
)
REPAIRED_COVARIANCE = _flag(
    "repaired_covariance", "watch", "a covariance had a negative eigenvalue"
)
NO_ENCOUNTER_PLANE = _flag(
    "no_encounter_plane", None, "no relative velocity, so there is no encounter plane"
)
SLOW_ENCOUNTER = _flag(
    "slow_encounter", "watch", "the pass is too slow to treat as a straight line"
)
CURVED_UNCERTAINTY = _flag(
    "curved_uncertainty", "watch", "the orbit's curve could use up the margin"
)
UNCONVERGED = _flag(
    "unconverged", "watch", "the solver stopped early, so the margins may be too low"
)
ASSUMED_RADIUS = _flag("assumed_radius", None, "a radius is not given, so one is assumed")
FAULTY_FIELD = _flag("faulty_field", "watch", "a faulty field of the CDM was left out")

# The remaining flags are for results from an operator's own data. See private/checks.py.
PC_NOT_RULED_OUT = _flag(
    "pc_not_ruled_out", "watch", "the private margins cannot prove that Pc is negligible"
)
PUBLIC_STATE = _flag(
    "public_state",
    "public",
    "an agent could not use its own state, so it cannot lower the public level",
)
STALE_RECORD = _flag(
    "stale_record",
    "public",
    "the operator's own data is much older than the CDM, not soundly dated, or not its newest",
)
PLANE_MOVED = _flag(
    "plane_moved",
    "public",
    "the operator's own state is too far off for this encounter plane to hold",
)
NO_EARTH_ORIENTATION = _flag(
    "no_earth_orientation",
    "public",
    "the Earth-orientation data does not cover the TCA well enough",
)
COARSE_EPHEMERIS = _flag(
    "coarse_ephemeris", "public", "the ephemeris's steps are too long to interpolate at the TCA"
)
EPHEMERIS_GAP = _flag(
    "ephemeris_gap",
    "public",
    "an ephemeris that was given is unreadable, unmatched, unused or does not cover this TCA",
)
RECORD_AGE_UNKNOWN = _flag(
    "record_age_unknown",
    "public",
    "an agent of an older release cannot tell how old its record is, "
    "so it cannot lower the public level",
)
WHAT_IF_CDM = _flag(
    "what_if_cdm",
    "public",
    "the CDM is a what-if, and an agent's data may be of the real trajectory",
)
SEALED = _flag("sealed", None, "the session was sealed, so it gives a level and no margin")
STATE_DISAGREES = _flag(
    "state_disagrees",
    "public",
    "the operator's own state disagrees with the CDM's, and no declared burn explains it",
)
IMPLAUSIBLE_COVARIANCE = _flag(
    "implausible_covariance", "public", "the operator's own covariance is too small to believe"
)
BORROWED_COVARIANCE = _flag(
    "borrowed_covariance", "public", "the ephemeris has no covariance, so the CDM's is used"
)
UNCHECKED_DATA = _flag(
    "unchecked_data",
    "public",
    "an agent of an older release cannot check its data, so it cannot lower the public level",
)
PEER_MISSING = _flag(
    "peer_missing", "public", "one of two agents answered alone, against the other's public data"
)

STRAIGHT_LINE_DOUBTS = SLOW_ENCOUNTER | CURVED_UNCERTAINTY  # A curved result settles these.
UNUSABLE = sum(flag for flag in BY_NAME.values() if flag.effect == "unknown")
CANNOT_LOWER = sum(flag for flag in BY_NAME.values() if flag.effect == "public")
FORBIDS_CLEAR = CANNOT_LOWER | sum(flag for flag in BY_NAME.values() if flag.effect == "watch")
_MAY_LOWER = {name for name, flag in BY_NAME.items() if flag.effect in (None, "watch")}


def failed_checks(names: Iterable[str]) -> list[str]:
    """List the flags of a private result that keep it from lowering a level.

    That is every flag which is not known to be harmless, so one from a later release counts too.
    """
    return [name for name in names if name not in _MAY_LOWER]


@cache
def names_of(flags: int) -> tuple[str, ...]:
    """Return the names of the flags in a set, in the order of their definition."""
    return tuple(name for name, flag in BY_NAME.items() if flags & flag)


def named(*names: str) -> int:
    """Return the set of flags that have these names. Any other name is ignored."""
    return sum(BY_NAME.get(name, 0) for name in set(names))
