"""Whether work gets done, and what was lost. It outlives links: reconnecting proves nothing."""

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

Doing = Literal["reading", "processing", "writing", "committing", "reconnecting"]
Loss = Literal["retention", "deletion"]

SLOW_S = 5  # a write or a commit that takes longer is stuck
KEEP_S = 60  # time to reconnect and try again; if nothing does, the work has moved elsewhere


class _Trouble(NamedTuple):
    why: str
    since: float  # both on the monotonic clock
    until: float


def kind_of_topic(settings: KafkaSettings, name: str) -> str:
    """The name after the prefix, and `session` for all sessions: a label from a fixed set."""
    return name.removeprefix(settings.name("")).partition(".")[0]


class KafkaHealth:
    def __init__(self, registry: CollectorRegistry | None = None) -> None:
        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"safemargin_{name}", meaning, labels, registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"safemargin_{name}", meaning, labels, registry=registry)

        self._troubles: dict[tuple[Doing, Hashable], _Trouble] = {}
        self.topic_ids: dict[str, Hashable] = {}
        self.to_reread: set[str] = set()  # topics whose offsets have begun again
        self._lags: dict[str, dict[str | None, int]] = {}  # by kind of topic, and group
        self.lost_unix_s: dict[str, float] = {}  # the last loss, by kind of topic
        self.faults = counter("kafka_faults", "Faults after which it connected again.")
        self._unfinished = gauge("unfinished_records", "Records not yet dealt with.", "topic")
        self._lost = counter("records_lost", "Records that Kafka dropped unread.", "topic")
        # A loss is found at start, before any scrape, so a rule would miss the counter's rise.
        self._lost_at = gauge("last_loss_time_seconds", "Unix time; 0 for never.", "topic", "cause")
        stuck = gauge("stuck_seconds", "How long this step has been failing.", "doing")
        for doing in get_args(Doing):
            stuck.labels(doing).set_function(partial(self._stuck_s, doing))

    def stuck(self, doing: Doing, where: Hashable, why: str, keep_s: float = KEEP_S) -> None:
        """It counts until `moving` is called for the same place, or for `keep_s` more."""
        now, troubles = time.monotonic(), self._current()
        if all(trouble.why != why for trouble in troubles.values()):
            log.warning("Not ready: %s.", why)
        since = known.since if (known := troubles.get((doing, where))) else now
        troubles[doing, where] = _Trouble(why, since, now + keep_s)

    def moving(self, doing: Doing, where: Hashable) -> None:
        if self._troubles.pop((doing, where), None) and not self._current():
            log.info("Work gets done again.")

    def why_stuck(self) -> str | None:
        return next((trouble.why for trouble in self._current().values()), None)

    def add_topic(self, kind: str) -> None:
        """Start its series at zero."""
        self._lost.labels(kind)
        for cause in get_args(Loss):
            self._lost_at.labels(kind, cause)

    def set_lag(self, kind: str, group: str | None, records: int) -> None:
        self._lags.setdefault(kind, {})[group] = records
        self._unfinished.labels(kind).set(self.lag(kind))

    def lag(self, kind: str) -> int:
        """Of the topic's reader that is furthest behind."""
        return max(self._lags.get(kind, {}).values(), default=0)

    def lose(self, kind: str, cause: Loss, records: int) -> None:
        self._lost.labels(kind).inc(records)
        self._lost_at.labels(kind, cause).set_to_current_time()
        self.lost_unix_s[kind] = time.time()

    def _current(self) -> dict[tuple[Doing, Hashable], _Trouble]:
        now = time.monotonic()
        self._troubles = {at: t for at, t in self._troubles.items() if t.until > now}
        return self._troubles

    def _stuck_s(self, doing: Doing) -> float:
        now = time.monotonic()
        starts = (trouble.since for (step, _), trouble in self._current().items() if step == doing)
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
