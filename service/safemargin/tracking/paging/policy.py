"""Decides which changes of a conjunction are worth a post, and when."""

from datetime import datetime, timedelta

from safemargin.tracking.conjunction import Change, ChangeKind, LastNotified, Status
from safemargin.tracking.evidence.findings import CdmVerdict
from safemargin.tracking.evidence.precedence import Decision
from safemargin.tracking.evidence.update import short_hash, urgency
from safemargin.tracking.paging.receivers import receivers_in
from safemargin.tracking.settings import TrackSettings

OVER_S = 3600  # This long after its TCA, a pass is no longer worth a post.
PC_GROWTH = 10
_LEAST_PC = 1e-12  # Growth below this means nothing.


class PagingPolicy:
    """Compares a conjunction with what the receivers were last told about it."""

    def __init__(self, settings: TrackSettings) -> None:
        self.receivers = receivers_in(settings)
        self._concerns_only = settings.webhook_concerns_only
        self._hold = timedelta(seconds=settings.private_hold_s)
        self._near_s = 3600 * settings.unknown_near_hours
        # When this text changes, the stored times of review are worked out again.
        self.timing = f"{self._concerns_only} {self._near_s}"

    def review(
        self, status: Status, decision: Decision, told: LastNotified, now: datetime
    ) -> tuple[LastNotified, Change | None]:
        """Return what the receivers will know after this review, and the post that tells them."""
        level, deciding = status.level, decision.deciding
        standing = concerns_by_source(decision)
        posted = {source: pc for source, pc in (told.concerns or {}).items() if source in standing}
        is_now_real = level == "concern" and told.is_what_if and not deciding.is_what_if
        known = LastNotified() if is_now_real else told  # Nobody acts on a what-if.
        fresh = _new_or_grown(standing, told)
        kind = self._kind_of_news(status, known, fresh, now)
        if kind is None or (not self.receivers and level != "concern"):
            unchanged = {"level": level, "held_until": None, "concerns": posted}
            return told.model_copy(update=unchanged), None
        if not self.receivers:  # The concern stays untold until a receiver is configured.
            return (told if told.level == level else LastNotified()), None

        subjects = list(fresh.values()) if kind in ("new_concern", "pc_grew") else [deciding]
        if told.level and urgency(level) < urgency(told.level):
            subjects = decision.standing
        if held_until := self._held_until(subjects, told, now):
            return told.model_copy(update={"held_until": held_until}), None

        change = Change(
            id=short_hash(status.id, status.updates, deciding.result.id, kind),
            previous_level=known.level,
            status=status,
            kind=kind,
        )
        shown = {s: c.pc for s, c in standing.items() if s in fresh or c is deciding or is_now_real}
        return LastNotified(
            level=level,
            pc=deciding.pc,
            unknown_near_tca=told.unknown_near_tca or self._is_near_unknown(status, now),
            is_what_if=deciding.is_what_if,
            concerns=posted | shown,
        ), change

    def next_review_s(
        self, status: Status, decision: Decision, told: LastNotified, now: datetime
    ) -> float | None:
        """Return the Unix time at which the clock alone may make a post due, if it ever will.

        This does not depend on the receivers, so a tracker that has some makes up for one without.
        """
        if _is_over(status, now):
            return None
        if told.held_until:
            return told.held_until.timestamp()
        if status.level != told.level or _new_or_grown(concerns_by_source(decision), told):
            return now.timestamp()
        return status.tca.timestamp() - self._near_s if self._may_warn(status, told) else None

    def _kind_of_news(
        self, status: Status, told: LastNotified, fresh: dict[str, CdmVerdict], now: datetime
    ) -> ChangeKind | None:
        """Name the post that is due. `fresh` has the concerns that are new or have grown."""
        level = status.level
        if _is_over(status, now):
            return None
        is_wanted = "concern" in (level, told.level) or (told.level and not self._concerns_only)
        if level != told.level and is_wanted:
            return "level"
        if fresh:
            return "new_concern" if fresh.keys() - (told.concerns or {}).keys() else "pc_grew"
        if self._may_warn(status, told) and self._is_near_unknown(status, now):
            return "unknown_near_tca"
        return None

    def _may_warn(self, status: Status, told: LastNotified) -> bool:
        return status.level == "unknown" and not (told.unknown_near_tca or self._concerns_only)

    def _is_near_unknown(self, status: Status, now: datetime) -> bool:
        is_near = now.timestamp() >= status.tca.timestamp() - self._near_s
        return status.level == "unknown" and is_near

    def _held_until(
        self, subjects: list[CdmVerdict], told: LastNotified, now: datetime
    ) -> datetime | None:
        """Return how long a post waits for a private result that may undo it.

        CDMs that arrive in the meantime do not prolong the wait.
        """
        deadlines = [f.result.received + self._hold for f in subjects if f.awaits_private]
        until = min(max(deadlines, default=now), told.held_until or now + self._hold)
        return until if until > now else None


def concerns_by_source(decision: Decision) -> dict[str, CdmVerdict]:
    """Return each source's standing concern with the largest Pc, under the source's stored name."""
    concerns = sorted(
        decision.concerns, key=lambda concern: (concern.pc, concern is decision.deciding)
    )
    return {"|".join(map(str, concern.source)): concern for concern in concerns}


def _new_or_grown(concerns: dict[str, CdmVerdict], told: LastNotified) -> dict[str, CdmVerdict]:
    """Return the concerns that were never posted, or whose Pc has grown tenfold since."""
    posted = told.concerns or {}
    return {
        source: concern
        for source, concern in concerns.items()
        if source not in posted
        or concern.pc >= PC_GROWTH * max(posted[source], _LEAST_PC) * (1 - 1e-9)
    }


def _is_over(status: Status, now: datetime) -> bool:
    return (now - status.tca).total_seconds() > OVER_S
