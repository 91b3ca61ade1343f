"""Writes a feed's status to the cursors topic, and deletes it when the feed is retired."""

from datetime import UTC, datetime, timedelta

from safemargin.errors import SetupError
from safemargin.feeds.cursors import StoredCursor, open_cursor
from safemargin.stream.feed_status import FeedStatus
from safemargin.stream.kafka.connection import connect
from safemargin.stream.kafka.settings import KafkaSettings
from safemargin.text import printable

_SHORTEST_HEARTBEAT_S, _LONGEST_HEARTBEAT_S = 10, 60
_MAX_ERROR_CHARS = 400


class StatusWriter:
    """Writes one feed's status, and goes on from the one that an earlier run may have left."""

    def __init__(self, cursor: StoredCursor, interval_s: float, *, is_one_off: bool) -> None:
        self._cursor, self._interval_s, self._is_one_off = cursor, interval_s, is_one_off
        stored = cursor.statuses.get(cursor.feed)
        # A one-off run must not hide that the feed which usually runs here has stopped.
        self._is_muted = is_one_off and stored is not None and not stored.is_one_off
        self._last = stored if stored and stored.is_one_off == is_one_off else None
        self.heartbeat_s = min(max(interval_s, _SHORTEST_HEARTBEAT_S), _LONGEST_HEARTBEAT_S)

    def is_due_after_poll(self, error: str | None) -> bool:
        """Return False if the feed polls faster than its heartbeat, and has nothing new to say."""
        last = self._last
        is_same = last and last.last_success_at and bool(last.last_error) == bool(error)
        return self._is_one_off or not is_same or self._interval_s >= self.heartbeat_s

    async def write(
        self, last_success_at: float, next_poll_at: float, error: str | None, has_given_up: bool
    ) -> None:
        """Write the status. The times are Unix times, and 0 means that no success is known."""
        if self._is_muted:
            return
        now, last = datetime.now(UTC), self._last
        success = datetime.fromtimestamp(last_success_at, UTC) if last_success_at else None
        self._last = FeedStatus(
            name=self._cursor.feed,
            is_one_off=self._is_one_off,
            interval_s=self._interval_s,
            first_seen_at=last.first_seen_at if last else now,
            written_at=now,
            next_write_at=now + timedelta(seconds=self.heartbeat_s),
            last_success_at=success or (last.last_success_at if last else None),
            next_poll_at=max(datetime.fromtimestamp(next_poll_at, UTC), now),
            last_error=error and printable(error)[:_MAX_ERROR_CHARS],
            has_given_up=has_given_up,
        )
        await self._cursor.save_status(self._last)


async def retire(settings: KafkaSettings, name: str) -> None:
    """Delete a feed's status, so that nobody is paged for its silence. Its cursor stays."""
    async with connect(settings) as connection, open_cursor(connection, name) as cursor:
        if name not in cursor.statuses:
            known = ", ".join(sorted(cursor.statuses)) or "none"
            raise SetupError(f"no feed is called {name}; the known feeds are: {known}")
        await cursor.save_status(None)
