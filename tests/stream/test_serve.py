"""CDMs go in and events come out of `serve`, run as a process on a real broker."""

import asyncio
import base64
import gzip
import json
import subprocess

from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.partitioner import DefaultPartitioner

from benchmarks.rig import reference
from benchmarks.rig.cdms import WRITERS, crossing, kvn, xml
from benchmarks.rig.cluster import until
from tests.support.tools import program

MARGIN, CONCERN = "safemargin.margin.v1", "safemargin.concern.v1"


async def test_nasas_messages_and_one_bad_record_come_back_right(cluster):
    messages, rows, kcat = reference.messages("cara"), reference.expected("cara"), program("kcat")
    service = await cluster.start("serve").ready()
    await cluster.send([*messages[:20], b"\xff not a CDM", *messages[20:]])
    await service.reaches("safemargin_cdms_total", 54)

    events = await cluster.events("alerts")
    margins = {e.body["message_id"]: e for e in events if e.kind == MARGIN}
    concerns = [e.body for e in events if e.kind == CONCERN]
    assert len(events) == 53 + len(concerns) == len({e.id for e in events})
    for row in rows:
        reference.assert_matches(margins[row["message_id"]].body, row)
    assert concerns == [e.body for e in margins.values() if e.body["level"] == "concern"]
    (rejection,) = await cluster.events("rejected")
    assert base64.b64decode(rejection.body["original_base64"]) == b"\xff not a CDM"

    command = [kcat, "-C", "-e", "-J", "-b", cluster.bootstrap, "-t", cluster.topic("alerts")]
    lines = (await asyncio.to_thread(subprocess.check_output, command, timeout=60)).splitlines()
    assert len(lines) == len(events)
    assert all({"ce_type", "ce_id", "ce_source"} < set(json.loads(x)["headers"]) for x in lines)


async def test_every_sample_of_a_provider_has_its_outcome_through_kafka(cluster):
    messages, rows = reference.messages("formats"), reference.expected("formats")
    service = await cluster.start("serve", partitions=1).ready()
    await cluster.send(messages)
    await service.reaches("safemargin_cdms_total", len(rows))
    rejected = {e.body["offset"]: e.body for e in await cluster.events("rejected")}
    assessed = (e.body for e in await cluster.margins(0))
    for offset, row in enumerate(rows):
        reference.assert_outcome(rejected.get(offset) or next(assessed), row)


async def test_events_have_stable_ids_and_kafkas_own_partitioning(cluster):
    service = await cluster.start("serve").ready()
    swapped = crossing(SAT1_OBJECT_DESIGNATOR=2002, SAT2_OBJECT_DESIGNATOR=1001)
    await cluster.send(
        [kvn(crossing()), kvn(crossing()), kvn(crossing(401)), kvn(swapped)], key=b"k"
    )
    first, replay, corrected, other = await cluster.events("alerts", 4)
    assert first.id == replay.id != corrected.id
    assert first.key == other.key == b"1001:2002"
    assert first.record.partition == DefaultPartitioner()(first.key, [0, 1, 2], [0, 1, 2])

    assert await service.terminate() == 0
    cluster.start("serve", "--hbr", 13, "--solver", "frank-wolfe")
    await cluster.send([kvn(crossing())])
    *_, with_other_settings = await cluster.events("alerts", 5)
    assert with_other_settings.body["hard_body_radius_m"] == 13
    assert with_other_settings.id != first.id


async def test_odd_records_are_each_answered_and_counted(cluster):
    service = await cluster.start("serve", "--log-format", "json").ready()
    mixed = xml(
        crossing(MESSAGE_ID="a"), crossing(SAT1_X_UNIT="ft"), crossing(TCA=None), crossing(5)
    )
    packed = gzip.compress(kvn(*(crossing(MESSAGE_ID=f"p{i}") for i in range(2500))).encode())
    await cluster.send([None, b"", mixed, b"x" * 900_000, packed], key=b"k")
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        await cluster.send([kvn(crossing(MESSAGE_ID=codec))], compression_type=codec)
    await service.reaches("safemargin_cdms_total", 2511)

    assert len(await cluster.margins(2506)) == 2506
    rejections = sorted(
        (e.body for e in await cluster.events("rejected")), key=lambda b: b["offset"]
    )
    assert len(rejections) == 5
    assert [bool(body["original_base64"]) for body in rejections].count(True) == 1
    too_large = rejections[-1]
    assert (
        too_large["source"]
        == f"{cluster.topic('cdm')}[{too_large['partition']}]@{too_large['offset']}"
    )
    assert (
        await service.metric("safemargin_assessments_total", level="concern", mode="centralized")
        == 1
    )
    assert await service.metric("safemargin_rejections_total", cause="bad_unit") == 1
    assert await service.metric("safemargin_alert_latency_seconds_count") == 2506
    assert await service.metric("safemargin_solver_iterations_total") >= 6 * 2506
    assert await service.metric("safemargin_batch_seconds_count") >= 1
    names = [line for line in (await service.get("/metrics"))[1].splitlines() if line[0] != "#"]
    assert all(name.startswith("safemargin_") for name in names)
    assert any("[ft]" in json.loads(line)["message"] for line in service.log.splitlines())


async def test_sigterm_in_a_backlog_finishes_the_batch_and_leaves_the_group(cluster):
    await cluster.create("cdm")
    await cluster.send([kvn(crossing())] * 30_000)
    service = cluster.start("serve", group_timeout_s=60)
    await service.reaches("safemargin_consumer_lag", 1)
    assert await service.terminate() == 0
    assert 0 < await cluster.committed("serve") == len(await cluster.records("alerts")) < 30_000
    async with cluster.admin() as admin:
        (response,) = await admin.describe_consumer_groups([cluster.topic("serve")])
    assert response.groups[0][2] == "Empty"


async def test_publish_and_watch_with_filters(cluster, tmp_path):
    (tmp_path / "feed").mkdir()
    for i, write in enumerate(WRITERS):
        flats = (
            crossing(5, MESSAGE_ID=f"near{i}", SAT2_OBJECT_DESIGNATOR=i),
            crossing(MESSAGE_ID=f"far{i}"),
        )
        (tmp_path / "feed" / str(i)).write_text(write(*flats), encoding="utf-16")
    (tmp_path / "feed" / "bad").write_text(kvn(crossing(TCA=None)))
    done = await cluster.run("publish", tmp_path / "feed")
    assert (done.returncode, "TCA is missing" in done.stderr) == (1, True)
    assert len(await cluster.records("cdm")) == 11

    cluster.start("serve")
    concerns = cluster.start("watch", "--json", "--level", "concern")
    one_object = cluster.start("watch", "--object", "0003")
    await cluster.events("rejected", 1)
    await until(lambda: concerns.log.count('{"message_id') == 5 and "near3" in one_object.log)
    assert (await concerns.terminate(), await one_object.terminate()) == (0, 0)
    assert "far" not in concerns.log
    assert one_object.log.count(" CDM ") == 1


async def test_topics_get_the_partitions_and_retention_that_are_set(cluster):
    await cluster.start("serve", partitions=2, retention_days=2, replication=1).ready()

    async with cluster.admin() as admin:
        (topic,) = await admin.describe_topics([cluster.topic("alerts")])
        resource = ConfigResource(ConfigResourceType.TOPIC, topic["topic"], {"retention.ms": None})
        (response,) = await admin.describe_configs([resource])
    assert len(topic["partitions"]) == 2
    assert response.resources[0][4][0][:2] == ("retention.ms", str(2 * 86_400_000))

    too_many = cluster.start("track", replication=3)
    assert await asyncio.to_thread(too_many.popen.wait, 60) == 2
    assert "cannot create the topic" in too_many.log
