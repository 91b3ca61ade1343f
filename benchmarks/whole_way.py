"""Measures the whole way from a CDM on Kafka to its status and its page, on real passes."""

import asyncio
import re
import time
from collections import Counter
from datetime import UTC, datetime
from statistics import median

import numpy as np
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

import safemargin
from benchmarks.measuring import Comparison, ratio
from benchmarks.streaming import PARTITIONS, bare_loop, drain_rate, fresh, stopwatch
from benchmarks.tracker import UPDATES, rounds_of_cdms, send
from safemargin.assessment.model import iso_time
from tests.support.receiver import receiving


async def start_tracker(cluster, receiver):
    return await cluster.start("track", webhook=receiver.url, webhook_interval_s=0).ready()


async def alerts_published(cluster):
    partitions = [TopicPartition(cluster.topic("alerts"), n) for n in range(PARTITIONS)]
    async with AIOKafkaConsumer(bootstrap_servers=cluster.bootstrap) as consumer:
        return sum((await consumer.end_offsets(partitions)).values())


async def wait_until_paged(cluster, tracker, cdms):
    """Wait until `serve` has taken so many CDMs, and the tracker has stored and posted them all."""

    async def is_served():
        return await cluster.committed("serve") >= cdms

    async def is_tracked():
        return await cluster.committed("track") >= await alerts_published(cluster)

    async def is_posted():
        return not await tracker.metric("safemargin_webhook_unsent")

    # Asking all three each time, or more often, would take the services' cores.
    async with asyncio.timeout(600):
        for is_done in (is_served, is_tracked, is_posted):
            while not await is_done():  # noqa: ASYNC110
                await asyncio.sleep(0.2)


async def check_board(tracker, receiver, passes):
    """Check that no update was lost, and that every concern on the board was posted."""
    statuses = await tracker.json("/api/conjunctions")
    assert Counter(status["updates"] for status in statuses) == {UPDATES: passes}
    concerns = {status["id"] for status in statuses if status["level"] == "concern"}
    assert concerns
    assert concerns <= {post["status"]["id"] for post in receiver.taken}


async def drain_row(bootstrap, folder, passes=1000):
    cdms = [cdm for cdms in rounds_of_cdms(passes, UPDATES) for cdm in cdms]
    ours, theirs = [], []
    for _ in range(3):
        async with fresh(bootstrap, folder) as cluster, receiving() as receiver:
            await send(cluster, "cdm", cdms)
            tracker = await start_tracker(cluster, receiver)
            await cluster.start("serve").ready()
            started = time.perf_counter()
            await wait_until_paged(cluster, tracker, len(cdms))
            ours.append(len(cdms) / (time.perf_counter() - started))
            await check_board(tracker, receiver, passes)
        async with fresh(bootstrap, folder) as cluster:
            await send(cluster, "cdm", cdms)
            async with bare_loop(cluster):
                theirs.append(await drain_rate(cluster, len(cdms)))
    rates = [f"{median(rates):,.0f} /s" for rates in (ours, theirs)]
    path = f"The whole way: draining {passes:,} real passes of {UPDATES} updates"
    return Comparison(path, "a bare aiokafka loop", *rates, ratio(ours, theirs))


def from_another_provider(cdm):
    """Return the CDM as a new source's, whose concern is always posted."""
    cdm = re.sub(rb"(?m)^ORIGINATOR *=.*$", b"ORIGINATOR = ANOTHER", cdm)
    created = iso_time(datetime.now(UTC))[:19].encode()
    return re.sub(rb"(?m)^CREATION_DATE *=.*$", b"CREATION_DATE = " + created, cdm)


async def delay_row(bootstrap, folder, passes=1500, timed=500):
    *earlier, last = rounds_of_cdms(passes, UPDATES)
    concerns = [cdm for _, cdm in last if safemargin.assess(cdm)[0].level == "concern"][:timed]
    history = [cdm for cdms in earlier for cdm in cdms]
    async with (
        fresh(bootstrap, folder) as ours,
        fresh(bootstrap, folder) as theirs,
        receiving() as receiver,
    ):
        await send(ours, "cdm", history)
        ours.start("serve")
        await wait_until_paged(ours, await start_tracker(ours, receiver), len(history))
        producer = AIOKafkaProducer(bootstrap_servers=bootstrap)
        posted, seconds = asyncio.Event(), []
        receiver.answer = lambda body: posted.set() or (200, {})
        async with bare_loop(theirs), stopwatch(theirs) as time_theirs, producer:
            await time_theirs(concerns[0])  # This waits for the loop to start.
            for cdm in map(from_another_provider, concerns):
                posted.clear()
                started = time.perf_counter()
                await producer.send(ours.topic("cdm"), cdm)
                await asyncio.wait_for(posted.wait(), 60)
                seconds.append(time.perf_counter() - started)
                assert receiver.taken[-1]["status"]["originator"] == "ANOTHER"
                await asyncio.sleep(0.02)  # All processes commit and go idle in this time.
                seconds.append(await time_theirs(cdm))
    p99 = np.percentile(np.reshape(seconds, (-1, 2)), 99, axis=0)
    path = f"The whole way: a 20th CDM to its page, 99th percentile of {len(concerns)}"
    times = [f"{value * 1e3:.1f} ms" for value in p99]
    return Comparison(path, "the same loop", *times, f"{p99[0] / p99[1]:.1f}")


async def whole_way_rows(bootstrap, folder):
    yield await drain_row(bootstrap, folder)
    yield await delay_row(bootstrap, folder)
