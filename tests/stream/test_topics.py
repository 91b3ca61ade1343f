"""Topics that someone else has made, grown, trimmed or deleted."""

import asyncio
import time

import pytest
from aiokafka import TopicPartition
from aiokafka.admin import NewPartitions, RecordsToDelete

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import until
from benchmarks.rig.operators import PRECISE, Operators, own_record
from safemargin.errors import SetupError
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import connect
from safemargin.stream.kafka.lag_monitor import LagMonitor
from safemargin.stream.kafka.records import Outgoing, records_in
from safemargin.stream.kafka.settings import KafkaSettings
from tests.stream.serving import all_committed, metric, numbered, serving


async def test_wide_invitations_and_alerts_that_grow_are_read_whole(cluster, tmp_path):
    await cluster.create_as("invitations", partitions=5)
    await cluster.create_as("alerts", partitions=6)
    operators = Operators(tmp_path)
    service = cluster.start("serve", *operators.serve_flags)
    for name in PRECISE:
        operators.give(name, own_record(name))
    agents = [operators.start_agent(cluster, name) for name in PRECISE]
    tracker, watcher = cluster.start("track"), cluster.start("watch", "--json")
    for process in (service, tracker, *agents):
        await process.ready()
    await until(lambda: "Watching" in watcher.log)
    async with cluster.admin() as admin:
        await admin.create_partitions({cluster.topic("alerts"): NewPartitions(12)})

    await cluster.send([kvn(crossing(80))])
    assert [event.body["level"] for event in await cluster.margins(1, "private")] == ["clear"]
    # Agents of release 0.1 read no other partition.
    assert {record.partition for record in await cluster.records("invitations")} == {0}

    await service.terminate()  # a new producer knows the new partitions at once
    cluster.start("serve")
    await cluster.send(kvn(crossing(MESSAGE_ID=i, SAT2_OBJECT_DESIGNATOR=i)) for i in range(1, 41))
    await tracker.reaches("safemargin_conjunctions", 41)
    await until(lambda: watcher.log.count('"mode":"centralized"') == 41)
    assert max(record.partition for record in await cluster.records("alerts")) >= 6


async def test_records_that_retention_drops_and_a_deleted_topic_are_losses(cluster, caplog):
    await cluster.create_as("cdm")
    async with serving(cluster) as service:
        await cluster.send(numbered(2))
        await all_committed(cluster, 2)
        assert metric(service, "last_loss_time_seconds", topic="cdm", cause="retention") == 0
    await cluster.send(numbered(10, 2))
    async with cluster.admin() as admin:
        await admin.delete_records({TopicPartition(cluster.topic("cdm"), 0): RecordsToDelete(9)})
        async with serving(cluster) as service:
            await all_committed(cluster, 12)
            assert metric(service, "records_lost_total", topic="cdm") == 7
            assert "Lost 7 records" in caplog.text

            await admin.delete_topics([cluster.topic("cdm")])
            await until(lambda: "was deleted and made again" in caplog.text)
            await cluster.send(numbered(1, 100))
            events = await cluster.margins(6)
            for cause in ("retention", "deletion"):
                lost_at = metric(service, "last_loss_time_seconds", topic="cdm", cause=cause)
                assert lost_at > time.time() - 600
            assert metric(service, "records_lost_total", topic="cdm") == 7
    assert {event.body["message_id"] for event in events} == {"0", "1", "9", "10", "11", "100"}


async def test_a_topic_that_is_made_again_and_refilled_unseen_is_read_from_its_start(cluster):
    async def values_read(count):
        values = []
        async with asyncio.timeout(60):
            while len(values) < count:
                values += [record.value for record in records_in(await topic_reader.fetch())]
        return values

    await cluster.create_as("alerts")
    await cluster.send(["old"], "alerts")
    async with (
        connect(cluster.settings) as connection,
        connection.topic_reader(topics.ALERTS) as topic_reader,
    ):
        await LagMonitor(connection).check()
        assert await values_read(1) == [b"old"]
        topic_reader.set_paused(True)
        await connection.admin.delete_topics([cluster.topic("alerts")])
        await cluster.create_as("alerts")
        await cluster.send(["a", "b"], "alerts")
        await LagMonitor(connection).check()
        topic_reader.set_paused(False)
        assert await values_read(2) == [b"a", b"b"]


@pytest.mark.parametrize(
    ("topic", "configs", "words"),
    [
        (topics.CDM, {"cleanup.policy": "compact"}, "cleanup.policy is compact"),
        (topics.INVITATIONS, {"cleanup.policy": "compact,delete"}, "set it to delete"),
        (topics.CONJUNCTIONS, {}, "set it to compact"),
        (topics.CURSORS, {"cleanup.policy": "compact,delete"}, "set it to compact"),
        (topics.REJECTED, {"max.message.bytes": "500000"}, "max.message.bytes is 500000"),
    ],
)
async def test_a_topic_that_cannot_work_is_refused_by_name(cluster, topic, configs, words):
    await cluster.create_as(topic, configs=configs)
    with pytest.raises(SetupError, match=f"{cluster.topic(topic)} cannot work .*{words}"):
        await cluster.create(topic)


async def test_topics_that_differ_from_ours_but_can_work_do(cluster):
    await cluster.create_as("conjunctions", configs={"retention.ms": "-1"})
    await cluster.create_as("alerts", configs={"max.message.bytes": "100000"})
    async with connect(cluster.settings) as connection, connection.publisher() as publisher:
        await topics.ensure(connection, topics.CONJUNCTIONS, topics.ALERTS)
        await publisher.send([Outgoing(cluster.topic("alerts"), b"k", bytes(3000))] * 300)
    assert len(await cluster.records("alerts")) == 300


async def test_it_does_without_a_refused_setting_unless_that_is_needed(
    cluster, monkeypatch, caplog
):
    refused = {"segment.ms": "0", "retention.ms": "-2"}  # as a managed cluster refuses ours
    configs = topics.Topic.configs

    def spoiled(topic, settings):
        return {key: refused.get(key, value) for key, value in configs(topic, settings).items()}

    monkeypatch.setattr(topics.Topic, "configs", spoiled)
    session = topics.of_session("a")
    async with connect(cluster.settings) as connection:
        await topics.ensure(connection, topics.CONJUNCTIONS, topics.CURSORS, session)
        kept = [
            await connection.admin.configs_of(cluster.topic(t)) for t in (topics.CURSORS, session)
        ]
        assert (kept[0]["cleanup.policy"], kept[1]["max.message.bytes"]) == ("compact", "8388608")
        assert caplog.text.count("refuses segment.ms") == 1
    async with connect(KafkaSettings.exactly(**cluster.options, retention_days=3)) as connection:
        with pytest.raises(SetupError, match=r"cannot create the topic .*retention\.ms"):
            await topics.ensure(connection, topics.CDM)


async def test_a_group_timeout_that_the_broker_refuses_ends_with_status_2(cluster):
    service = cluster.start("serve", group_timeout_s=4000)
    assert await asyncio.to_thread(service.popen.wait, 180) == 2
    assert "SAFEMARGIN_GROUP_TIMEOUT_S is 4000" in service.log
    assert "Ready" not in service.log
