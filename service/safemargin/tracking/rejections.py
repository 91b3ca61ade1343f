"""Finds out whether the tracker may read rejected CDMs, which release 0.1's ACLs do not allow."""

import asyncio
import logging

from safemargin.errors import SetupError
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.faults import BROKER_FAULTS
from safemargin.tracking.freshness import Freshness

log = logging.getLogger(__name__)

RETRY_S = 10


class RejectionAccess:
    """Keeps `freshness.rejections_problem` true to what the broker allows."""

    def __init__(self, connection: Connection, freshness: Freshness) -> None:
        self._connection, self._freshness = connection, freshness
        self.topic = connection.settings.name(topics.REJECTED)

    async def check(self) -> bool:
        """Return True if the rejected topic seems readable. A later fetch may still be refused."""
        try:
            await topics.ensure(self._connection, topics.REJECTED)
            if self._freshness.rejections_problem:
                async with self._connection.topic_reader(topics.REJECTED) as reader:
                    for _ in range(4):  # A refusal may come only after a fetch has returned.
                        await reader.fetch(1)
        except (SetupError, *BROKER_FAULTS) as error:
            self.note_refusal(error)
            return False
        self._freshness.rejections_problem = None
        return True

    def note_refusal(self, error: Exception) -> None:
        if self._freshness.rejections_problem is None:
            log.warning("Cannot read %s, so rejected CDMs go unseen: %r", self.topic, error)
        need = "it needs Read on" if isinstance(error, SetupError) else "Kafka fails on"
        self._freshness.rejections_problem = f"{need} the topic {self.topic}"

    async def wait_until_granted(self) -> None:
        while True:
            await asyncio.sleep(RETRY_S)
            if await self.check():
                return
