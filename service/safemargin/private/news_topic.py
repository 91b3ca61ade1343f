"""Finds or makes the topic on which agents tell the service of changed ephemerides."""

from contextlib import suppress

from safemargin.errors import SetupError
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.settings import KafkaSettings


class _NewsTopic(topics.Topic):
    def configs(self, settings: KafkaSettings) -> dict[str, str]:
        """Have the broker date each record, so that an agent's clock does not matter."""
        return super().configs(settings) | {"message.timestamp.type": "LogAppendTime"}


NEWS = _NewsTopic("news", partitions=1, record_bytes=8 << 20)
# This name serves where the ACLs allow only session topics. The sweeper skips an id with a dot.
NEWS_AMONG_SESSIONS = _NewsTopic(f"{topics.SESSION}news.v1", partitions=1, record_bytes=8 << 20)


async def find(connection: Connection) -> list[topics.Topic]:
    """List the news topics that exist and that we may see. The first is the one to write to."""
    names = set(await connection.admin.topic_names())
    return [
        topic for topic in (NEWS_AMONG_SESSIONS, NEWS) if connection.settings.name(topic) in names
    ]


async def ensure(connection: Connection) -> list[topics.Topic]:
    """List the news topics, after making one under a name that the ACLs allow if there is none."""
    if found := await find(connection):
        return found
    with suppress(SetupError):
        await topics.create(connection, NEWS)
        return [NEWS]
    await topics.create(connection, NEWS_AMONG_SESSIONS)
    return [NEWS_AMONG_SESSIONS]
