import asyncio
import json
import shutil
from collections import defaultdict

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import NewPartitions

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import until
from benchmarks.rig.operators import Operators, own_record
from tests.support.updates import cdm, update


async def statuses_after(tracker, updates):
    async def have_arrived():
        statuses = await tracker.json("/api/conjunctions")
        return sum(status["updates"] for status in statuses) == updates and statuses

    return await until(have_arrived)


async def has_published(cluster, updates):
    """Wait until the conjunctions topic has so many updates in all."""

    async def has_them():
        last = {event.key: event.body for event in await cluster.events("conjunctions")}
        return sum(body["updates"] for body in last.values() if body) == updates

    await until(has_them)


async def test_a_restart_a_newer_clear_and_a_late_concern_give_one_clear_conjunction(
    cluster, database
):
    cluster.env["SAFEMARGIN_DATABASE"] = database
    await cluster.start("serve").ready()
    tracker = await cluster.start("track").ready()
    await cluster.send([kvn(cdm("concern", 2))])
    (before,) = await statuses_after(tracker, 1)
    assert (before["level"], await tracker.metric("safemargin_open_concerns")) == ("concern", 1)
    assert await tracker.terminate() == 0

    tracker = await cluster.start("track").ready()
    assert await tracker.json("/api/conjunctions") == [before]
    await cluster.send([b"not JSON"], "alerts", headers=[("ce_type", b"safemargin.margin.v1")])
    await cluster.send([kvn(cdm("clear", 3)), kvn(cdm("concern", 1))], key=b"k")
    (after,) = await statuses_after(tracker, 3)
    assert (after["id"], after["level"], after["message_id"]) == (before["id"], "clear", "clear@3")

    await has_published(cluster, 3)
    record = (await cluster.events("conjunctions"))[-1]
    assert (record.key.decode(), record.body["version"], record.body["level"]) == (
        after["id"],
        1,
        "clear",
    )
    assert len((await tracker.json(f"/api/conjunctions/{after['id']}"))["history"]) == 3
    for query, count in {
        "level=concern": 0,
        "level=clear,watch": 1,
        "object=1001": 1,
        "object=7": 0,
        "limit=0": 0,
    }.items():
        assert len(await tracker.json(f"/api/conjunctions?{query}")) == count
    for path, status in {"?level=red": 400, "?limit=-1": 400, "/absent": 404}.items():
        assert (await tracker.get(f"/api/conjunctions{path}"))[0] == status


async def is_idle(tracker):
    """Whether it has read every alert, and posted all that it owes."""
    summary = await tracker.json("/api/summary")
    return not summary["warnings"] and await tracker.metric("safemargin_webhook_unsent") == 0


async def test_two_changes_in_ten_updates_survive_a_failing_receiver_and_a_lost_volume(
    cluster, receiver
):
    # It goes by the path, since a request of the first tracker may be handled after its death.
    receiver.answer = lambda body: (200 if receiver.paths[-1] == "/mended" else 503, {})
    await cluster.start("serve").ready()
    first = await cluster.start("track", "--webhook", receiver.url).ready()
    levels = ["clear"] * 3 + ["concern"] * 4 + ["clear"] * 3
    await cluster.send([kvn(cdm(level, hour)) for hour, level in enumerate(levels)], key=b"k")
    await statuses_after(first, 10)  # tracking has not waited for the receiver
    await until(lambda: len(receiver.tried) >= 2)
    await has_published(cluster, 10)
    first.kill()
    shutil.rmtree(cluster.data_home)  # Its volume is lost too.

    second = cluster.start("track", webhook=f"{receiver.url}/mended")
    await second.reaches("safemargin_webhook_posts_total", 2, outcome="delivered")
    await until(lambda: is_idle(second))
    assert [body["status"]["level"] for body in receiver.taken] == ["concern", "clear"]
    assert receiver.taken[0] == receiver.tried[0]
    assert "ONE (1001)" in receiver.taken[0]["text"]
    assert "HTTP 503" in first.log
    assert "s3cr3t" not in first.log + second.log


async def test_an_old_conjunction_is_removed_and_a_later_format_is_not_overwritten(cluster):
    await cluster.start("serve").ready()
    tracker = await cluster.start("track").ready()
    await cluster.send([kvn(cdm("concern", 1, TCA="2001-01-01T00:00:00"))])
    await cluster.events("conjunctions", 1)
    await tracker.terminate()  # With a short time from the start, it might never be published.
    tracker = await cluster.start("track", "--keep-days", 1e-5).ready()
    kept, tombstone = await cluster.events("conjunctions", 2)
    assert (tombstone.key, tombstone.body) == (kept.key, None)
    assert await tracker.json("/api/conjunctions") == []
    await tracker.terminate()

    await cluster.send([json.dumps(kept.body | {"version": 2})], "conjunctions", key=b"later")
    tracker = cluster.start("track")
    assert await asyncio.to_thread(tracker.popen.wait, 60) == 2
    assert "format version 2" in tracker.log


def other_of(status):
    return status["objects"][1]["designator"]


def posts_by_object(receiver):
    posts = defaultdict(list)
    for body in receiver.taken:
        posts[other_of(body["status"])].append(body["status"]["level"])
    return posts


async def test_a_bad_day_through_kafka_an_agent_the_board_and_a_webhook(
    cluster, receiver, tmp_path
):
    """The operator owns 1001. Each case has its own other object, named for it."""

    def public(case, hour, height_m=40, **changes):
        flat = {"height_m": height_m, "sigmas2": (2, 30, 2), "SAT2_OBJECT_DESIGNATOR": case}
        return cdm("concern", hour, **flat | changes)

    def own(case, height_m=40, created="2031-03-01T01:00:00"):
        return own_record("alpha", height_m, SAT2_OBJECT_DESIGNATOR=case, CREATION_DATE=created)

    def give(file, sigma_m):
        wide = crossing(40, (sigma_m, 20, 3), None, SAT2_OBJECT_DESIGNATOR="fixed")
        operators.give("alpha", wide | {"CREATION_DATE": "2031-03-01T01:00:00"}, file=file)

    def unowned(case, level, hour, **changes):
        return cdm(level, hour, SAT1_OBJECT_DESIGNATOR=7, SAT2_OBJECT_DESIGNATOR=case, **changes)

    async def shows(case, level, mode="centralized", updates=1):
        async def has_come():
            found = await tracker.json(f"/api/conjunctions?object={case}")
            wanted = (s for s in found if (s["level"], s["mode"]) == (level, mode))
            return next((s for s in wanted if s["updates"] >= updates), None)

        return await until(has_come)

    operators = Operators(tmp_path, beta=[])
    stale = own("stale", 400, "2031-02-23T01:00:00")
    operators.give("alpha", own("routine"), own("corrected"), stale)
    give("fixed.kvn", 30)
    serve = cluster.start("serve", *operators.serve_flags)
    patient = {"private_hold_s": 300, "webhook_interval_s": 0}  # the machine may be busy
    tracker = cluster.start("track", webhook=receiver.url, **patient)
    await serve.ready()
    agent = await operators.start_agent(cluster, "alpha", peer=False).ready()
    await tracker.ready()

    whole = kvn(unowned("cut", "concern", 1))
    own_ephemeris, what_if = ({"SAT1_EPHEMERIS_NAME": f"7_{x}"} for x in ("operational", "special"))
    await cluster.send(
        [
            kvn(public("stale", 1, 5), public("corrected", 1), public("fixed", 1)),
            kvn(unowned("undated", "concern", 1), unowned("undated", "clear", None)),
            kvn(unowned("what-if", "concern", 1, **own_ephemeris)),
            kvn(unowned("what-if", "clear", 2, **what_if)),
            kvn(unowned("sources", "concern", 1, **own_ephemeris)),
            kvn(unowned("sources", "clear", 2, SAT1_EPHEMERIS_NAME="NONE")),
            kvn(unowned("UNKNOWN", "concern", 1)),
            kvn(unowned("UNKNOWN", "clear", 2, TCA="2031-03-03T12:40:15")),
            *(whole, whole[: whole.rindex("CR_R")]),
            kvn(unowned("ended", "concern", 1), unowned("ended", "clear", 2)),
            kvn(unowned("over", "concern", 1, TCA="2001-01-01T00:00:00")),
            kvn(unowned("rejected", "clear", 1)),
        ],
        key=b"k",
    )
    for hour in (1, 2, 3):
        await cluster.send([kvn(public("routine", hour))])
        await shows("routine", "clear", "private", 2 * hour)
    assert "stale_record" in (await shows("stale", "concern", updates=2))["note"]
    for case in ("undated", "what-if", "sources", "cut"):
        assert (await shows(case, "concern", updates=2))["note"]
    for case, level in (("UNKNOWN", "concern"), ("UNKNOWN", "clear"), ("ended", "clear")):
        await shows(case, level)
    await shows("rejected", "clear")
    await cluster.send([kvn(unowned("rejected", "clear", 2, SAT2_X="far"))])
    assert "OBJECT2 X is 'far'" in (await shows("rejected", "unknown"))["why"]

    await shows("fixed", "concern", "private")
    for sigma_m, level in ((1, "clear"), (30, "concern")):
        give("fixed.kvn", sigma_m)
        await cluster.send([kvn(public("fixed", 1))])
        await shows("fixed", level, "private")
    await until(lambda: is_idle(tracker))

    await shows("corrected", "clear", "private")
    agent.kill()
    await cluster.send([kvn(public("corrected", 1, 5))])
    await shows("corrected", "concern", updates=3)
    assert posts_by_object(receiver) == {
        **{case: ["concern"] for case in ("stale", "undated", "what-if", "sources", "cut")},
        "UNKNOWN": ["concern"],
        "ended": ["concern", "clear"],
        "rejected": ["unknown"],
        "fixed": ["concern", "clear", "concern"],
    }
    assert 0 <= (await tracker.json("/api/summary"))["newest_assessment_age_s"] < 600


async def send_alerts(cluster, assessments, partitions):
    async with AIOKafkaProducer(bootstrap_servers=cluster.bootstrap) as producer:
        for assessment, partition in zip(assessments, partitions, strict=True):
            body, headers = assessment.model_dump_json(), [("ce_type", b"safemargin.margin.v1")]
            topic = cluster.topic("alerts")
            await producer.send_and_wait(topic, body.encode(), partition=partition, headers=headers)


async def rewind(cluster):
    """What the tracker finds once its offsets have expired."""
    options = {"group_id": cluster.topic("track"), "enable_auto_commit": False}
    async with AIOKafkaConsumer(bootstrap_servers=cluster.bootstrap, **options) as consumer:
        numbers = {record.partition for record in await cluster.records("alerts")}
        partitions = [TopicPartition(cluster.topic("alerts"), number) for number in numbers]
        consumer.assign(partitions)
        await consumer.commit(dict.fromkeys(partitions, 0))


async def test_new_partitions_a_first_webhook_and_lost_offsets(cluster, receiver):
    tracker = await cluster.start("track").ready()
    ended = [update("concern", 1), *(update("clear", 2 + i / 4) for i in range(40))]
    await send_alerts(cluster, ended, [0] * 41)
    await statuses_after(tracker, 41)
    async with cluster.admin() as admin:
        await admin.create_partitions({cluster.topic("alerts"): NewPartitions(6)})

        async def broker_knows_them():
            (topic,) = await admin.describe_topics([cluster.topic("alerts")])
            return len(topic["partitions"]) == 6

        await until(broker_knows_them)
    concerns = [update("concern", 1, SAT2_OBJECT_DESIGNATOR=f"P{n}") for n in range(6)]
    await send_alerts(cluster, concerns, range(6))
    before = await statuses_after(tracker, 47)

    for _ in range(2):
        assert await tracker.terminate() == 0
        await rewind(cluster)
        tracker = await cluster.start("track", webhook=receiver.url, webhook_interval_s=0).ready()
        await until(lambda: len(receiver.taken) >= 6)
        await until(lambda tracker=tracker: is_idle(tracker))
        assert await tracker.json("/api/conjunctions") == before
        assert posts_by_object(receiver) == {f"P{n}": ["concern"] for n in range(6)}


async def test_a_silent_feed_is_posted_once_by_a_tracker_with_a_secret(cluster, receiver, tmp_path):
    (tmp_path / "secret").write_text("sesame\n")
    await cluster.create("alerts")
    await send_alerts(cluster, [update("clear", 1), update("watch", 2)], [0, 0])
    flags = ["--silent-after-hours", 1e-4, "--board-secret-file", tmp_path / "secret"]
    settings = {"webhook": receiver.url, "webhook_concerns_only": True}
    tracker = await cluster.start("track", *flags, **settings).ready()
    assert (await tracker.get("/api/summary"))[0] == 401

    async def is_noted():
        return (await cluster.events("conjunctions", 1))[-1].body["silence_posted"]

    await until(is_noted)
    await tracker.terminate()
    shutil.rmtree(cluster.data_home)
    tracker = await cluster.start("track", *flags, **settings).ready()
    await asyncio.sleep(1)
    assert [body["kind"] for body in receiver.taken] == ["feed_silent"]
    assert await tracker.metric("safemargin_newest_assessment_age_seconds") > 1
