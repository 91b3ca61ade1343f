"""Requests topics' metadata without creating the topics, and reads their ids.

Only its id tells a topic from a deleted one of the same name. Ids came with version 10 of the
Metadata request (Kafka 2.8), and aiokafka stops at 5.
"""

from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import aiokafka.client
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest, MetadataRequest_v4
from aiokafka.protocol.types import (
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Int64,
    Schema,
    TaggedFields,
)

# aiokafka always lets the broker create a topic that a client asks about, and has no option to
# stop it. Merely reading a deleted topic would then create it again with the broker's defaults:
# one partition, and no compaction. A test in tests/stream/test_aiokafka.py guards this patch.
aiokafka.client.MetadataRequest = partial(MetadataRequest, allow_auto_topic_creation=False)

_TEXT, _NODES, _TAGS = CompactString("utf-8"), CompactArray(Int32), ("tags", TaggedFields)
_ID = ("id_high", Int64), ("id_low", Int64)
_BROKERS = CompactArray(
    ("node_id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS
)
_PARTITIONS = CompactArray(
    ("error_code", Int16),
    ("partition", Int32),
    ("leader", Int32),
    ("leader_epoch", Int32),
    ("replicas", _NODES),
    ("isr", _NODES),
    ("offline_replicas", _NODES),
    _TAGS,
)
_TOPICS = CompactArray(
    ("error_code", Int16),
    ("topic", _TEXT),
    *_ID,
    ("is_internal", Boolean),
    ("partitions", _PARTITIONS),
    ("authorized_operations", Int32),
    _TAGS,
)


class _Response10(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 3, 10
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", _BROKERS),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        ("topics", _TOPICS),
        ("authorized_operations", Int32),
        _TAGS,
    )


class _Request10(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, FLEXIBLE_VERSION, RESPONSE_TYPE = 3, 10, True, _Response10
    SCHEMA = Schema(
        ("topics", CompactArray(*_ID, ("topic", _TEXT), _TAGS)),
        ("allow_auto_topic_creation", Boolean),
        ("include_cluster_authorized_operations", Boolean),
        ("include_topic_authorized_operations", Boolean),
        _TAGS,
    )


class DescribeTopics(Request[MetadataRequest_v4 | _Request10]):  # type: ignore[misc]
    """A Metadata request of version 10 if the broker knows it, and otherwise of version 4."""

    API_KEY = 3

    def __init__(self, names: list[str], with_rights: bool = False) -> None:
        self._names, self._with_rights = names, with_rights

    def build(self, version: type[RequestStruct]) -> RequestStruct:
        if version is _Request10:
            topics: list[Any] = [(0, 0, name, {}) for name in self._names]
            return version(topics, False, False, self._with_rights, {})
        return version(self._names, False)


class Operation(IntEnum):
    """Kafka's codes for the operations that an ACL can allow."""

    READ = 3
    WRITE = 4


class Description(NamedTuple):
    """A topic's id, the broker that leads each of its partitions, and what we may do with it."""

    id: tuple[int, int] | None  # A broker older than Kafka 2.8 gives none.
    leaders: dict[int, int]  # A partition without a leader has -1.
    rights: int  # Each allowed `Operation` sets one bit. It is negative if the broker did not say.


def descriptions_in(response: Any) -> dict[str, Description]:
    """Read a Metadata response, leaving out topics that are missing or that an ACL hides."""
    found = {}
    for topic in response.to_object()["topics"]:
        if not topic["error_code"]:
            halves = topic.get("id_high", 0), topic.get("id_low", 0)
            leaders = {entry["partition"]: entry["leader"] for entry in topic["partitions"]}
            rights = topic.get("authorized_operations", -1)
            found[topic["topic"]] = Description(halves if any(halves) else None, leaders, rights)
    return found
