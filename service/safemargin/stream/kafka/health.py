"""Records whether reads, writes and commits succeed, how far behind they are, and what was lost.

This state outlives a connection, because reconnecting does not prove that work gets done.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Literal, NamedTuple, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge

from safemargin.stream.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)

Step = Literal["reading", "processing", "writing", "committing", "reconnecting"]
Loss = Literal["retention", "deletion"]

SLOW_S = 5  # A write or a commit that takes longer counts as stuck.
KEEP_S = 60  # A failed step that is not tried again in this time has moved to another process.


class _Blockage(NamedTuple):
    why: str
    since: float  # Both times are on the monotonic clock.
    until: float


def kind_of_topic(settings: KafkaSettings, name: str) -> str:
    """Return a topic's metric label: its name after the prefix, or `session` for any session."""
    return name.removeprefix(settings.name("")).partition(".")[0]


class KafkaHealth:
    """Collects what the Kafka clients report, for /readyz and the metrics."""

    def __init__(self, registry: CollectorRegistry | None = None) -> None:
        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"safemargin_{name}", meaning, labels, registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"safemargin_{name}", meaning, labels, registry=registry)

        self._blockages: dict[tuple[Step, Hashable], _Blockage] = {}
        self.topic_ids: dict[str, Hashable] = {}
        self.to_reread: set[str] = set()  # These topics were deleted and created again.
        self._lags: dict[str, dict[str | None, int]] = {}  # The keys are topic label and group.
        self.lost_unix_s: dict[str, float] = {}  # It holds each topic label's last loss.
        self.faults = counter("kafka_faults", "Faults after which it connected again.")
        self._unfinished = gauge("unfinished_records", "Records not yet dealt with.", "topic")
        self._lost = counter("records_lost", "Records that Kafka dropped unread.", "topic")
        # A loss is found at start, before any scrape, so a rule would miss the counter's rise.
        self._lost_at = gauge("last_loss_time_seconds", "Unix time; 0 for never.", "topic", "cause")
        stuck = gauge("stuck_seconds", "How long this step has been failing.", "doing")
        for doing in get_args(Step):
            stuck.labels(doing).set_function(partial(self._stuck_s, doing))

    def mark_stuck(self, doing: Step, where: Hashable, why: str, keep_s: float = KEEP_S) -> None:
        """Record that a step fails at a place, until `mark_working` is called or `keep_s` pass."""
        now, blockages = time.monotonic(), self._current()
        if all(blockage.why != why for blockage in blockages.values()):
            log.warning("Not ready: %s.", why)
        since = known.since if (known := blockages.get((doing, where))) else now
        blockages[doing, where] = _Blockage(why, since, now + keep_s)

    def mark_working(self, doing: Step, where: Hashable) -> None:
        if self._blockages.pop((doing, where), None) and not self._current():
            log.info("Work gets done again.")

    def why_stuck(self) -> str | None:
        """Return the cause of the oldest current blockage, or None if there is none."""
        return next((blockage.why for blockage in self._current().values()), None)

    def add_topic(self, kind: str) -> None:
        """Create a topic's loss metrics at zero, so that a scrape sees them before any loss."""
        self._lost.labels(kind)
        for cause in get_args(Loss):
            self._lost_at.labels(kind, cause)

    def set_lag(self, kind: str, group: str | None, records: int) -> None:
        self._lags.setdefault(kind, {})[group] = records
        self._unfinished.labels(kind).set(self.lag(kind))

    def lag(self, kind: str) -> int:
        """Return the lag, in records, of the topic's reader that is furthest behind."""
        return max(self._lags.get(kind, {}).values(), default=0)

    def lose(self, kind: str, cause: Loss, records: int) -> None:
        """Count records that Kafka dropped before they were read."""
        self._lost.labels(kind).inc(records)
        self._lost_at.labels(kind, cause).set_to_current_time()
        self.lost_unix_s[kind] = time.time()

    def _current(self) -> dict[tuple[Step, Hashable], _Blockage]:
        now = time.monotonic()
        self._blockages = {at: t for at, t in self._blockages.items() if t.until > now}
        return self._blockages

    def _stuck_s(self, doing: Step) -> float:
        now = time.monotonic()
        starts = (
            blockage.since for (step, _), blockage in self._current().items() if step == doing
        )
        return now - min(starts, default=now)


@contextmanager
def each_second(look: Callable[[int], object]) -> Iterator[None]:
    """While the block waits, call `look` with the seconds that have passed."""
    loop = asyncio.get_running_loop()
    timer: asyncio.TimerHandle

    def tick(seconds: int) -> None:
        nonlocal timer
        timer = loop.call_later(1, tick, seconds + 1)
        look(seconds)

    timer = loop.call_later(1, tick, 1)
    try:
        yield
    finally:
        timer.cancel()
