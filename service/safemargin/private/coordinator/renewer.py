"""Connects `Renewals` to Kafka: reads the news and the requests, and queues the copies."""

import asyncio
import logging
import time
from contextlib import suppress

from safemargin.assessment.provenance.what_if import WhatIfSettings
from safemargin.errors import SetupError
from safemargin.private import news_topic
from safemargin.private.coordinator.host import SessionHost
from safemargin.private.coordinator.operator_topics import OperatorTopics
from safemargin.private.coordinator.renewals import IsAnswered, Name, Renewals
from safemargin.private.keys import Registry
from safemargin.private.protocol.envelope import Dropped
from safemargin.private.protocol.messages import Request, parsed
from safemargin.private.session_topic import counting_drops
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.faults import BROKER_FAULTS
from safemargin.stream.kafka.metadata import Operation
from safemargin.stream.kafka.records import Offsets, records_in
from safemargin.stream.kafka.topic_reader import TopicReader
from safemargin.stream.supervisor import first_of
from safemargin.text import printable

log = logging.getLogger(__name__)

TIDY_EVERY_S = 600
RETRY_S = 60
NEW_TOPICS_EVERY_S = 2
_BATCH_RECORDS = 200  # parsed between two turns of the event loop


class Renewer:
    """Queues the renewals of the requests that this instance of the service has answered."""

    def __init__(
        self, host: SessionHost, is_answered: IsAnswered, operator_topics: OperatorTopics
    ) -> None:
        self._connection, self._publisher = host.connection, host.publisher
        self._identity, self._metrics = host.identity, host.metrics
        self._is_answered, self._operator_topics = is_answered, operator_topics
        self.renewals = Renewals(host.identity, WhatIfSettings(), operator_topics.audience_of)
        self._has_work = asyncio.Event()
        self._news_read_to: Offsets = {}
        self._reviewed_for: tuple[Registry, frozenset[str]] | None = None

    async def run(self) -> None:
        await first_of(self._follow_news(), self._follow_requests())

    async def _follow_news(self) -> None:
        """Read the news topic for ever. If it cannot be had, warn and try again later."""
        while True:
            try:
                await self._read_news()
            except SetupError as error:  # This must not stop the assessments.
                log.warning("New ephemerides cannot renew verdicts: %s.", error)
                await asyncio.sleep(RETRY_S)

    async def _read_news(self) -> None:
        """Read the shared news topics and the operators' own, which come and go."""
        shared = await news_topic.ensure_shared(self._connection)
        while True:
            own = await self._own_news_topics()
            async with self._connection.topic_reader(
                *own, *shared, offsets=self._news_read_to
            ) as topic_reader:
                await self._hear_backlog(topic_reader)
                await first_of(self._hear_live(topic_reader), self._until_topics_differ(own))

    async def _until_topics_differ(self, own: list[topics.Topic]) -> None:
        while True:
            await asyncio.sleep(NEW_TOPICS_EVERY_S)
            with suppress(*BROKER_FAULTS):  # The next look tries again.
                if await self._own_news_topics() != own:
                    return

    async def _own_news_topics(self) -> list[topics.Topic]:
        """List every operator's news topic, since an agent may not know that own_alerts is off."""
        operators = sorted(self._identity.registry.operators)
        return await news_topic.find_own(self._connection, operators, Operation.READ)

    async def _hear_backlog(self, topic_reader: TopicReader) -> None:
        """Take in the stored news in order of time, since an agent may have changed topics."""
        backlog = [one async for batch in topic_reader.to_end(_BATCH_RECORDS) for one in batch]
        for record in sorted(backlog, key=lambda record: record.timestamp):
            with suppress(Dropped):
                self.renewals.hear(record.value, record.timestamp / 1000)
        self._news_read_to |= topic_reader.positions

    async def _hear_live(self, topic_reader: TopicReader) -> None:
        """Take in news as it arrives, for ever."""
        while True:
            if self.renewals.has_editions or self._operator_topics.writable:
                self._has_work.set()
            for record in records_in(await topic_reader.fetch(_BATCH_RECORDS)):
                with counting_drops(self._metrics.dropped):
                    # Our clock dates the requests, so it beats the broker's here.
                    _warn_of_unlisted(self.renewals.hear(record.value, time.time()))
            self._news_read_to |= topic_reader.positions

    async def _follow_requests(self) -> None:
        """Read the requests topic from its start, and queue copies once caught up."""
        await self._has_work.wait()  # Nothing is read until an operator has a file or a topic.
        async with self._connection.topic_reader(topics.REQUESTS) as topic_reader:
            backlog_ends, tidied = await topic_reader.end_offsets(), time.monotonic()
            while True:
                for record in records_in(await topic_reader.fetch(_BATCH_RECORDS)):
                    with suppress(Dropped):  # The request consumer rejects such a record.
                        self.renewals.see(record, parsed(Request, record.value or b""), time.time())
                await asyncio.sleep(0)  # A fetch does not yield while records are waiting.
                if topic_reader.has_reached(backlog_ends):
                    await self._renew()
                if time.monotonic() - tidied > TIDY_EVERY_S:
                    self.renewals.forget_past(time.time())
                    tidied = time.monotonic()

    async def _renew(self) -> None:
        """Queue the copies that are due, including any that a change of the registry calls for."""
        await self._operator_topics.prepare(self._connection)
        present = self._identity.registry, self._operator_topics.writable
        if present != self._reviewed_for:
            self._reviewed_for = present
            self.renewals.review()
        if copies := self.renewals.take(self._is_answered, time.time()):
            await self._publisher.send(copies)
            self._metrics.renewals.inc(len(copies))
            log.info("Renewing %d private assessments.", len(copies))


def _warn_of_unlisted(objects: list[Name]) -> None:
    """Warn of ephemerides that no session will ever use, since nothing else would show it."""
    for operator, number in objects[:10]:
        problem = "%s has an ephemeris for %s, which the service does not list under %s."
        log.warning(problem, operator, printable(number), operator)
