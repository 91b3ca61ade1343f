"""Defines safemargin's topics, creates the missing ones, and checks those that exist."""

import asyncio
import logging
from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Self

from safemargin.errors import SetupError
from safemargin.stream.kafka.admin import ConfigRefused
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.faults import REQUEST_TIMEOUT_S, ReconnectNeeded
from safemargin.stream.kafka.health import kind_of_topic
from safemargin.stream.kafka.metadata import Description
from safemargin.stream.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)

_DAY_MS = 86_400_000


class Topic(str):
    """A topic's name after the prefix, with the settings that it is created with.

    Where `partitions` or `retention_days` is None, the user's setting applies.
    """

    partitions: int | None
    retention_days: float | None
    is_compacted: bool
    record_bytes: int | None
    least_record_bytes: int  # A topic whose max.message.bytes is lower cannot work.

    def __new__(
        cls,
        suffix: str,
        *,
        partitions: int | None = None,
        retention_days: float | None = None,
        is_compacted: bool = False,
        record_bytes: int | None = None,
        least_record_bytes: int = 64 << 10,
    ) -> Self:
        topic = super().__new__(cls, suffix)
        topic.partitions, topic.retention_days = partitions, retention_days
        topic.is_compacted, topic.record_bytes = is_compacted, record_bytes
        topic.least_record_bytes = least_record_bytes
        return topic

    def configs(self, settings: KafkaSettings) -> dict[str, str]:
        """Return the Kafka settings with which to create this topic."""
        if self.is_compacted:
            configs = {"cleanup.policy": "compact", "segment.ms": str(_DAY_MS)}
        else:
            days = self.retention_days or settings.retention_days
            configs = {"retention.ms": str(int(days * _DAY_MS))}
        if self.record_bytes:
            configs["max.message.bytes"] = str(self.record_bytes)
        return configs

    def fault_in(self, configs: Mapping[str, str]) -> str | None:
        """Return why a topic with these Kafka settings cannot do this one's job, or None."""
        policy = configs.get("cleanup.policy", "")
        if "compact" in policy and not self.is_compacted:
            return (
                f"its cleanup.policy is {policy}, so Kafka would drop unread records that share "
                "a key; set it to delete"
            )
        limits = (configs.get(name, "-1") for name in ("retention.ms", "retention.bytes"))
        if self.is_compacted and "delete" in policy and any(int(limit) >= 0 for limit in limits):
            return (
                f"its cleanup.policy is {policy}, so Kafka would drop the state that it holds; "
                "set it to compact"
            )
        if (most := configs.get("max.message.bytes")) and int(most) < self.least_record_bytes:
            return f"its max.message.bytes is {most}; set it to {self.least_record_bytes} or more"
        return None


CDM = Topic("cdm", least_record_bytes=0)  # The writer of too large a record gets the error.
ALERTS = Topic("alerts")
REJECTED = Topic("rejected", least_record_bytes=720 << 10)  # A rejection copies its record.
CONJUNCTIONS = Topic("conjunctions", partitions=1, is_compacted=True)
CURSORS = Topic("cursors", partitions=1, is_compacted=True)
REQUESTS = Topic("requests")
INVITATIONS = Topic("invitations", partitions=1, retention_days=1)
SESSION = "session."
OPERATOR = "operator."


def alerts_of(operator: str) -> Topic:
    """Return an operator's own topic. To a tracker on that operator's prefix, it is `ALERTS`."""
    return Topic(f"{OPERATOR}{operator}.{ALERTS}")


def of_session(session: str) -> Topic:
    return Topic(SESSION + session, partitions=1, retention_days=1, record_bytes=8 << 20)


async def ensure(connection: Connection, *topics: Topic) -> None:
    """Create the topics that are missing, and refuse any that cannot work as it is.

    Existing topics need no right to create. From now on, `LagMonitor` notices if one is deleted.
    """
    by_name = {connection.settings.name(topic): topic for topic in topics}
    found = await connection.admin.describe(by_name)
    for name, topic in by_name.items():
        if name not in found:
            found[name] = await _make(connection, topic)
        check_topic_id(connection, name, found[name])
        configs = await connection.admin.configs_of(name)
        if fault := topic.fault_in(configs):
            raise SetupError(f"the topic {name} cannot work as it is: {fault}")
        if most := configs.get("max.message.bytes"):
            connection.max_message_bytes[name] = int(most)
        connection.needed.add(name)


def check_topic_id(connection: Connection, name: str, description: Description) -> None:
    """Report a loss if a topic that we have used was deleted and created again."""
    kafka_health, kind = connection.kafka_health, kind_of_topic(connection.settings, name)
    if name not in kafka_health.topic_ids:
        kafka_health.add_topic(kind)
    elif kafka_health.topic_ids[name] != description.id:
        log.error("The topic %s was deleted and made again. What it held is lost.", name)
        kafka_health.lose(kind, "deletion", kafka_health.lag(kind))
        kafka_health.to_reread.add(name)
    kafka_health.topic_ids[name] = description.id


async def _make(connection: Connection, topic: Topic) -> Description:
    """Create a missing topic, and wait until a broker describes it."""
    name = connection.settings.name(topic)
    was_there = name in connection.kafka_health.topic_ids
    try:
        await create(connection, topic)
    except SetupError as error:
        if was_there:  # The setup was right, and a role with more rights may create it again.
            raise ReconnectNeeded(f"the topic {name} is gone, and we {error}") from None
        try:
            await connection.admin.describe_one(name)
        except SetupError:  # The topic may well exist, and be hidden from us.
            raise SetupError(
                f"no ACL lets this login use the topic {name}; check its ACLs and the topic prefix"
            ) from None
        raise
    log.info("Created the topic %s.", name)
    if was_there:
        connection.kafka_health.topic_ids[name] = "deleted"  # This works without topic ids too.
    async with asyncio.timeout(REQUEST_TIMEOUT_S):
        while True:
            if description := (await connection.admin.describe([name])).get(name):
                return description
            await asyncio.sleep(0.05)


async def create(connection: Connection, topic: Topic) -> None:
    """Create a topic, leaving out as few optional settings as a managed cluster forces us to."""
    settings, name = connection.settings, connection.settings.name(topic)
    partitions, configs = topic.partitions or settings.partitions, topic.configs(settings)
    optional = configs.keys() - {"cleanup.policy"}
    if "retention_days" in settings.model_fields_set and not topic.retention_days:
        optional.discard("retention.ms")  # The user has asked for this retention.
    known = {key for key in optional if f"{key}={configs[key]}" in connection.refused_configs}
    untried = sorted(optional - known)
    for count in range(len(untried) + 1):
        for left_out in combinations(untried, count):
            kept = {key: configs[key] for key in configs.keys() - known - set(left_out)}
            try:
                await connection.admin.create_topic(name, partitions, settings.replication, kept)
            except ConfigRefused:
                if count == len(untried):
                    raise
            else:
                for refused in (f"{key}={configs[key]}" for key in left_out):
                    log.warning("The broker refuses %s, so %s has its default.", refused, name)
                    connection.refused_configs.add(refused)
                return


async def delete(connection: Connection, names: Iterable[str]) -> None:
    await connection.admin.delete_topics(names)
