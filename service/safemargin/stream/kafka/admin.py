"""Describes, creates and deletes topics, and describes consumer groups.

aiokafka returns most of a broker's refusals as error codes. The methods here raise them instead.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from aiokafka import errors as kafka_errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.protocol.offset import OffsetRequest

from safemargin.errors import SetupError
from safemargin.stream.kafka.faults import BROKER_FAULTS
from safemargin.stream.kafka.metadata import DescribeTopics, Description, Operation, descriptions_in
from safemargin.stream.kafka.records import Offsets, Partition

log = logging.getLogger(__name__)

_ONE_BROKER_TIMEOUT_S = 3
_ANY_CLIENT, _UNCOMMITTED_TOO, _LATEST, _EARLIEST = -1, 0, -1, -2  # ListOffsets uses these.
_CONFIG_REFUSED = (
    kafka_errors.InvalidConfigurationError,
    kafka_errors.InvalidRequestError,
    kafka_errors.PolicyViolationError,
)
_NEEDS_THE_USER = (
    kafka_errors.InvalidReplicationFactorError,
    kafka_errors.InvalidPartitionsError,
    kafka_errors.InvalidTopicError,
    kafka_errors.TopicAuthorizationFailedError,
    kafka_errors.ClusterAuthorizationFailedError,
)


class ConfigRefused(SetupError):
    """The broker refused a new topic's settings, and might accept it with fewer of them."""


class Admin:
    """Sends administrative requests. Its topic and group names include the prefix."""

    def __init__(self, client: AIOKafkaAdminClient) -> None:
        self._client, self._network = client, client._client
        self._last_to_answer: int | None = None
        self.cluster_id = ""  # This is known from the first call of `describe`.

    async def describe(self, names: Iterable[str]) -> dict[str, Description]:
        """Describe those of the named topics that exist and that our ACLs let us see.

        Each broker is tried in turn, so one dead broker among several causes no error.
        """
        return descriptions_in(await self._metadata(names))

    async def describe_one(self, name: str) -> Description | None:
        """Describe a topic, or return None if it is missing. Raise `SetupError` if it is hidden."""
        response = await self._metadata([name])
        if response.topics[0][0] == kafka_errors.TopicAuthorizationFailedError.errno:
            raise SetupError(f"not authorized to describe the topic {name}")
        return descriptions_in(response).get(name)

    async def allows(self, name: str, operation: Operation) -> bool:
        """Return True if a topic exists and our ACLs allow this, or the broker does not tell."""
        found = descriptions_in(await self._metadata([name], with_rights=True)).get(name)
        return found is not None and (found.rights < 0 or bool(found.rights >> operation & 1))

    async def first_unread(self, group: str, name: str) -> Offsets:
        """Return the offset of each partition's first record that a group has not committed.

        Partitions with no such record are left out. Raise `SetupError` if an ACL refuses.
        """
        if (topic := await self.describe_one(name)) is None:
            return {}
        leaders = {Partition(name, number): leader for number, leader in topic.leaders.items()}
        try:
            committed = await _retried(self._client.list_consumer_group_offsets, group)
        except kafka_errors.GroupAuthorizationFailedError:
            raise SetupError(f"not authorized to describe the group {group}") from None
        starts, ends = await self._offsets(leaders, _EARLIEST), await self.end_offsets(leaders)
        firsts = {
            p: max(at, committed[p].offset if p in committed else 0) for p, at in starts.items()
        }
        return {p: first for p, first in firsts.items() if first < ends.get(p, 0)}

    async def _metadata(self, names: Iterable[str], with_rights: bool = False) -> Any:
        request, known = DescribeTopics(sorted(names), with_rights), self._broker_ids()
        nodes = sorted(known, key=lambda node: node != self._last_to_answer)
        for node in (nodes * 3)[: len(nodes) + 2]:
            with suppress(*BROKER_FAULTS):
                async with asyncio.timeout(_ONE_BROKER_TIMEOUT_S):
                    response = await self._network.send(node, request)
                self._last_to_answer, self.cluster_id = node, response.cluster_id or ""
                if {node_id for node_id, *_ in response.brokers} != known:
                    self._network.force_metadata_update()  # This drops dead brokers from the list.
                return response
        raise ConnectionError("no broker answers")

    async def end_offsets(self, leaders: Mapping[Partition, int]) -> Offsets:
        """Return the end offset of each partition whose leader answers.

        The offsets include the records of transactions that are still open.
        """
        return await self._offsets(leaders, _LATEST)

    async def _offsets(self, leaders: Mapping[Partition, int], which: int) -> Offsets:
        wanted: dict[int, dict[str, list[tuple[int, int]]]] = defaultdict(lambda: defaultdict(list))
        for (topic, number), leader in leaders.items():
            if leader >= 0:
                wanted[leader][topic].append((number, which))
        ends: Offsets = {}
        for leader, topics in wanted.items():
            request = OffsetRequest(_ANY_CLIENT, _UNCOMMITTED_TOO, list(topics.items()))
            with suppress(*BROKER_FAULTS):
                async with asyncio.timeout(_ONE_BROKER_TIMEOUT_S):
                    response = await _retried(self._network.send, leader, request)
                for topic, partitions in response.topics:
                    for number, code, _, offset in partitions:
                        if not code:
                            ends[Partition(topic, number)] = offset
        return ends

    async def configs_of(self, name: str) -> dict[str, str]:
        """Return a topic's settings, or nothing if the cluster or its ACLs will not give them."""
        resource = ConfigResource(ConfigResourceType.TOPIC, name)
        try:
            (response,) = await _retried(self._client.describe_configs, [resource])
        except (kafka_errors.IncompatibleBrokerVersion, NotImplementedError):
            return {}
        ((code, _, _, _, entries),) = response.resources
        return {} if code else {key: value for key, value, *_ in entries if value is not None}

    async def check_groups_can_form(self) -> None:
        """Raise a Kafka error unless the cluster has a coordinator for consumer groups."""
        await self._client.find_coordinator("any")

    async def topic_names(self) -> list[str]:
        return list(await _retried(self._client.list_topics))

    async def create_topic(
        self, name: str, partitions: int, replication: int | None, configs: Mapping[str, str]
    ) -> None:
        """Create a topic, unless it exists. A `replication` of None is the broker's default."""
        topic = NewTopic(name, partitions, 1, None, dict(configs))
        topic.replication_factor = replication or -1  # NewTopic refuses -1, the broker's default
        response = await _retried(self._client.create_topics, [topic])
        for _, code, *detail in response.topic_errors:
            error = kafka_errors.for_code(code)
            why = f"cannot create the topic {name}: {(detail and detail[0]) or error.__name__}"
            if error in _CONFIG_REFUSED:
                raise ConfigRefused(why)
            if error in _NEEDS_THE_USER:
                raise SetupError(why)
            if code and error is not kafka_errors.TopicAlreadyExistsError:
                raise error(f"creating {name}")

    async def delete_topics(self, names: Iterable[str]) -> None:
        """Delete topics, and log a warning for each that the broker refuses to delete."""
        response = await _retried(self._client.delete_topics, list(names))
        for name, code, *_ in response.topic_error_codes:
            error = kafka_errors.for_code(code)
            if code and error is not kafka_errors.UnknownTopicOrPartitionError:
                log.warning("Could not delete the topic %s: %s.", name, error.__name__)

    async def connection_ids_in(self, group: str) -> set[str] | None:
        """Return the `Connection.id` of each member of a group, or None while it rebalances."""
        (response,) = await _retried(self._client.describe_consumer_groups, [group])
        error_code, _, state, _, _, members, *_ = response.groups[0]
        if error_code or state != "Stable":
            return None
        return {client_id.removeprefix("safemargin-") for _, client_id, *_ in members}

    def _broker_ids(self) -> set[int]:
        return {broker.nodeId for broker in self._network.cluster.brokers()}


async def _retried(ask: Callable[..., Awaitable[Any]], *arguments: object) -> Any:
    """Send a request, and repeat it if the connection was closed.

    A broker ends an expired SASL session by closing the connection at its next request.
    """
    for _ in range(4):
        with suppress(kafka_errors.KafkaConnectionError, kafka_errors.NodeNotReadyError):
            return await ask(*arguments)
    return await ask(*arguments)
