"""Guards the two places where we change aiokafka's insides, which could otherwise fail silently."""

import asyncio
from contextlib import suppress

import pytest

from benchmarks.rig.cluster import Cluster, until
from safemargin.stream.kafka.connection import connect
from safemargin.stream.kafka.faults import BROKER_FAULTS
from safemargin.stream.kafka.records import Outgoing, Partition


async def test_asking_about_a_topic_does_not_create_it_on_a_broker_that_would(secured, tmp_path):
    _, (open_port, _, _) = secured
    cluster = Cluster(f"127.0.0.1:{open_port}", tmp_path)
    async with connect(cluster.settings) as connection, connection.publisher() as publisher:
        with suppress(TimeoutError):
            await asyncio.wait_for(publisher.prepare(cluster.topic("missing")), 1)
    await cluster.create("cdm")  # The broker creates topics in order, so the other would be there.
    assert await cluster.topics() == ["cdm"]


async def test_the_error_codes_of_writes_reads_and_commits_are_seen(cluster):
    await cluster.create_as("cdm", configs={"max.message.bytes": "1000"})
    partition = Partition(cluster.topic("cdm"), 0)
    async with connect(cluster.settings) as connection:
        async with connection.publisher() as publisher:
            with pytest.raises(BROKER_FAULTS):
                await publisher.send([Outgoing(partition.topic, b"", b"x" * 5000)])
            assert "max.message.bytes" in publisher._error_codes.cause_for(partition)

        async with connection.topic_reader("cdm", offsets={partition: 99}) as reader:
            await until(lambda: "OffsetOutOfRange" in reader.error_codes.cause_for(partition), 30)

        async with (
            connection.group_consumer("shared") as member,
            connection.topic_reader("cdm", group="shared") as outsider,
        ):
            await member.join("cdm")
            with suppress(*BROKER_FAULTS):
                await outsider.commit({partition: 0})
            assert "UnknownMemberId" in outsider.error_codes.cause_for_commits()
