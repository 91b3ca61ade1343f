"""Watches what comes before the tracker: the broker, `serve` and the feeds.

This uses a connection of its own. So it goes on while the tracker waits for its database, and an
ACL that refuses it cannot stop the tracking.
"""

import asyncio
import logging
import time
from datetime import UTC, datetime, timedelta

from safemargin.errors import SetupError
from safemargin.stream.feed_status import FeedStatus, update_statuses, why_overdue
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection, connect
from safemargin.stream.kafka.faults import BROKER_FAULTS, REQUEST_TIMEOUT_S, Unreachable
from safemargin.stream.kafka.records import Offsets, Partition
from safemargin.tracking.faults.ledger import FaultKind, Observation, Symptom
from safemargin.tracking.faults.monitor import check_interval_s
from safemargin.tracking.settings import TrackSettings

log = logging.getLogger(__name__)

SERVE_GROUP = "serve"
_RECONNECT_S = 15  # After an outage of the broker, the other parts get this long to return.
_ASK_AGAIN_S = 60  # A broker logs each request that an ACL refuses, so those are rare.


class Standstills:
    """Measures how long a consumer group has left waiting records untouched."""

    def __init__(self) -> None:
        self._first_seen: dict[tuple[Partition, int], float] = {}
        self.since_s: float | None = None
        self.is_certain = False  # One look at waiting records cannot tell whether they move.
        self._has_looked = False

    def note(self, waiting_from: Offsets, now_s: float) -> None:
        """Take the offset of the first waiting record of each partition that has any.

        A busy group always has some records waiting, so only those that were seen before count.
        """
        earlier = self._first_seen
        self._first_seen = {at: earlier.get(at, now_s) for at in waiting_from.items()}
        self.since_s = min((earlier[at] for at in self._first_seen if at in earlier), default=None)
        self.is_certain, self._has_looked = self._has_looked or not waiting_from, True


class UpstreamWatch:
    """Polls Kafka, and keeps what it last saw for `observe`."""

    def __init__(self, settings: TrackSettings) -> None:
        self._settings, self._after_s = settings, settings.fault_after_s
        self._answered_s = time.monotonic()  # The start counts as an answer.
        self._outage: str | None = None
        # No other part is blamed for the time before this. After a reboot, every feed looks late.
        self._blame_from_s = self._answered_s
        self._unknown: set[FaultKind] = {"broker", "serve", "feed"}
        self._standstills = Standstills()
        self._feeds: dict[str, FeedStatus] = {}
        self._cursors_id: object = None
        self._cursors_read: Offsets = {}
        self._refused: dict[FaultKind, tuple[str, float]] = {}

    @property
    def is_broker_down(self) -> bool:
        return self._outage is not None

    @property
    def explains_silence(self) -> bool | None:
        """True if the feeds and `serve` are watched, so a silence is no fault. None until known."""
        if self._refused:
            return False
        has_feed = any(not status.is_one_off for status in self._feeds.values())
        return has_feed or (None if "feed" in self._unknown else False)

    def warnings(self) -> list[str]:
        """Return a sentence for each thing that the ACLs hide."""
        return [why for why, _ in self._refused.values()]

    def observe(self) -> Observation:
        """Report the broker if it is down, or else a `serve` that stands still and late feeds."""
        now_s = time.monotonic()
        if self._outage:
            text = f"The Kafka broker cannot be reached, so no CDM is tracked: {self._outage}."
            is_due = now_s - self._answered_s >= self._after_s
            recovery = "The Kafka broker answers again."
            return Observation(
                [Symptom("broker", "", is_due, text, recovery, "broker")], {"serve", "feed"}
            )
        return Observation(self._waiting_cdms(now_s) + self._late_feeds(now_s), set(self._unknown))

    async def run(self) -> None:
        """Poll for ever, connecting again whenever no broker answers."""
        while True:
            try:
                async with connect(self._settings) as connection:
                    await self._poll(connection)
            except (SetupError, *BROKER_FAULTS) as error:
                self._note_outage(error)
            await asyncio.sleep(check_interval_s(self._after_s))

    async def _poll(self, connection: Connection) -> None:
        while True:
            await connection.admin.describe([])
            if self._outage:
                self._blame_from_s = time.monotonic() + _RECONNECT_S
            self._answered_s, self._outage = time.monotonic(), None
            self._unknown.discard("broker")
            await self._look(connection, "serve")
            await self._look(connection, "feed")
            await asyncio.sleep(check_interval_s(self._after_s))

    def _note_outage(self, error: Exception) -> None:
        is_explained = isinstance(error, SetupError | Unreachable)
        self._outage = str(error) if is_explained else "no broker answers"
        self._unknown |= {"serve", "feed"}
        self._standstills = Standstills()

    async def _look(self, connection: Connection, kind: FaultKind) -> None:
        """Look at `serve` or at the feeds, and note if an ACL or a passing fault prevents it."""
        if kind in self._refused and time.monotonic() < self._refused[kind][1]:
            return
        try:
            async with asyncio.timeout(REQUEST_TIMEOUT_S):
                look = self._look_at_serve if kind == "serve" else self._look_at_feeds
                is_known = await look(connection)
        except SetupError:
            why = self._why_hidden(kind)
            if kind not in self._refused:
                log.warning("%s", why)
            self._refused[kind], is_known = (why, time.monotonic() + _ASK_AGAIN_S), True
        except BROKER_FAULTS:
            is_known = False
        else:
            self._refused.pop(kind, None)
        (self._unknown.discard if is_known else self._unknown.add)(kind)

    async def _look_at_serve(self, connection: Connection) -> bool:
        """Note which CDMs wait. Return False if it takes another look to tell if they move."""
        name = self._settings.name
        waiting_from = await connection.admin.first_unread(name(SERVE_GROUP), name(topics.CDM))
        self._standstills.note(waiting_from, time.monotonic())
        return self._standstills.is_certain

    async def _look_at_feeds(self, connection: Connection) -> bool:
        """Read whatever the cursors topic has gained since the last look."""
        name = self._settings.name(topics.CURSORS)
        topic = await connection.admin.describe_one(name)
        if topic is None or topic.id != self._cursors_id:
            self._feeds, self._cursors_read, self._cursors_id = {}, {}, topic and topic.id
        if topic is None:
            return True
        leaders = {Partition(name, number): leader for number, leader in topic.leaders.items()}
        ends = await connection.admin.end_offsets(leaders)
        if ends != self._cursors_read:
            async with connection.topic_reader(
                topics.CURSORS, offsets=self._cursors_read
            ) as reader:
                async for records in reader.to_end():
                    update_statuses(self._feeds, records)
                    self._cursors_read = dict(reader.positions)
                self._cursors_read = dict(reader.positions)
        return len(ends) == len(leaders)

    def _waiting_cdms(self, now_s: float) -> list[Symptom]:
        if (since_s := self._standstills.since_s) is None or "serve" in self._refused:
            return []
        is_due = now_s - max(since_s, self._blame_from_s) >= self._after_s
        text = "CDMs wait in Kafka, and serve does not take them. A concern may be among them."
        is_due &= "serve" not in self._unknown
        return [Symptom("serve", "", is_due, text, "serve takes CDMs again.", "serve")]

    def _late_feeds(self, now_s: float) -> list[Symptom]:
        if "feed" in self._refused or "feed" in self._unknown:
            return []
        # A status that was written just after our last look must not count as missing.
        grace = timedelta(seconds=self._after_s + 2 * check_interval_s(self._after_s))
        is_due = now_s >= self._blame_from_s + self._after_s
        return [
            Symptom(
                "feed",
                name,
                is_due,
                why,
                f"The feed {name} polls well again, or has been retired.",
                f"feed-{name.partition('/')[0]}",
            )
            for name, status in self._feeds.items()
            if (why := why_overdue(status, datetime.now(UTC), grace))
        ]

    def _why_hidden(self, kind: FaultKind) -> str:
        name = self._settings.name
        if kind == "feed":
            need = f"Read on the topic {name(topics.CURSORS)}"
            return f"The tracker cannot see whether a feed has stopped (it needs {need})."
        need = f"Describe on the topic {name(topics.CDM)} and on the group {name(SERVE_GROUP)}"
        return f"The tracker cannot see whether CDMs wait for serve (it needs {need})."
