"""Three real brokers, each a controller too, with every topic on all of them."""

import asyncio

import pytest
from aiokafka import AIOKafkaProducer

from benchmarks.rig.cluster import Cluster, until
from safemargin.local.broker import Broker, new_cluster_id
from safemargin.local.children import free_port
from tests.stream.serving import numbered

UNFINISHED = "safemargin_unfinished_records"


@pytest.fixture
async def brokers(java_and_kafka, tmp_path):
    """Start three brokers, and yield them by node id."""
    ports = set()
    while len(ports) < 6:
        ports.add(free_port())
    controller_ports, cluster_id = {node: ports.pop() for node in (1, 2, 3)}, new_cluster_id()
    properties = {
        "controller.quorum.voters": ",".join(
            f"{node}@127.0.0.1:{port}" for node, port in controller_ports.items()
        ),
        "offsets.topic.replication.factor": "3",
        "min.insync.replicas": "2",
        "broker.heartbeat.interval.ms": "500",
        "broker.session.timeout.ms": "5000",
    }
    nodes = {
        node: Broker(
            tmp_path / f"kafka-{node}",
            ports.pop(),
            properties | {"node.id": str(node)},
            cluster_id=cluster_id,
            controller_port=port,
        )
        for node, port in controller_ports.items()
    }
    try:
        await asyncio.gather(*(broker.start() for broker in nodes.values()))
        yield nodes
    finally:
        for broker in nodes.values():
            if broker.process:
                broker.process.kill()  # a clean stop would wait for a quorum
            broker.stop()


async def feed(cluster, is_enough):
    """Send until told to stop, and return how many CDMs the brokers have acknowledged."""
    options = {"enable_idempotence": True, "request_timeout_ms": 180_000}
    sent = 0
    async with AIOKafkaProducer(bootstrap_servers=cluster.bootstrap, **options) as producer:
        while not is_enough.is_set():
            cdms = numbered(50, sent, SAT2_OBJECT_DESIGNATOR=sent + 1)
            acks = [await producer.send(cluster.topic("cdm"), cdm.encode()) for cdm in cdms]
            await asyncio.gather(*acks, asyncio.sleep(0.05))
            sent += 50
    return sent


async def leaders_of(cluster, suffix):
    async with cluster.admin() as admin:
        (topic,) = await admin.describe_topics([cluster.topic(suffix)])
    assert {len(partition["replicas"]) for partition in topic["partitions"]} == {3}
    return [partition["leader"] for partition in topic["partitions"]]


async def settle(process):
    async def is_idle():
        return await process.is_ready() and not await process.metric(UNFINISHED)

    await until(is_idle)


async def refuse_writes(cluster, process, suffix, own_configs, cdms):
    """With two brokers left, ask for three copies of what `process` writes."""
    await cluster.configure(suffix, own_configs | {"min.insync.replicas": "3"})
    await asyncio.sleep(1)  # for the other broker to hear of it
    await cluster.send(cdms, enable_idempotence=True)

    async def says_why():
        status, text = await process.get("/readyz")
        return status == 503 and "min.insync.replicas" in text

    await until(says_why)
    await process.reaches(UNFINISHED, len(cdms))
    faults = await process.metric("safemargin_kafka_faults_total")

    async def has_reconnected():
        assert not await process.is_ready()
        return await process.metric("safemargin_kafka_faults_total") > faults

    await until(has_reconnected)
    for _ in range(20):
        assert not await process.is_ready()
        await asyncio.sleep(0.1)
    assert await process.metric("safemargin_stuck_seconds", doing="writing") > 0
    assert f"writes to {cluster.topic(suffix)} fail: fewer replicas" in process.log
    await cluster.configure(suffix, own_configs)
    await settle(process)


async def test_a_dead_leader_loses_nothing_and_too_few_replicas_are_named(brokers, tmp_path):
    bootstrap = ",".join(broker.bootstrap for broker in brokers.values())
    async with Cluster(bootstrap, tmp_path) as cluster:
        cluster.env |= {"SAFEMARGIN_REPLICATION": "3", "SAFEMARGIN_ACK_TIMEOUT_S": "3"}
        service, tracker = cluster.start("serve"), cluster.start("track")
        await service.ready()
        await tracker.ready()
        is_enough = asyncio.Event()
        feeding = asyncio.create_task(feed(cluster, is_enough))
        await service.reaches("safemargin_cdms_total", 300)
        leaders = await leaders_of(cluster, "alerts")
        victim = next(node for node in await leaders_of(cluster, "cdm") if node in leaders)
        brokers[victim].process.kill()
        cluster.bootstrap = ",".join(b.bootstrap for node, b in brokers.items() if node != victim)
        before = await service.metric("safemargin_cdms_total")
        await service.reaches("safemargin_cdms_total", before + 500)
        is_enough.set()
        sent = await feeding
        await cluster.margins(sent)
        await tracker.reaches("safemargin_conjunctions", sent // 50)
        await settle(service)
        await settle(tracker)
        assert victim not in await leaders_of(cluster, "cdm")

        await refuse_writes(cluster, service, "alerts", {}, numbered(10, sent))
        await settle(tracker)
        cdms = numbered(1, sent + 10, SAT2_OBJECT_DESIGNATOR=99999)
        await refuse_writes(cluster, tracker, "conjunctions", {"cleanup.policy": "compact"}, cdms)

        ids = {event.body["message_id"] for event in await cluster.margins(sent + 11)}
        assert ids == set(map(str, range(sent + 11)))
        assert await service.metric("safemargin_records_lost_total") == 0
