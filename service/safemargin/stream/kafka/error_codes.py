"""Explains why a write, read or commit does not succeed, from the broker's error codes.

aiokafka retries most errors silently, and has no hook that reports them. So this module wraps the
client's `send` method. tests/stream/test_aiokafka.py fails if the wrapper stops seeing responses.
"""

from typing import Any

from aiokafka import errors as kafka_errors
from aiokafka.client import AIOKafkaClient
from aiokafka.protocol.commit import OffsetCommitRequest
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.produce import ProduceRequest

from safemargin.stream.kafka.records import Partition

_TOO_FEW = "fewer replicas are in sync than min.insync.replicas asks for"
_MEANINGS = {
    kafka_errors.NotEnoughReplicasError: _TOO_FEW,
    kafka_errors.NotEnoughReplicasAfterAppendError: _TOO_FEW,
    kafka_errors.KafkaStorageError: "the broker cannot use its disk",
    kafka_errors.MessageSizeTooLargeError: "a record is over the topic's max.message.bytes",
    kafka_errors.TopicAuthorizationFailedError: "an ACL is missing",
    kafka_errors.ClusterAuthorizationFailedError: "no ACL lets this login write to any topic",
    kafka_errors.GroupCoordinatorNotAvailableError: "__consumer_offsets may have too few replicas",
}


def explained(error: type[BaseException]) -> str:
    """Return a Kafka error's name, with its meaning for an operator where we know one."""
    meaning = _MEANINGS.get(error)
    return f"{meaning} ({error.__name__})" if meaning else error.__name__


class ErrorCodes:
    """Remembers the last error code that a client received for each partition, and for commits."""

    def __init__(self, client: AIOKafkaClient) -> None:
        self._cluster, self._send = client.cluster, client.send
        self._codes: dict[tuple[str, int], int] = {}
        self._commit_code = 0
        client.send = self._send_and_note

    async def _send_and_note(self, node_id: int, request: Any, **options: Any) -> Any:
        response = await self._send(node_id, request, **options)
        if isinstance(request, ProduceRequest | FetchRequest | OffsetCommitRequest):
            codes = {
                (topic, number): code
                for topic, partitions in response.topics
                for number, code, *_ in partitions
            }
            if isinstance(request, OffsetCommitRequest):
                self._commit_code = next(filter(None, codes.values()), 0)
            else:
                self._codes |= codes
        return response

    def is_refused(self, partition: Partition) -> bool:
        """Return True if the last response about this partition carried an error."""
        return bool(self._codes.get(partition))

    def cause_for(self, partition: Partition) -> str:
        """Return the likeliest reason why requests to this partition do not succeed."""
        if self._cluster.leader_for_partition(partition) in (None, -1):
            return "a partition has no leader"
        return _cause(self._codes.get(partition, 0), "its leader does not answer")

    def cause_for_commits(self) -> str:
        """Return the likeliest reason why commits do not succeed."""
        return _cause(self._commit_code, "the group's coordinator does not answer")


def _cause(code: int, otherwise: str) -> str:
    return explained(kafka_errors.for_code(code)) if code else otherwise
