"""A process that gets no work done says that it is not ready, even though a broker answers."""

import asyncio
import time

import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.consumer.fetcher import Fetcher

from benchmarks.rig.cluster import until
from safemargin.stream import processor, service
from safemargin.stream.kafka import lag_monitor
from safemargin.stream.kafka.consumer import Consumer
from safemargin.stream.kafka.publisher import Publisher
from tests.stream.serving import all_committed, metric, numbered, serving


def says(running, words):
    return until(lambda: words in (running.health.not_ready or ""))


def is_ready(running):
    return until(lambda: running.health.not_ready is None)


async def test_an_open_transaction_is_named_and_an_aborted_one_is_never_seen(cluster, monkeypatch):
    monkeypatch.setattr(lag_monitor, "HELD_S", 0.5)
    options = {"bootstrap_servers": cluster.bootstrap, "transactional_id": cluster.prefix}
    aborted, plain, committed = (text.encode() for text in numbered(3))
    async with serving(cluster) as running, AIOKafkaProducer(**options) as producer:
        await producer.begin_transaction()
        await producer.send_and_wait(cluster.topic("cdm"), aborted, b"k")
        await cluster.send([plain], key=b"k")
        await says(running, f"open transaction holds back {cluster.topic('cdm')}")
        assert metric(running, "consumer_lag") == 2
        await producer.abort_transaction()
        async with producer.transaction():
            await producer.send_and_wait(cluster.topic("cdm"), committed, b"k")
        await all_committed(cluster, 5)  # with the two markers, or their expiry would be a loss
        await is_ready(running)
        await until(lambda: metric(running, "consumer_lag") == 0)
    assert {event.body["message_id"] for event in await cluster.events("alerts")} == {"1", "2"}


async def test_a_client_that_stops_fetching_is_noticed_and_replaced(cluster, monkeypatch):
    monkeypatch.setattr(lag_monitor, "SILENT_S", 1.5)
    async with serving(cluster) as running:
        await is_ready(running)
        await cluster.send(numbered(1))
        await all_committed(cluster, 1)
        with monkeypatch.context() as patch:
            patch.setattr(Fetcher, "_get_actions_per_node", None)  # its task dies, in silence
            await says(running, f"reads of {cluster.topic('cdm')} fail")
        await cluster.send(numbered(4, 1))
        await until(lambda: metric(running, "consumer_lag") == 4)
        assert metric(running, "stuck_seconds", doing="reading") > 0
        monkeypatch.setattr(lag_monitor, "GIVE_UP_S", 0)
        await all_committed(cluster, 5)
        await is_ready(running)


async def test_work_that_stands_still_is_not_ready(cluster, monkeypatch):
    release = asyncio.Event()
    monkeypatch.setattr(Publisher, "send", lambda *_: release.wait())
    monkeypatch.setattr(lag_monitor, "STANDSTILL_S", 0.5)
    async with serving(cluster) as running:
        await cluster.send(numbered(3))
        await says(running, "stands still")
        assert metric(running, "unfinished_records", topic="cdm") == 3
        monkeypatch.setattr(lag_monitor, "LEAVE_GROUP_S", 0.5)
        await until(lambda: metric(running, "kafka_faults_total"))  # It gave its partitions up.
        release.set()
        await is_ready(running)


async def test_a_fault_that_reconnecting_does_not_cure_stays_not_ready(cluster, monkeypatch):
    readiness = []

    async def fail(*_):
        readiness.append(running.health.not_ready)
        raise ConnectionResetError

    monkeypatch.setattr(Consumer, "fetch", fail)
    async with serving(cluster) as running:
        await until(lambda: len(readiness) >= 3)
    assert "faults recur: ConnectionResetError" in readiness[2]
    assert metric(running, "kafka_faults_total") >= 2


@pytest.mark.parametrize("is_packed", [False, True])
async def test_slow_passes_leave_it_ready_and_quick_to_stop(cluster, monkeypatch, is_packed):
    assess_batch = processor.assess_batch

    def slowly(cdms, policy):
        time.sleep(0.005 * len(cdms))
        return assess_batch(cdms, policy)

    monkeypatch.setattr(processor, "assess_batch", slowly)
    monkeypatch.setattr(service, "FINISH_S", 0)
    await cluster.create("cdm")
    cdms = numbered(900)
    await cluster.send(["".join(cdms)] if is_packed else cdms, key=b"k", compression_type="gzip")
    async with serving(cluster) as running:
        await until(lambda: metric(running, "cdms_total") > 128)
        assert running.health.not_ready is None
    assessed, committed = len(await cluster.records("alerts")), await cluster.committed("serve")
    assert assessed < 900
    assert committed == 0 if is_packed else 0 < committed <= assessed
