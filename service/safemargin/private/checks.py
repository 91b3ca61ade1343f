"""The checks that an operator's own data must pass before its result may lower a level.

Any result may raise the public level. It may lower that level only if all of these hold:

    check                          where it is judged     if it fails
    1. It is this object's.        ephemeris/naming.py    ephemeris_gap, or no result
    2. It is the newest word.      agent/records.py       stale_record
    3. It agrees with the CDM.     agrees_with_cdm        state_disagrees
    4. Its covariance is credible. is_believable          implausible_covariance
    5. The covariance is its own.  check_object           borrowed_covariance
    6. The method fits the pass.   method_fits            the public level stands
    7. The files have not changed. withdrawn_verdict      the public level returns

Checks 1 to 5 need the data, so they run beside it: in an agent, or in `assess --ephemeris`. They
leave flags on the result, and `limit_verdict` then gives every result its final level. It lets a
result lower the level only if each of its flags is known to be harmless.
"""

import math
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat

from safemargin.assessment import Report, flags
from safemargin.assessment.model import LEVELS
from safemargin.assessment.provenance.identity import is_ephemeris
from safemargin.assessment.report import Verdict
from safemargin.assessment.validity import DEFAULT_VARIANCE_M2
from safemargin.assessment.verdict import rests_on_a_flat_margin, rests_on_the_curve
from safemargin.cdm import Cdm, CdmObject
from safemargin.ephemeris.frames import to_rtn
from safemargin.geometry.algebra import Floats
from safemargin.orbits.regime import DRIFTING_M_S
from safemargin.private.burns import unexplained_lead_m
from safemargin.settings import Settings

ObjectFlag = Literal["state_disagrees", "implausible_covariance", "borrowed_covariance"]

TRACKING_LAG = timedelta(days=1)  # A provider's tracking may take this long to see a burn.
# Two copies of one ephemeris differ by less than this, even after a change of frame.
SAME_EPHEMERIS_M = 5.0
SAME_ORBIT_SIGMAS = 3.0  # between two of an operator's own files
SAME_MISS_M = 1.0
_FLAT_SHARE = 0.1  # An ellipsoid with an axis under this share of the least sigma is flat.


class CheckSettings(Settings):
    """The limits of the checks.

    The least sigmas among 3,600 real CDMs are 0.8 m across the track and 2.9 m along it, so the
    default floors pass real data and catch kilometres that were taken for metres.
    """

    max_record_age_h: float = Field(24, gt=0, le=1e6)
    max_state_sigmas: PositiveFloat = 10
    min_sigma_m: float = Field(0.1, ge=0)
    min_along_track_sigma_m: float = Field(1, ge=0)


class Provenance(NamedTuple):
    """What is known about the file from which an operator's own state was taken."""

    created: datetime | None
    burns: Iterable[datetime]  # those that it declares; they are read once, and only if needed
    follows_cdm_ephemeris: bool  # It is the file that the CDM names, or a successor of that file.
    may_omit_burns: bool = False  # It may rest on more burns than those that it declares.


def latest_date_of(cdm: Cdm) -> datetime:
    """Return the CDM's creation date or, if it has none, the latest that it could be."""
    return cdm.created or min(datetime.now(UTC), cdm.tca)


def is_fresh(created: datetime, cdm: Cdm, settings: CheckSettings) -> bool:
    """Check 2: return True if a record of this date is recent enough to speak for the CDM."""
    return latest_date_of(cdm) - created <= timedelta(hours=settings.max_record_age_h)


def confirms(newer: CdmObject, older: CdmObject) -> bool:
    """Check 2: return True if a newer file has the object inside an older one's ellipsoid.

    The newer covariance does not count: a result from the older file rests on its own alone.
    """
    is_same = math.dist(newer.position_m, older.position_m) <= SAME_EPHEMERIS_M
    return is_same or _is_within(SAME_ORBIT_SIGMAS, newer, older, _covariance_rtn_m2(older))


def sigmas_apart(one: CdmObject, other: CdmObject) -> float:
    """Return the largest difference of two positions on an RTN axis, in their combined sigmas."""
    variances_m2 = np.diag(_covariance_rtn_m2(one) + _covariance_rtn_m2(other)).clip(0)
    sigmas_m = np.sqrt(variances_m2 + SAME_MISS_M**2)  # A file may have no covariance.
    return float(np.max(np.abs(_offset_rtn_m(one, other)) / sigmas_m))


def check_object(
    own: CdmObject, cdm: Cdm, side: int, provenance: Provenance, settings: CheckSettings
) -> list[ObjectFlag]:
    """Run checks 3 to 5 on an own state at the CDM's TCA, and list the flags of those that fail."""
    failed: list[ObjectFlag] = []
    if not agrees_with_cdm(own, cdm, side, provenance, settings):
        failed.append("state_disagrees")
    if own.covariance_rtn_m2 is None:
        failed.append("borrowed_covariance")
    elif not is_believable(own, settings):
        failed.append("implausible_covariance")
    return failed


def agrees_with_cdm(
    own: CdmObject, cdm: Cdm, side: int, provenance: Provenance, settings: CheckSettings
) -> bool:
    """Check 3: return True if the own position fits the public one, or a burn explains the rest."""
    public, cdm_date = cdm.objects[side], latest_date_of(cdm)
    is_newer = provenance.created is not None and provenance.created > cdm_date
    rests_on_tracking = not is_ephemeris(public.ephemeris_name)
    combined_m2 = _covariance_rtn_m2(own) + _covariance_rtn_m2(public)
    if rests_on_tracking or is_newer or provenance.follows_cdm_ephemeris:
        agrees = _is_within(settings.max_state_sigmas, own, public, combined_m2)
    else:  # The CDM rests on an ephemeris that we do not have, which may hold a burn of any size.
        agrees = math.dist(own.position_m, public.position_m) <= SAME_EPHEMERIS_M
    if agrees:
        return True

    # A burn explains a difference only if the CDM cannot have known of it.
    burns = [burn for burn in provenance.burns if burn < cdm.tca]
    recent = [burn for burn in burns if cdm_date - burn < TRACKING_LAG]
    unknown = burns if is_newer else recent if rests_on_tracking else []
    if not unknown:
        return False
    # Two burns can give any lead: the second may undo the first, or replace one in the CDM's plan.
    if recent and (len(recent) > 1 or not rests_on_tracking or provenance.may_omit_burns):
        return True
    lead_m = unexplained_lead_m(own, public, (cdm.tca - min(recent or unknown)).total_seconds())
    return bool(lead_m**2 <= settings.max_state_sigmas**2 * max(combined_m2[1, 1], 0.0))


def is_believable(own: CdmObject, settings: CheckSettings) -> bool:
    """Check 4: return True if no sigma of this object is smaller than any real one could be."""
    covariance = _covariance_rtn_m2(own)
    least_m = settings.min_sigma_m
    floors_m = np.array([least_m, max(least_m, settings.min_along_track_sigma_m), least_m])
    # A zero variance on another frame's axis leaves the RTN variances positive, but no volume.
    is_flat = np.linalg.eigvalsh(covariance)[0] < (_FLAT_SHARE * least_m) ** 2
    return bool((np.diag(covariance) >= floors_m**2).all() and not is_flat)


def method_fits(public: Report, raised: int, follows_curve: bool) -> bool:
    """Check 6: return True if the way in which a result was solved can be trusted with the pass.

    `raised` holds the result's flags. Straight lines cannot refute what only the curve shows.
    """
    if follows_curve:
        return True
    is_slow = (raised | flags.named(*public.flags)) & flags.SLOW_ENCOUNTER
    if is_slow or public.relative_speed_m_s < DRIFTING_M_S:
        return False
    if not rests_on_the_curve(public.reasons):
        return True
    return rests_on_a_flat_margin(public.reasons) and not raised & flags.CURVED_UNCERTAINTY


def withdrawn_verdict(public: Report) -> Verdict:
    """Check 7: return the verdict that holds from a change of the files until their renewal."""
    return public.level, ["public_level", "own_data_changed"]


def unchecked_result_may_lower(least_miss_m: float, public: Report) -> bool:
    """Return True if a result may lower the level although its agent is too old to check it.

    A wrong clock, object or plan moves the state. So such an agent is trusted to make the
    uncertainty smaller, but not to make the miss wider.
    """
    plane = public.encounter_plane
    return least_miss_m <= (plane.miss_m if plane else public.miss_distance_m) + SAME_MISS_M


def limit_verdict(verdict: Verdict, raised: int, follows_curve: bool, public: Report) -> Verdict:
    """Return the final verdict of a result from own data, which has the flags `raised`.

    A result that fails a check is never below the public level. One that has a failed check's
    flag is never `clear` either.
    """
    level, reasons = verdict
    obstacles = flags.failed_checks(flags.names_of(raised))
    if obstacles and level in ("watch", "clear"):
        level, reasons = "watch", list(dict.fromkeys([*reasons, *obstacles]))
    if not method_fits(public, raised, follows_curve):
        obstacles.append("straight_lines_only")
    # If the public ellipsoids were apart already, then to find them apart says nothing about Pc.
    is_pc_concern = public.level == "concern" and not rests_on_a_flat_margin(public.reasons)
    if is_pc_concern and raised & flags.PC_NOT_RULED_OUT:
        obstacles.append(flags.PC_NOT_RULED_OUT.name)
    if obstacles and LEVELS.index(public.level) < LEVELS.index(level):
        return public.level, ["public_level", *obstacles]
    return level, reasons


def winnable_bits(passes_checks: bool, public: Report) -> tuple[bool, bool]:
    """Say which of a sealed result's two bits, "apart" and "proven", may come out true.

    A sealed session cannot name a check that tells of a state or a covariance. So the agent gives
    up the bits that would put the level below the public one, or make it `clear`.
    """
    return passes_checks or public.level in ("watch", "clear"), passes_checks


def _is_within(sigmas: float, one: CdmObject, other: CdmObject, covariance_rtn_m2: Floats) -> bool:
    """Return True if two positions are within this many sigmas of each other on each RTN axis."""
    limits_m2 = sigmas**2 * np.diag(covariance_rtn_m2).clip(0)
    return bool((_offset_rtn_m(one, other) ** 2 <= limits_m2).all())


def _offset_rtn_m(one: CdmObject, other: CdmObject) -> Floats:
    axes = to_rtn(np.array(other.position_m + other.inertial_velocity_m_s))[:3, :3]
    return np.asarray(axes @ np.subtract(one.position_m, other.position_m))


def covariance_fault(body: CdmObject) -> Literal["missing_covariance", "default_covariance"] | None:
    """Return the reason why this object's covariance gives no margin, if there is one."""
    if body.covariance_rtn_m2 is None:
        return "missing_covariance"
    if body.covariance_is_default or max(body.covariance_rtn_m2) >= DEFAULT_VARIANCE_M2:
        return "default_covariance"
    return None


def _covariance_rtn_m2(body: CdmObject) -> Floats:
    """Return the position covariance, or zeros if it is missing or only a placeholder."""
    if (terms := body.covariance_rtn_m2) is None or covariance_fault(body):
        return np.zeros((3, 3))
    rr, tr, tt, nr, nt, nn = terms
    return np.array([[rr, tr, nr], [tr, tt, nt], [nr, nt, nn]])
