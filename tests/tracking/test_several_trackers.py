"""Trackers that share a database or do not, and databases that fail, on a real broker."""

import asyncio
import resource
import sqlite3
import time
from collections import Counter
from contextlib import closing

import pytest
from aiokafka import AIOKafkaProducer

from benchmarks.rig.cdms import kvn
from benchmarks.rig.cluster import until
from tests.support.postgres import PASSWORD
from tests.support.updates import cdm, rejected, update
from tests.test_stored_formats import holds
from tests.tracking.test_track_kafka import (
    has_published,
    is_idle,
    posts_by_object,
    statuses_after,
)


async def send(cluster, level, hour, others):
    """Send one alert about each of the other objects, keyed as the service keys them."""
    made = update(level, hour, SAT2_OBJECT_DESIGNATOR="OTHER").model_dump_json()
    headers = [("ce_type", b"safemargin.margin.v1")]
    async with AIOKafkaProducer(bootstrap_servers=cluster.bootstrap) as producer:
        for other in others:
            body, key = made.replace("OTHER", str(other)).encode(), f"1001:{other}".encode()
            await producer.send(cluster.topic("alerts"), body, key, headers=headers)


async def says(tracker, words):
    async def does():
        status, text = await tracker.get("/readyz")
        return status == 503 and words in text

    await until(does)


async def test_two_trackers_share_the_work_and_outlive_a_restart_and_a_kill(
    cluster, postgres, receiver
):
    await cluster.create("alerts", "rejected")
    settings = {"database": postgres.new_database(), "webhook": receiver.url}
    first, second = (cluster.start("track", **settings, webhook_interval_s=0) for _ in range(2))
    await first.ready(), await second.ready()
    fleet = range(5000, 5200)

    # While nothing fails, each page goes out once, also when rejections arrive elsewhere.
    await send(cluster, "clear", 1, fleet)
    for other in fleet[:6]:
        rejection = rejected(0, SAT2_OBJECT_DESIGNATOR=other).body.model_dump_json()
        await cluster.send(
            [rejection], "rejected", headers=[("ce_type", b"safemargin.rejection.v1")]
        )
    await statuses_after(first, 206)
    await until(lambda: is_idle(first))
    receiver.taken.clear()  # A rejection that overtook its `clear` was posted as an `unknown`.
    await send(cluster, "concern", 2, fleet[:20])
    assert await statuses_after(first, 226) == await statuses_after(second, 226)
    await until(lambda: is_idle(second))
    assert posts_by_object(receiver) == {str(other): ["concern"] for other in fleet[:20]}

    await send(cluster, "concern", 3, fleet[:40])
    await send(cluster, "clear", 3, fleet[40:])
    await asyncio.to_thread(postgres.stop)
    try:
        await says(first, "the database"), await says(second, "the database")
        committed = await cluster.committed("track")
        await send(cluster, "concern", 4, fleet[40:60])
        assert (await first.get("/api/conjunctions"))[0] == 503
        assert await first.metric("safemargin_database_failing") == 1
        assert await cluster.committed("track") == committed
    finally:
        await asyncio.to_thread(postgres.start)
    await first.ready(), await second.ready()

    for hour in (5, 6, 7):
        await send(cluster, "concern", hour, fleet[:80])
        await send(cluster, "clear", hour, fleet[80:])
        if hour == 6:
            first.kill()
            killed = time.monotonic()
    statuses = await statuses_after(second, 1046)
    print(f"The survivor had every update after {time.monotonic() - killed:.1f} s.")
    assert Counter(status["level"] for status in statuses) == {"concern": 80, "clear": 120}
    await until(lambda: is_idle(second))
    assert posts_by_object(receiver).keys() == set(map(str, fleet[:80]))
    assert len({body["id"] for body in receiver.taken}) == 80 >= len(receiver.taken) - 2
    await has_published(cluster, 1046)
    assert PASSWORD not in first.log + second.log


async def test_a_second_database_is_refused_but_a_move_and_a_backup_catch_up(
    cluster, postgres, receiver, tmp_path
):
    def start(database):
        return cluster.start("track", database=database, webhook=receiver.url, webhook_interval_s=0)

    live, backup = tmp_path / "live.sqlite", tmp_path / "backup.sqlite"
    shared = postgres.new_database()
    receiver.answer = lambda body: (503, {})  # So the backup holds posts that are sent later.
    tracker = await start(f"sqlite:///{live}").ready()
    await send(cluster, "concern", 1, range(1, 4))
    await statuses_after(tracker, 3)
    with closing(sqlite3.connect(live)) as source, closing(sqlite3.connect(backup)) as copy:
        source.backup(copy)
    receiver.answer = lambda body: (200, {})

    intruders = start(shared), start(f"sqlite:///{backup}")
    await says(intruders[0], "another database")
    await send(cluster, "clear", 2, [1])
    for intruder in intruders:
        assert await asyncio.to_thread(intruder.popen.wait, 120) == 2
        assert "a tracker with another database is running" in intruder.log

    for updates, database in ((4, shared), (5, f"sqlite:///{backup}")):
        before = await statuses_after(tracker, updates)
        await until(lambda tracker=tracker: is_idle(tracker))
        assert await tracker.terminate() == 0
        tracker = await start(database).ready()
        assert await tracker.json("/api/conjunctions") == before
        await send(cluster, "concern", 3, [updates])
    await statuses_after(tracker, 6)
    await until(lambda: is_idle(tracker))
    assert posts_by_object(receiver) == {"1": ["concern", "clear"]} | {
        other: ["concern"] for other in "2345"
    }


async def test_with_a_full_disk_it_is_not_ready_commits_nothing_and_loses_nothing(cluster):
    tracker = await cluster.start("track").ready()
    (journal,) = cluster.data_home.rglob("*-wal")
    room = journal.stat().st_size + 50_000
    resource.prlimit(tracker.popen.pid, resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    await send(cluster, "concern", 1, range(1, 301))
    await says(tracker, "disk")
    stored = await tracker.json("/api/conjunctions")
    assert await cluster.committed("track") <= len(stored) < 300

    resource.prlimit(tracker.popen.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    await statuses_after(await tracker.ready(), 300)


@pytest.mark.parametrize("release", ["release_0_1", "release_0_2"])
async def test_a_releases_state_opens_whole_and_only_its_unsent_posts_go_out(
    cluster, receiver, release, request
):
    def about(other, level, hour):
        return kvn(cdm(level, hour, SAT2_OBJECT_DESIGNATOR=other))

    with request.getfixturevalue(release).starting_in(cluster):
        serve = cluster.start("serve")
        old = cluster.start("track", webhook=receiver.url, webhook_interval_s=0)
    await serve.ready(), await old.ready()
    await cluster.send(
        [about(1, "clear", 1), about(1, "concern", 2), about(2, "watch", 1)], key=b"k"
    )
    await statuses_after(old, 3)
    await until(lambda: receiver.taken)
    await until(lambda: old.metric("safemargin_webhook_posts_total", outcome="delivered"))
    receiver.answer = lambda body: (503, {})
    await cluster.send([about(3, "concern", 1)])
    statuses = await statuses_after(old, 4)
    await until(lambda: len(receiver.tried) > 1)
    details = [await old.json(f"/api/conjunctions/{status['id']}") for status in statuses]
    assert await old.terminate() == 0

    receiver.answer = lambda body: (200, {})
    new = await cluster.start("track", webhook=receiver.url, webhook_interval_s=0).ready()
    await until(lambda: is_idle(new))
    assert posts_by_object(receiver) == {"1": ["concern"], "3": ["concern"]}
    assert receiver.taken[1]["id"] == receiver.tried[1]["id"]
    for detail in details:
        detail.pop("unsent", None)
        assert holds(await new.json(f"/api/conjunctions/{detail['id']}"), detail)
