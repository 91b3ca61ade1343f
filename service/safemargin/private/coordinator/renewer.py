"""Connects `Renewals` to Kafka: reads the news and the requests, and queues the copies."""

import asyncio
import logging
import time
from contextlib import suppress

from safemargin.assessment.provenance.what_if import WhatIfSettings
from safemargin.errors import SetupError
from safemargin.private import news_topic
from safemargin.private.coordinator.renewals import IsAnswered, Renewals
from safemargin.private.keys import Identity
from safemargin.private.metrics import PrivateMetrics
from safemargin.private.protocol.envelope import Dropped
from safemargin.private.protocol.messages import Request, parsed
from safemargin.private.session_topic import counting_drops
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.publisher import Publisher
from safemargin.stream.kafka.records import records_in
from safemargin.stream.supervisor import first_of

log = logging.getLogger(__name__)

TIDY_EVERY_S = 600
_BATCH_RECORDS = 200  # parsed between two turns of the event loop


class Renewer:
    """Queues the renewals of the requests that this instance of the service has answered."""

    def __init__(
        self,
        connection: Connection,
        publisher: Publisher,
        identity: Identity,
        metrics: PrivateMetrics,
        is_answered: IsAnswered,
    ) -> None:
        self._connection, self._publisher, self._metrics = connection, publisher, metrics
        self._is_answered = is_answered
        self.renewals = Renewals(identity, WhatIfSettings())
        self._has_news = asyncio.Event()

    async def run(self) -> None:
        await first_of(self._follow_news(), self._follow_requests())

    async def _follow_news(self) -> None:
        """Read the news topic for ever. If it cannot be had, warn and try again later."""
        while True:
            try:
                await self._read_news()
            except SetupError as error:  # This must not stop the assessments.
                log.warning("New ephemerides cannot renew verdicts: %s.", error)
                await asyncio.sleep(TIDY_EVERY_S)

    async def _read_news(self) -> None:
        async with self._connection.topic_reader(
            *await news_topic.ensure(self._connection)
        ) as topic_reader:
            backlog_ends = await topic_reader.end_offsets()
            while True:
                for partition, records in (await topic_reader.fetch(_BATCH_RECORDS)).items():
                    for record in records:
                        if record.offset < backlog_ends.get(partition, 0):
                            with suppress(Dropped):
                                self.renewals.hear(record.value, record.timestamp / 1000)
                        else:  # Our clock dates the requests, so it beats the broker's here.
                            with counting_drops(self._metrics.dropped):
                                self.renewals.hear(record.value, time.time())
                if self.renewals.has_editions and topic_reader.has_reached(backlog_ends):
                    self._has_news.set()

    async def _follow_requests(self) -> None:
        """Read the requests topic from its start, and queue copies once caught up."""
        await self._has_news.wait()  # Nothing is read until an operator has an ephemeris.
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
        if copies := self.renewals.take(self._is_answered, time.time()):
            await self._publisher.send(copies)
            self._metrics.renewals.inc(len(copies))
            log.info("Renewing %d private assessments for new ephemerides.", len(copies))
