"""Finds or makes the topics on which agents tell the service of changed ephemerides.

News is encrypted, but its timing shows when an operator changed its plans. So an operator that has
`own_alerts` gets a news topic under its own prefix, and the others share one.
"""

from collections.abc import Iterable
from contextlib import suppress

from safemargin.errors import SetupError
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.metadata import Operation
from safemargin.stream.kafka.settings import KafkaSettings


class _NewsTopic(topics.Topic):
    def configs(self, settings: KafkaSettings) -> dict[str, str]:
        """Have the broker date each record, so that an agent's clock does not matter."""
        return super().configs(settings) | {"message.timestamp.type": "LogAppendTime"}


def _named(suffix: str) -> topics.Topic:
    return _NewsTopic(suffix, partitions=1, record_bytes=8 << 20)


NEWS = _named("news")
# This name serves where the ACLs allow only session topics. The sweeper skips an id with a dot.
NEWS_AMONG_SESSIONS = _named(f"{topics.SESSION}news.v1")


def of(operator: str) -> topics.Topic:
    """Return the news topic that belongs to one operator."""
    return _named(f"{topics.OPERATOR}{operator}.news")


async def find_shared(connection: Connection) -> list[topics.Topic]:
    """List the shared news topics that exist and that we may see. The first is the one to write."""
    return await _existing(connection, (NEWS_AMONG_SESSIONS, NEWS))


async def find_own(
    connection: Connection, operators: Iterable[str], need: Operation
) -> list[topics.Topic]:
    """List those of these operators' own news topics that exist, and that we may use as needed."""
    found, name = await _existing(connection, map(of, operators)), connection.settings.name
    return [topic for topic in found if await connection.admin.allows(name(topic), need)]


async def ensure_shared(connection: Connection) -> list[topics.Topic]:
    """List the shared news topics. If there is none, make one under a name that the ACLs allow."""
    if found := await find_shared(connection):
        return found
    with suppress(SetupError):
        await topics.create(connection, NEWS)
        return [NEWS]
    await topics.create(connection, NEWS_AMONG_SESSIONS)
    return [NEWS_AMONG_SESSIONS]


async def _existing(connection: Connection, wanted: Iterable[topics.Topic]) -> list[topics.Topic]:
    names = set(await connection.admin.topic_names())
    return [topic for topic in wanted if connection.settings.name(topic) in names]
