"""Keeps a feed within its provider's limits, by storing its schedule and waiting as it says."""

import asyncio
import logging
import time

from safemargin.errors import SetupError
from safemargin.feeds.cursors import StoredCursor
from safemargin.feeds.schedule import MAX_EARLY_POLLS, PollingRules, PollSchedule
from safemargin.stream.health import Health

log = logging.getLogger(__name__)

TICK_S = 10  # the longest sleep between two looks at the clock
_RECORD_NAME = "pace"


class Scheduler:
    """Holds a feed's `PollSchedule`, and stores each change in the feed's cursor.

    A folder has no limits and no account to protect, so its schedule stays in memory.
    """

    def __init__(self, rules: PollingRules, health: Health) -> None:
        self.rules, self.schedule, self._health = rules, PollSchedule(), health

    async def load(self, cursor: StoredCursor) -> None:
        """Take the schedule from the cursor, and store it there from now on."""
        self._cursor = cursor
        stored = cursor.get(_RECORD_NAME, PollSchedule) if self.rules.limits else self.schedule
        await self.save(stored.as_of(time.time()))

    async def save(self, schedule: PollSchedule) -> None:
        if self.rules.limits:
            await self._cursor.save({_RECORD_NAME: schedule})
        self.schedule = schedule

    async def throttle(self) -> None:
        """Wait until one more request is within the provider's limits, and count that request."""
        if (wait_s := self.schedule.next_request_at(self.rules) - time.time()) > 5:
            log.info("Waiting %.0f s, to keep within the provider's limits.", wait_s)
        await self.sleep(wait_s)
        await self.save(self.schedule.requesting(self.rules, time.time()))

    async def allow_early_poll(self, provider: str) -> None:
        """Let --once poll a strict provider before it is due, unless that has become a loop."""
        now, rules = time.time(), self.rules
        if not rules.is_strict or now >= (due_at := self.schedule.next_poll_at(rules)):
            return
        allowed = f"{provider} allows a poll every {rules.interval_s / 3600:g} hours"
        if len(self.schedule.early_polls(rules, now)) >= MAX_EARLY_POLLS:
            raise SetupError(
                f"{allowed}, and --once has already made {MAX_EARLY_POLLS} more in that time; "
                "run the feed without --once, and it keeps to the rules"
            )
        log.warning("This poll is early: %s, and the next was due at %s.", allowed, utc(due_at))
        await self.save(self.schedule.polling_early(rules, now))

    async def sleep(self, seconds: float) -> None:
        """Sleep in short steps, so that /healthz does not take a long wait for a stalled loop."""
        end = time.monotonic() + seconds
        while True:
            self._health.beat("feed")
            if (left_s := end - time.monotonic()) <= 0:
                return
            await asyncio.sleep(min(left_s, TICK_S))


def utc(unix_s: float) -> str:
    """Format a Unix time for a log line."""
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(unix_s))
