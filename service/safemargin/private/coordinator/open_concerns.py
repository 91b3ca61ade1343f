"""Remembers the private concerns of two operators, so that no lone answer announces their end.

Today's tracker keeps such a concern by itself, also over a restart of the service. This is for
readers that take the latest result as it is, such as a subscriber or a tracker of release 0.1.
"""

import threading
from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from safemargin.assessment import Policy, Report, assess_batch, flags
from safemargin.assessment.model import SAME_CONJUNCTION, pair_of
from safemargin.cdm import Cdm

EARLIER_CONCERN = "earlier_concern"
_SWEEP_EVERY = timedelta(hours=1)


class OpenConcerns:
    """Holds the CDM of each pass's private concern, until a sound result of both agents ends it."""

    def __init__(self, policy: Policy) -> None:
        self._policy, self._swept = policy, datetime.now(UTC)
        self._by_pair: dict[str, list[Cdm]] = {}
        self._lock = threading.Lock()  # Sessions make their events in threads, side by side.

    def applied_to(self, report: Report, cdm: Cdm) -> Report:
        """Take note of a private result, and raise it if it is a lone answer below a concern."""
        with self._lock:
            self._forget_past()
            return self._applied_to(report, cdm)

    def _applied_to(self, report: Report, cdm: Cdm) -> Report:
        pair = pair_of(*(body.designator for body in cdm.objects))
        same_pass, others = list[Cdm](), list[Cdm]()
        for known in self._by_pair.get(pair, ()):
            (same_pass if abs(known.tca - cdm.tca) <= SAME_CONJUNCTION else others).append(known)
        if report.level == "concern":
            if "public_level" not in report.reasons:
                self._by_pair[pair] = [*others, cdm]
        elif same_pass and flags.PEER_MISSING.name in report.flags:
            # A concern that was public too ends with the public one, as it does without agents.
            if self._is_public_concern(cdm) or not self._is_public_concern(same_pass[0]):
                return replace(
                    report, level="concern", reasons=[EARLIER_CONCERN, report.reasons[-1]]
                )
        elif same_pass and report.level != "unknown" and not flags.failed_checks(report.flags):
            self._by_pair[pair] = others
        return report

    def _is_public_concern(self, cdm: Cdm) -> bool:
        return assess_batch([cdm.pack()], self._policy).reports[0].level == "concern"

    def _forget_past(self) -> None:
        """Drop the passes that are over, at most once an hour."""
        if (now := datetime.now(UTC)) - self._swept > _SWEEP_EVERY:
            self._swept = now
            self._by_pair = {
                pair: ahead
                for pair, cdms in self._by_pair.items()
                if (ahead := [cdm for cdm in cdms if cdm.tca > now])
            }
