"""Builds the copies of a private result for readers who may not see its numbers.

Each copy starts from the public assessment, and takes only named fields from the private one. So
a field that is added to results later cannot leak through here.
"""

import time

from msgspec.structs import replace

from safemargin.assessment import Report, flags
from safemargin.assessment.model import LEVELS
from safemargin.assessment.report import MarginsReport

LEVEL_ONLY = "level_only"
MOVED = "results_moved"

# These failures tell of processes and registries, and not of anyone's data. A tracker needs the
# first two, since it keeps its last result through an outage.
_HARMLESS_FAILURES = (
    "agent_timeout",
    "session_failed",
    "agent_declined",
    "not_registered",
    "sealed_required",
    "sealed_unsupported",
)


def level_only(private: Report, public: Report) -> Report:
    """Return a result with the private level, and with no private number, flag or reason."""
    failures = [reason for reason in private.reasons if reason in _HARMLESS_FAILURES]
    return replace(
        _without_numbers(public),
        level=private.level,
        reasons=failures if failures and private.level == "unknown" else [LEVEL_ONLY, *failures],
        flags=_flags_for_trackers(private),
        session_note=private.session_note if failures else None,
    )


def _flags_for_trackers(private: Report) -> tuple[str, ...]:
    """Return the flags with which trackers weigh a bare level as they would the whole result.

    They take a level without margins only from a sealed result. One that may not lower a level
    must not end an earlier concern, and must say so in a way that release 0.2 knows too.
    """
    if private.level in ("concern", "unknown") or not flags.failed_checks(private.flags):
        return (flags.SEALED.name,)
    return () if private.level == "clear" else flags.names_of(flags.SEALED | flags.PUBLIC_STATE)


def moved_notice(public: Report) -> Report:
    """Return the last result for a topic that gets no more, which restores the public level."""
    return replace(_without_numbers(public), level="unknown", reasons=[MOVED])


def readable_by_release_0_1(copy: Report, public: Report) -> Report:
    """Give a level-only copy that raises the public level a bound which says nothing.

    A tracker of release 0.1 ignores a result that has no margin, or that equals an earlier one.
    Every margin lies between zero and the Unix time in metres, and that gap is new each time.
    """
    if copy.level == "unknown" or LEVELS.index(copy.level) >= LEVELS.index(public.level):
        return copy
    first, *others = copy.margins
    return replace(copy, margins=[replace(first, tca_m=0.0, gap_m=time.time()), *others])


def _without_numbers(public: Report) -> Report:
    """Return a private result that holds only what the CDM itself says."""
    return Report(
        message_id=public.message_id,
        originator=public.originator,
        created=public.created,
        tca=public.tca,
        objects=public.objects,
        mode="private",
        miss_distance_m=public.miss_distance_m,
        relative_speed_m_s=public.relative_speed_m_s,
        hard_body_radius_m=public.hard_body_radius_m,
        hard_body_radius_source=public.hard_body_radius_source,
        margins=[MarginsReport(each.sigma, None, None, None) for each in public.margins],
        critical_sigma=None,
        pc=None,
        pc_stated=public.pc_stated,
        level=public.level,
        reasons=[],
        flags=(),
        decision_sigma=public.decision_sigma,
        encounter_plane=None,
        curved=None,
        pc_max=None,
        pc_correlated=None,
    )
