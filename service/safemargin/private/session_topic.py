"""Sends and receives one party's records on the Kafka topic of a session."""

import logging
import time
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager

from prometheus_client import Counter

from safemargin.private import notes
from safemargin.private.protocol.envelope import Dropped, KeysDiffer
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.publisher import Publisher
from safemargin.stream.kafka.records import Outgoing, records_in
from safemargin.stream.kafka.topic_reader import TopicReader

log = logging.getLogger(__name__)


class SessionTopic:
    """One party's connection to the topic of one session."""

    def __init__(self, topic: str, publisher: Publisher, topic_reader: TopicReader) -> None:
        self._topic, self._publisher, self._reader = topic, publisher, topic_reader

    async def send(self, records: Iterable[bytes]) -> None:
        await self._publisher.send(Outgoing(self._topic, b"", record) for record in records)

    async def arrivals(self) -> list[bytes | None]:
        """Return the records that have arrived, after waiting briefly for some."""
        return [record.value for record in records_in(await self._reader.fetch())]


@contextmanager
def counting_drops(dropped: Counter) -> Iterator[None]:
    """Swallow a Dropped error, count it by its cause, and log it if a key explains it."""
    try:
        yield
    except Dropped as drop:
        dropped.labels(drop.cause).inc()
        if isinstance(drop, KeysDiffer):
            log.warning("Dropped a record: %s.", notes.unreadable(drop))


@asynccontextmanager
async def open_session_topic(connection: Connection, session: str) -> AsyncIterator[SessionTopic]:
    """Open a session's topic with Kafka clients of its own.

    A shared producer would go on asking about the topic for ever, once it is deleted.
    """
    topic = topics.of_session(session)
    async with connection.publisher() as publisher, connection.topic_reader(topic) as topic_reader:
        yield SessionTopic(connection.settings.name(topic), publisher, topic_reader)


class IdleTimer:
    """A timer that runs out when no message has been accepted for `timeout_s`."""

    def __init__(self, timeout_s: float) -> None:
        self._timeout_s, self._accepted_count, self._since = timeout_s, 0, time.monotonic()

    def has_run_out(self, accepted_count: int) -> bool:
        if accepted_count != self._accepted_count:
            self._accepted_count, self._since = accepted_count, time.monotonic()
        return time.monotonic() - self._since > self._timeout_s
