"""No CDM is lost when the service, the broker or the computation fails."""

import asyncio
import json
from collections import defaultdict

import aiohttp
import pytest
from aiokafka import AIOKafkaProducer

from benchmarks.rig.cluster import Cluster, until
from benchmarks.rig.operators import PRECISE, Operators, own_record
from safemargin.errors import SetupError
from safemargin.local.broker import Broker
from safemargin.local.children import free_port
from safemargin.stream import health, processor
from safemargin.stream.kafka.publisher import Publisher
from tests.stream.serving import all_committed, numbered, serving


async def test_three_kills_during_a_backlog_lose_nothing(cluster):
    await cluster.create("cdm")
    await cluster.send(numbered(40_000))
    for _ in range(3):
        service = cluster.start("serve", group_timeout_s=2)
        await service.reaches("safemargin_cdms_total", 1500)
        service.kill()
        assert await cluster.committed("serve") < 40_000
    cluster.start("serve")
    await all_committed(cluster, 40_000)
    ids = defaultdict(set)
    for record in await cluster.records("alerts"):
        ids[json.loads(record.value)["message_id"]].add(dict(record.headers)["ce_id"])
    assert ids.keys() == set(map(str, range(40_000)))
    assert {len(repeats) for repeats in ids.values()} == {1}


async def test_everything_waits_for_the_broker_and_recovers_from_its_restart(
    java_and_kafka, tmp_path
):
    broker, operators = Broker(tmp_path / "kafka", free_port()), Operators(tmp_path)
    for name in PRECISE:
        operators.give(name, own_record(name, height_m=400))  # It must agree with the CDMs' states.
    try:
        async with Cluster(broker.bootstrap, tmp_path) as cluster:
            service, tracker = (
                cluster.start("serve", *operators.serve_flags),
                cluster.start("track"),
            )
            everyone = [
                service,
                tracker,
                *(operators.start_agent(cluster, name) for name in PRECISE),
            ]
            await until(lambda: all("Waiting for the broker" in p.log for p in everyone))
            assert [(await service.get(path))[0] for path in ("/healthz", "/readyz")] == [200, 503]
            await broker.start()
            for process in everyone:
                await process.ready()

            unregistered = {"SAT1_OBJECT_DESIGNATOR": "5", "SAT2_OBJECT_DESIGNATOR": "6"}
            await cluster.send([*numbered(100), *numbered(8000, 100, **unregistered)])
            await service.reaches("safemargin_cdms_total", 1)
            broker.process.kill()
            broker.stop()

            async def none_is_ready():
                return not any([await process.is_ready() for process in everyone])

            await until(none_is_ready)
            await broker.start()
            for process in everyone:
                await process.ready()
            await cluster.send(numbered(1, 8100, CREATION_DATE="2031-03-02T00:00:00"))

            assert len({event.id for event in await cluster.margins(8101)}) == 8101
            private = await cluster.margins(101, "private")
            assert (len({e.id for e in private}), {e.body["level"] for e in private}) == (
                101,
                {"clear"},
            )

            async def is_tracked():
                statuses = await tracker.json("/api/conjunctions?object=1001")
                return [(s["message_id"], s["mode"]) for s in statuses] == [("8100", "private")]

            await until(is_tracked)
            await until(cluster.has_no_sessions)
    finally:
        broker.stop()


async def test_a_send_that_the_broker_refuses_commits_nothing(cluster):
    async with serving(cluster) as service:
        await until(lambda: service.health.not_ready is None)
        await cluster.configure("alerts", {"max.message.bytes": "100"})
        await cluster.send(numbered(10))
        await until(lambda: "MessageSizeTooLarge" in (service.health.not_ready or ""))
        assert await cluster.committed("serve") == 0
        await asyncio.wait([service.task])
    with pytest.raises(SetupError, match=f"{cluster.topic('alerts')} .* max.message.bytes"):
        service.task.result()
    await cluster.configure("alerts", {})
    async with serving(cluster):
        assert len(await cluster.margins(10)) == 10
        await all_committed(cluster, 10)


async def test_a_send_that_is_never_acknowledged_commits_nothing(cluster, monkeypatch, caplog):

    send_batch = AIOKafkaProducer.send_batch

    async def lose_the_acknowledgement(*arguments, **options):
        await (await send_batch(*arguments, **options))
        return asyncio.Future()

    async with serving(cluster, ack_timeout_s=1):
        with monkeypatch.context() as patch:
            patch.setattr(AIOKafkaProducer, "send_batch", lose_the_acknowledgement)
            await cluster.send(numbered(10), key=b"k")
            await until(lambda: "TimeoutError" in caplog.text)
            assert await cluster.committed("serve") == 0
        await all_committed(cluster, 10)
    events = await cluster.margins(10)
    assert len(events) > 10 == len({event.id for event in events})


async def test_a_cdm_that_makes_the_computation_raise_is_rejected_alone(cluster, monkeypatch):
    assess_batch = processor.assess_batch

    def fail_on_seven(cdms, policy):
        if any(cdm.message_id == "7" for cdm in cdms):
            raise FloatingPointError
        return assess_batch(cdms, policy)

    monkeypatch.setattr(processor, "assess_batch", fail_on_seven)
    async with serving(cluster):
        await cluster.send(numbered(20), key=b"k")
        await all_committed(cluster, 20)
    (rejection,) = await cluster.events("rejected")
    assert (rejection.body["message_id"], rejection.body["cause"]) == ("7", "internal")
    assert len(await cluster.margins(19)) == 19


async def test_a_loop_that_raises_ends_the_service_with_its_error(cluster, monkeypatch):
    monkeypatch.setattr(Publisher, "send", None)
    async with serving(cluster) as service:
        await cluster.send(numbered(1))
        with pytest.raises(TypeError):
            await asyncio.wait_for(service.task, 60)
    assert await cluster.committed("serve") == 0


async def test_a_loop_that_hangs_makes_healthz_fail(cluster, monkeypatch):
    release = asyncio.Event()
    monkeypatch.setattr(Publisher, "send", lambda *_: release.wait())
    monkeypatch.setattr(health, "STALL_S", 2)
    async with serving(cluster) as service, aiohttp.ClientSession() as http:

        async def is_failing():
            async with http.get(
                f"http://127.0.0.1:{service.settings.metrics_port}/healthz"
            ) as reply:
                return reply.status == 503

        await until(lambda: service.health.not_ready is None)
        await cluster.send(numbered(1))
        await until(is_failing)
        release.set()
