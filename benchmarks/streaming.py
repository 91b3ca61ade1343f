"""Measures `serve` on a real broker, and compares it with a loop that computes nothing."""

import asyncio
import json
import sys
import time
from contextlib import asynccontextmanager
from itertools import cycle, islice
from statistics import median

import numpy as np
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

import safemargin
from benchmarks.curves import slow_passes
from benchmarks.formats import in_each_format
from benchmarks.measuring import Comparison, peak_memory_mb, ratio
from benchmarks.rig import reference
from benchmarks.rig.cluster import Cluster
from safemargin.local.children import end, spawn

PARTITIONS = 6


@asynccontextmanager
async def fresh(bootstrap, folder):
    async with Cluster(bootstrap, folder, PARTITIONS, shows_logs=False) as cluster:
        await cluster.create("cdm", "alerts")
        yield cluster
    names = [cluster.topic(suffix) for suffix in await cluster.topics()]
    async with cluster.admin() as admin:
        await admin.delete_topics(names)


@asynccontextmanager
async def bare_loop(cluster):
    alert = cluster.folder / "alert.json"
    alert.write_text(safemargin.assess(reference.messages("cara")[0])[0].model_dump_json())
    command = [
        sys.executable,
        "-m",
        "benchmarks.bare_loop",
        cluster.bootstrap,
        cluster.prefix,
        alert,
    ]
    child = spawn(command, cluster.folder / "bare.log")
    try:
        yield
    finally:
        end(child)


async def fill(cluster, count, messages=None):
    messages = islice(cycle(messages or reference.fast_passes()[0]), count)
    while part := list(islice(messages, 10_000)):
        await cluster.send(part)


async def drain_rate(cluster, count, skip=0):
    """Return the CDMs a second, from the first commit after `skip` to the last."""
    async with cluster.admin() as admin, asyncio.timeout(600):
        first = None
        while True:
            offsets = await admin.list_consumer_group_offsets(cluster.topic("serve"))
            done, now = sum(entry.offset for entry in offsets.values()), time.perf_counter()
            if done >= count:
                return (count - first[0]) / (now - first[1])
            if done > skip and not first:
                first = done, now
            await asyncio.sleep(0.02)


async def check_alerts(cluster, count):
    rows = {row["message_id"]: row for row in reference.fast_passes()[1]}
    records = await cluster.records("alerts")
    bodies = [r.value for r in records if ("ce_type", b"safemargin.margin.v1") in r.headers]
    assert len(bodies) == count
    for report in map(json.loads, set(bodies)):
        reference.assert_matches_with_curve(report, rows[report["message_id"]])


async def throughput_row(bootstrap, folder, form, target, count=50_000):
    ours, theirs, messages = [], [], in_each_format(reference.fast_passes()[0])[form]
    for _ in range(5):
        async with fresh(bootstrap, folder) as cluster:
            await fill(cluster, count, messages)
            cluster.start("serve")
            ours.append(await drain_rate(cluster, count))
            await check_alerts(cluster, count)
        async with fresh(bootstrap, folder) as cluster:
            await fill(cluster, count, messages)
            async with bare_loop(cluster):
                theirs.append(await drain_rate(cluster, count))
    rates = [f"{median(rates):,.0f} /s" for rates in (ours, theirs)]
    path = f"`serve` draining {count:,} fast passes as {form}"
    return Comparison(path, "a bare aiokafka loop", *rates, ratio(ours, theirs), target)


@asynccontextmanager
async def stopwatch(cluster):
    """Yield a function that sends one CDM, and returns the seconds until an alert arrives."""
    async with (
        AIOKafkaProducer(bootstrap_servers=cluster.bootstrap) as producer,
        AIOKafkaConsumer(
            bootstrap_servers=cluster.bootstrap, auto_offset_reset="earliest"
        ) as consumer,
    ):
        consumer.assign([TopicPartition(cluster.topic("alerts"), n) for n in range(PARTITIONS)])

        async def time_one(message, marker=b""):
            started = time.perf_counter()
            await producer.send(cluster.topic("cdm"), message)
            async with asyncio.timeout(120):
                while True:
                    record = await consumer.getone()
                    if (
                        "ce_type",
                        b"safemargin.margin.v1",
                    ) in record.headers and marker in record.value:
                        return time.perf_counter() - started

        yield time_one


async def latency_row(bootstrap, folder):
    async with fresh(bootstrap, folder) as ours, fresh(bootstrap, folder) as theirs:
        ours.start("serve")
        async with (
            bare_loop(theirs),
            stopwatch(ours) as time_ours,
            stopwatch(theirs) as time_theirs,
        ):
            seconds = []
            for message in islice(cycle(reference.fast_passes()[0]), 2200):
                for time_one in (time_ours, time_theirs):
                    seconds.append(await time_one(message))
                    await asyncio.sleep(0.008)  # It commits and goes idle in this time.
        await check_alerts(ours, 2200)
    turns = np.reshape(seconds[400:], (5, -1, 2))
    p99, overall = np.percentile(turns, 99, axis=1), np.percentile(turns, 99, axis=(0, 1))
    times = [f"{value * 1e3:.1f} ms" for value in overall]
    path = "One CDM to its alert, 99th percentile"
    return Comparison(path, "the same loop", *times, ratio(*p99.T), "≤ 2")


async def slow_burst_row(bootstrap, folder, count=6_000):
    async with fresh(bootstrap, folder) as cluster:
        service = await cluster.start("serve").ready()
        await fill(cluster, count, [message for message, _ in slow_passes()])
        commits = {}  # It maps each count to when it was first seen.
        async with asyncio.timeout(600):
            while count not in commits:
                assert await service.is_ready()
                commits.setdefault(await cluster.committed("serve"), time.perf_counter())
                await asyncio.sleep(0.05)
        assert all(event.body["curved"] for event in await cluster.margins(1))
    times = list(commits.values())
    rate, pause = (count - min(commits)) / (times[-1] - times[0]), np.diff(times).max()
    result = f"{rate:,.0f} /s, always ready; at most {pause:.1f} s between commits"
    return f"`serve` on a burst of {count:,} slow passes", result


async def stream_rows(bootstrap, folder):
    yield await throughput_row(bootstrap, folder, "KVN", "≥ 0.30")
    yield await throughput_row(bootstrap, folder, "JSON", "")
    yield await latency_row(bootstrap, folder)
    yield await slow_burst_row(bootstrap, folder)


async def scale_rows(bootstrap, folder):
    for count, instances in ((50_000, 1), (500_000, 1), (200_000, 2)):
        async with fresh(bootstrap, folder) as cluster:
            await fill(cluster, count)
            services = [cluster.start("serve") for _ in range(instances)]
            rate = await drain_rate(cluster, count, skip=40_000 * (instances - 1))
            peak = max(peak_memory_mb(service.popen.pid) for service in services)
            yield (
                f"`serve` × {instances}, {count:,} CDMs",
                f"{count / rate:.1f} s, {rate:,.0f} /s, peak {peak:.0f} MB",
            )
