"""Follows the database, and holds an Alertmanager alert for each open conjunction."""

import asyncio
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from sqlalchemy import Connection, select

from safemargin.text import printable
from safemargin.tracking.conjunction import Bookkeeping, Status
from safemargin.tracking.database.database import Database, DatabaseFault
from safemargin.tracking.database.tables import conjunctions
from safemargin.tracking.handling.burns import minute_of
from safemargin.tracking.paging.policy import OVER_S
from safemargin.tracking.receivers.alertmanager import Alert, Labels, labels
from safemargin.tracking.receivers.incidents import is_held
from safemargin.tracking.receivers.receiver import SEVERITY_OF
from safemargin.tracking.receivers.wording import inert_prose, plain, title_of
from safemargin.tracking.settings import TrackSettings

_c = conjunctions.c
_LEAST_PAUSE_S = 0.5
_IDS_AT_ONCE = 1000


class _Known(NamedTuple):
    revision: int
    alert: Alert | None
    is_held: bool


class ConjunctionAlerts:
    """Keeps the last alerts that it has read, so they can be sent while the database is down."""

    def __init__(self, database: Database, settings: TrackSettings) -> None:
        self._database, self._settings = database, settings
        self._known: dict[str, _Known] = {}
        self.scope: Labels | None = None  # All our alerts have these. It is None until a reading.

    @property
    def alerts(self) -> list[Alert]:
        return [known.alert for known in self._known.values() if known.alert]

    def is_undecided(self, alert: Alert) -> bool:
        """Return True if an alert's conjunction awaits a private result, and so must not change."""
        known = self._known.get(dict(alert.labels).get("conjunction", ""))
        return bool(known and known.is_held)

    async def run(self, is_current: asyncio.Event) -> None:
        """Read for ever, but only while the database has caught up, or alerts would resolve."""
        while await is_current.wait():
            started_s = time.monotonic()
            with suppress(DatabaseFault):
                await self.refresh()
            await asyncio.sleep(min(max(10 * (time.monotonic() - started_s), _LEAST_PAUSE_S), 10))

    async def refresh(self) -> None:
        scope = labels(
            alertname="SafemarginConjunction",
            topic_prefix=self._settings.topic_prefix,
            kafka_cluster=self._database.cluster_id,
        )
        self._known = await self._database.read(self._read, scope, datetime.now(UTC))
        self.scope = scope

    def _read(self, connection: Connection, scope: Labels, now: datetime) -> dict[str, _Known]:
        """List the conjunctions that may have an alert, and parse only those that have changed."""
        # One that has lost its priority may be held, in which case it has a time of review.
        may_alert = (_c.priority > 0) | _c.review_s.is_not(None)
        listed = select(_c.id, _c.revision).where(may_alert, _c.tca_s >= now.timestamp() - OVER_S)
        found, changed = {}, []
        for conjunction_id, revision in connection.execute(listed):
            known = self._known.get(conjunction_id)
            if known and known.revision == revision:
                found[conjunction_id] = known
            else:
                changed.append(conjunction_id)
        for start in range(0, len(changed), _IDS_AT_ONCE):
            query = select(_c.id, _c.revision, _c.status, _c.bookkeeping)
            for row in connection.execute(query.where(_c.id.in_(changed[start:][:_IDS_AT_ONCE]))):
                bookkeeping = Bookkeeping.model_validate_json(row.bookkeeping)
                if is_held(bookkeeping):
                    earlier = self._known.get(row.id)
                    found[row.id] = _Known(row.revision, earlier.alert if earlier else None, True)
                else:
                    status = Status.model_validate_json(row.status)
                    alert = self._alert_for(status, bookkeeping, scope)
                    found[row.id] = _Known(row.revision, alert, False)
        return found

    def _alert_for(self, status: Status, bookkeeping: Bookkeeping, scope: Labels) -> Alert | None:
        """Build an alert whose labels change with the priority, a reopening or a what-if's end."""
        if status.priority is None or status.handling.state == "closed":
            return None
        first, second = sorted(printable(body.designator) for body in status.objects)
        reopenings = sum(action.by is None for action in bookkeeping.actions)
        is_what_if = status.level == "concern" and bookkeeping.told and bookkeeping.told.is_what_if
        own = labels(
            severity=SEVERITY_OF[status.priority],
            priority=status.priority,
            conjunction=status.id,
            object_a=first,
            object_b=second,
            reopened=str(reopenings or ""),
            what_if="true" if is_what_if else "",
        )
        times = f"TCA {status.tca:%Y-%m-%d %H:%M:%S} UTC."
        if status.decide_by:
            times = f"Decide by {minute_of(status.decide_by)}. {times}"
        reasons = " ".join(filter(None, (status.why, status.note)))
        annotations = {
            "summary": plain(title_of(status, status.priority.upper())),
            "description": f"{times} {plain(inert_prose(reasons))}",
            "level": status.level,
            "handling": status.handling.state,
        }
        ends = status.tca + timedelta(seconds=OVER_S)
        return Alert(scope | own, annotations, ends, self._settings.page_url(status.id))
