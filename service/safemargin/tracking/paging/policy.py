"""Decides which changes of a conjunction are worth a post, and when."""

from datetime import datetime, timedelta

from safemargin.tracking.conjunction import WEBHOOK, Change, ChangeKind, LastNotified, Status
from safemargin.tracking.evidence.findings import CdmVerdict
from safemargin.tracking.evidence.precedence import Decision
from safemargin.tracking.evidence.update import short_hash, urgency
from safemargin.tracking.handling.risk import concerns_by_source, has_grown_tenfold
from safemargin.tracking.priority import PriorityRule, priority_rank
from safemargin.tracking.receivers.configured import receivers_in
from safemargin.tracking.settings import TrackSettings

OVER_S = 3600  # This long after its TCA, a pass is no longer worth a post.


class PagingPolicy:
    """Compares a conjunction with what the receivers were last told about it."""

    def __init__(self, settings: TrackSettings) -> None:
        self.settings, self.receivers = settings, receivers_in(settings)
        lead = timedelta(hours=settings.decision_lead_hours)
        self.priorities = PriorityRule(lead, settings.pc_concern)
        self._concerns_only = settings.webhook_concerns_only
        self._hold = timedelta(seconds=settings.private_hold_s)
        self._near_s = 3600 * settings.unknown_near_hours
        self._remind_s = 60 * settings.remind_minutes if settings.users_file else 0
        self._has_webhook = any(receiver.name == WEBHOOK for receiver in self.receivers)
        # When this text changes, every pass that is ahead is reviewed again.
        self.timing = repr(
            (self._has_webhook, self._concerns_only, self._near_s, self._remind_s, self.priorities)
        )

    def review(
        self,
        status: Status,
        decision: Decision,
        told: LastNotified,
        now: datetime,
        *,
        reopened_as: ChangeKind | None = None,
    ) -> tuple[LastNotified, Change | None]:
        """Return what the receivers will know after this review, and the post that tells them.

        `reopened_as` is the kind of post that a reopening earns, if there is no greater news.
        """
        level, deciding = status.level, decision.deciding
        standing = concerns_by_source(decision)
        posted = {source: pc for source, pc in (told.concerns or {}).items() if source in standing}
        is_now_real = level == "concern" and told.is_what_if and not deciding.is_what_if
        known = LastNotified() if is_now_real else told  # Nobody acts on a what-if.
        fresh = _new_or_grown(standing, told)
        kind = self._kind_of_news(status, known, fresh, now, reopened_as)
        if kind and (held_until := self._held_until(kind, decision, fresh, told, now)):
            return told.model_copy(update={"held_until": held_until}), None
        if kind is None or (not self.receivers and level != "concern"):
            if status.handling.state == "closed":  # Whoever closed it knows of these concerns.
                posted |= {source: concern.pc for source, concern in fresh.items()}
            quiet = {"level": level, "priority": status.priority, "concerns": posted}
            return told.model_copy(update=quiet | {"held_until": None}), None
        if not self.receivers:  # The concern stays untold until a receiver is configured.
            untold = told if told.level == level else LastNotified(posts=told.posts)
            return untold.model_copy(update={"held_until": None}), None

        change = Change(
            id=short_hash(status.id, status.updates, deciding.result.id, kind, told.posts),
            previous_level=known.level,
            previous_priority=known.priority,
            status=status,
            kind=kind,
            url=self.settings.page_url(status.id),
        )
        shown = {s: c.pc for s, c in standing.items() if s in fresh or c is deciding or is_now_real}
        return LastNotified(
            level=level,
            priority=status.priority,
            pc=deciding.pc,
            unknown_near_tca=told.unknown_near_tca or self._is_near_unknown(status, now),
            is_what_if=deciding.is_what_if,
            concerns=shown | posted if kind == "reminder" else posted | shown,
            posts=told.posts + 1,
            quiet_since=now,
            is_webhook_behind=not self._has_webhook,
        ), change

    def owes_webhook(self, told: LastNotified) -> bool:
        """Return True if the webhook was added after the other receivers heard of a conjunction."""
        return told.is_webhook_behind and self._has_webhook and not told.held_until

    def first_webhook_post(self, status: Status, now: datetime) -> Change | None:
        """Return the post that tells a new webhook of a conjunction, if that is an open concern."""
        if status.level != "concern" or status.handling.state == "closed" or _is_over(status, now):
            return None
        return Change(
            id=short_hash(status.id, status.updates, WEBHOOK),
            previous_level=None,
            status=status,
            url=self.settings.page_url(status.id),
        )

    def next_review_s(
        self, status: Status, told: LastNotified, burn_overdue_at: datetime | None, now: datetime
    ) -> float | None:
        """Return the Unix time at which the clock alone may change a status, if it ever will."""
        times = [
            told.held_until or (burn_overdue_at if now <= status.tca else None),
            status.priority and self.priorities.next_change(status.tca, now),
        ]
        return min((time.timestamp() for time in times if time), default=None)

    def next_post_s(
        self, status: Status, decision: Decision, told: LastNotified, now: datetime
    ) -> float | None:
        """Return the Unix time at which a post is due although the status stays as it is.

        This does not depend on the receivers, so a tracker that has some makes up for one without.
        """
        if _is_over(status, now) or told.held_until or status.handling.state == "closed":
            return None
        is_untold = (status.level, status.priority) != (told.level, told.priority)
        if is_untold or _new_or_grown(concerns_by_source(decision), told):
            return now.timestamp()
        if self._may_warn(status, told):
            return status.tca.timestamp() - self._near_s
        return self._reminder_s(status, told)

    def _kind_of_news(
        self,
        status: Status,
        told: LastNotified,
        fresh: dict[str, CdmVerdict],
        now: datetime,
        reopened_as: ChangeKind | None,
    ) -> ChangeKind | None:
        """Name the one post that is due. `fresh` has the concerns that are new or have grown."""
        level = status.level
        if _is_over(status, now) or status.handling.state == "closed":
            return None
        is_wanted = "concern" in (level, told.level) or (told.level and not self._concerns_only)
        if level != told.level and is_wanted:
            return "level"
        if fresh:
            return "new_concern" if fresh.keys() - (told.concerns or {}).keys() else "pc_grew"
        if self._may_warn(status, told) and self._is_near_unknown(status, now):
            return "unknown_near_tca"
        if level != "concern" and self._concerns_only:
            return None
        # A pass that starts at `monitor` is posted only if it is a concern, as above.
        if priority_rank(status.priority) > priority_rank(told.priority or "monitor"):
            return "priority"
        if reopened_as:
            return reopened_as
        reminder_s = self._reminder_s(status, told)
        return "reminder" if reminder_s is not None and now.timestamp() >= reminder_s else None

    def _reminder_s(self, status: Status, told: LastNotified) -> float | None:
        """Return the Unix time at which an `act` that nobody has taken up is posted again."""
        if not (self._remind_s and status.priority == "act" and status.handling.state == "open"):
            return None
        since = max(filter(None, (told.quiet_since, status.handling.at)), default=status.updated)
        return since.timestamp() + self._remind_s

    def _may_warn(self, status: Status, told: LastNotified) -> bool:
        """Return True if this is an `unknown` that is still owed its post for a near TCA."""
        return status.level == "unknown" and not (told.unknown_near_tca or self._concerns_only)

    def _is_near_unknown(self, status: Status, now: datetime) -> bool:
        is_near = now.timestamp() >= status.tca.timestamp() - self._near_s
        return status.level == "unknown" and is_near

    def _held_until(
        self,
        kind: ChangeKind,
        decision: Decision,
        fresh: dict[str, CdmVerdict],
        told: LastNotified,
        now: datetime,
    ) -> datetime | None:
        """Return how long a post waits for a private result that may undo it.

        CDMs that arrive in the meantime do not prolong the wait.
        """
        subjects = decision.standing
        if kind in ("new_concern", "pc_grew"):
            subjects = list(fresh.values())
        elif kind == "level" and urgency(decision.deciding.level) >= urgency(told.level or "clear"):
            subjects = [decision.deciding]
        deadlines = [f.result.received + self._hold for f in subjects if f.awaits_private]
        until = min(max(deadlines, default=now), told.held_until or now + self._hold)
        return until if until > now else None


def _new_or_grown(concerns: dict[str, CdmVerdict], told: LastNotified) -> dict[str, CdmVerdict]:
    """Return the concerns that were never posted, or whose Pc has grown tenfold since."""
    posted = told.concerns or {}
    return {
        source: concern
        for source, concern in concerns.items()
        if source not in posted or has_grown_tenfold(concern.pc, posted[source])
    }


def _is_over(status: Status, now: datetime) -> bool:
    return (now - status.tca).total_seconds() > OVER_S
