"""Decides when a CDM without a covariance yields to another source's assessment of its states.

One provider may pass an operator's states on without a covariance, while another assesses the same
states with one. The first then adds nothing, and would keep the pass `unknown` until its TCA.
"""

import math
from datetime import timedelta

from safemargin.assessment import flags
from safemargin.assessment.model import Assessment
from safemargin.assessment.provenance.dating import Dating
from safemargin.assessment.provenance.identity import is_one_pass

_SAME_POSITION = 0.01  # as a share of the miss distance
OLDEST = timedelta(days=1)  # The assessed CDM may be older by so much.
_OTHER_FAULTS = frozenset({flags.INCONSISTENT_MISS_DISTANCE.name, flags.FAULTY_FIELD.name})


def lacks_only_a_covariance(assessment: Assessment) -> bool:
    """Return True for an `unknown` whose states are sound, and which is missing a covariance."""
    return (
        assessment.level == "unknown"
        and flags.MISSING_COVARIANCE.name in assessment.flags
        and _OTHER_FAULTS.isdisjoint(assessment.flags)
    )


def yields_to(unknown: Assessment, dating: Dating, other: Assessment, other_dating: Dating) -> bool:
    """Return True if `other` has assessed the states that `unknown` gives without a covariance.

    Both must be public results about the real trajectory.
    """
    margin_m, created = other.deciding_margins.encounter_m, other_dating.created
    if not lacks_only_a_covariance(unknown) or margin_m is None or created is None:
        return False
    made = dating.created if dating.created and not dating.is_misdated else dating.arrived
    return (
        not other_dating.is_misdated
        and created >= made - OLDEST
        and _OTHER_FAULTS.isdisjoint(other.flags)
        # The other's level must also hold for this CDM's hard body, which may be larger.
        and (other.level == "concern" or margin_m >= unknown.hard_body_radius_m)
        and is_one_pass(unknown, other)
        and _has_same_position(unknown, other)
    )


def _has_same_position(unknown: Assessment, other: Assessment) -> bool:
    if not (unknown.miss_rtn_m and other.miss_rtn_m):
        return False
    # With the objects swapped, this matches only where their axes nearly agree, as in GEO.
    sign = 1 if unknown.objects[0].designator == other.objects[0].designator else -1
    apart_m = math.dist(unknown.miss_rtn_m, [sign * part_m for part_m in other.miss_rtn_m])
    return apart_m <= _SAME_POSITION * unknown.miss_distance_m
