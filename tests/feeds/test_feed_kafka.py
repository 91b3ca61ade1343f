"""`safemargin feed`, from a stand-in to a real broker."""

import asyncio
import json
import re
import time
from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest
from aiohttp import web

from benchmarks.rig.cdms import assessed, kvn
from benchmarks.rig.cluster import until
from safemargin.errors import SetupError
from safemargin.feeds import loop, schedule, scheduler, space_track
from safemargin.feeds.loop import FeedLoop
from safemargin.feeds.provider import FeedError
from safemargin.feeds.settings import FeedSettings
from safemargin.stream import events
from safemargin.stream.feed_status import update_statuses, why_overdue
from safemargin.stream.kafka.publisher import Publisher
from tests.feeds.polling import PROVIDERS, provider_for
from tests.feeds.stand_ins import PASSWORD, SpaceTrack, Starlink, numbered, stand_in_for
from tests.support.receiver import receiving


async def values(cluster):
    return Counter(record.value for record in await cluster.records("cdm"))


async def statuses(cluster):
    update_statuses(found := {}, await cluster.records("cursors"))
    return found


async def overdue(cluster, after=timedelta(0)):
    (status,) = (await statuses(cluster)).values()
    return why_overdue(status, datetime.now(UTC) + after, timedelta(minutes=5))


def feed_for(cluster, stand_in):
    return FeedLoop(FeedSettings.exactly(**cluster.options), provider_for(stand_in))


async def once(cluster, *arguments, **settings):
    env = {f"SAFEMARGIN_{name.upper()}": str(value) for name, value in settings.items()}
    return await cluster.run("feed", *arguments, "--once", env=env)


@pytest.mark.parametrize("name", PROVIDERS)
async def test_a_feed_that_is_killed_in_mid_page_loses_and_repeats_nothing(cluster, tmp_path, name):
    async with stand_in_for(name, tmp_path) as stand_in:
        cdms = [stand_in.add(number) for number in range(620)]
        stand_in.faults, arguments = [None, "hang"], (name, "--url", stand_in.url)
        process = cluster.start("feed", *arguments, **stand_in.settings)
        await until(lambda: stand_in.is_hanging.is_set() or process.popen.poll() is not None)
        assert await process.metric("safemargin_feed_cdms_total", provider=name) == 500
        assert await process.metric("safemargin_feed_last_success_timestamp_seconds") > 1e9
        process.kill()

        cdms.append(stand_in.add(620))
        stand_in.faults = ["error"]
        done = await once(cluster, *arguments, **stand_in.settings)
    assert (done.returncode, "Sent 121 to" in done.stdout) == (0, True), done.stderr
    records = await cluster.records("cdm")
    assert Counter(record.value for record in records) == Counter(cdms)
    assert b"1001:5620" in {record.key for record in records}
    stored = repr([(r.key, r.value) for r in await cluster.records("cursors")])
    assert name == "starlink" or PASSWORD not in process.log + done.stderr + stored


async def test_a_folder_feed_that_is_killed_in_mid_file_loses_nothing(cluster, tmp_path):
    (inbox := tmp_path / "inbox").mkdir()
    cdms = [kvn(numbered(number)).encode() for number in range(6000)]
    (inbox / "a").write_bytes(b"".join(cdms[:499]))
    (inbox / "b").write_bytes(b"".join(cdms[499:]))
    process = cluster.start("feed", "folder", inbox, feed_settle_s=0.1)
    await until(lambda: "Fetched 500" in process.log or process.popen.poll() is not None)
    process.kill()
    done = await once(cluster, "folder", inbox, feed_settle_s=0.1)
    assert done.returncode == 0, done.stderr
    counts = await values(cluster)
    assert set(counts) == set(cdms)
    assert sum(counts[cdm] for cdm in cdms[:499]) in (
        499,
        2 * 499,
    )  # if killed before the cursor moved
    assert max(counts.values()) <= 2


async def test_space_track_keeps_its_eight_hours_and_stops_at_a_wrong_password(cluster, tmp_path):
    async with SpaceTrack() as stand_in:
        arguments, file = ("space-track", "--url", stand_in.url), tmp_path / "password"
        login = {"feed_user": stand_in.settings["feed_user"], "feed_password_file": file}
        file.write_text("hunter2\n")
        refused = cluster.start("feed", *arguments, **login)
        await until(lambda: refused.popen.poll() is not None)
        assert (refused.popen.returncode, stand_in.logins) == (2, 1)
        assert ("refused the login" in refused.log, "hunter2" in refused.log) == (True, False)

        await feed_for(cluster, stand_in).run_once()
        assert "refused the login" in await overdue(cluster)  # A one-off run does not hide it.
        file.write_text(PASSWORD + "\n")
        restarted = cluster.start("feed", *arguments, **login)
        await restarted.ready()
        await until(lambda: "The next poll" in restarted.log)
        due = datetime.fromisoformat(re.search("poll is at (.*) UTC", restarted.log)[1] + "Z")
        assert due - datetime.now(UTC) > timedelta(hours=7.8)
        assert (await restarted.terminate(), len(stand_in.queries)) == (0, 1)

    assert await overdue(cluster) is None
    (name,) = await statuses(cluster)
    assert f"--retire {name}" in await overdue(cluster, timedelta(minutes=7))
    misspelt = await cluster.run("feed", "--retire", "space-track")
    assert (misspelt.returncode, name in misspelt.stderr) == (2, True)
    retired = await cluster.run("feed", "--retire", name)
    assert (retired.returncode, await statuses(cluster)) == (0, {})


async def test_space_track_s_daily_queries_are_not_spent_on_errors(cluster):
    async def queries_until(error, *faults):
        stand_in.faults, before = list(faults), len(stand_in.queries)
        with pytest.raises(error):
            await feed_for(cluster, stand_in).run_once()
        stand_in.faults = []
        return len(stand_in.queries) - before

    async with SpaceTrack() as stand_in:
        # The library takes the first 401 for an expired session, and logs in again.
        assert await queries_until(SetupError, *["expired"] * 10) == 2
        stand_in.login_reply = web.Response(status=500)  # This costs no query, so it is retried.
        await feed_for(cluster, stand_in).run_once()
        assert await queries_until(FeedError, *["error"] * 10) == 2
        await feed_for(cluster, stand_in).run_once()
        assert await queries_until(FeedError, web.Response(status=403)) == 1
    (status,) = (await statuses(cluster)).values()
    assert (status.is_one_off, "HTTP 403" in status.last_error) == (True, True)
    assert status.next_poll_at - datetime.now(UTC) > timedelta(hours=7.8)
    assert await overdue(cluster, timedelta(days=9)) is None


async def test_a_folder_feed_of_0_2_goes_on_from_ours_and_leaves_the_status(
    cluster, tmp_path, release_0_2
):
    (inbox := tmp_path / "inbox").mkdir()
    (inbox / "a").write_text(kvn(numbered(1)))
    assert "Sent 1 " in (await once(cluster, "folder", inbox, feed_settle_s=0)).stdout
    ours = await statuses(cluster)
    old = await asyncio.to_thread(
        release_0_2.run, "feed", "folder", inbox, "--once", *cluster.flags
    )
    assert (old.returncode, "Sent 0 " in old.stdout) == (0, True), old.stderr
    assert (len(ours), await statuses(cluster)) == (1, ours)


async def test_starlink_s_optical_concern_outlasts_a_clear_and_ends_when_withdrawn(
    cluster, tmp_path
):
    def screen(number, height_m, source):
        times = {"TCA": 9, "CREATION_DATE": number - 5}
        changes = {key: f"{now + timedelta(hours=h):%FT%T}" for key, h in times.items()}
        cdm = numbered(1, height_m=height_m, MESSAGE_ID=f"M{number}", **changes)
        return stand_in.screen(kvn(cdm), source)

    async def level_once_it_has(updates):
        async def detail():
            listed = await tracker.json("/api/conjunctions")
            found = listed and await tracker.json(f"/api/conjunctions/{listed[0]['id']}")
            return found and len(found["history"]) == updates and found

        await feed_for(cluster, stand_in).run_once()  # Each is a new feed, as after a restart.
        return (await until(detail))["level"]

    now = datetime.now(UTC)
    async with Starlink(tmp_path) as stand_in, receiving() as receiver:
        serve, tracker = cluster.start("serve"), cluster.start("track", webhook=receiver.url)
        await serve.ready()  # A CDM that waited long for it would add a fault to the posts.
        await tracker.ready()
        screen(1, 20, "spacex_optical")
        assert await level_once_it_has(1) == "concern"
        await until(lambda: receiver.taken)
        optical = screen(2, 21, "spacex_optical")
        screen(3, 900, "operator_ephemeris")
        assert await level_once_it_has(3) == "concern"

        optical["is_active"] = False
        await feed_for(cluster, stand_in).run_once()
        await until(lambda: len(receiver.taken) > 1)
        assert [post["status"]["level"] for post in receiver.taken] == ["concern", "clear"]


async def test_once_polls_early_but_not_in_a_loop_nor_against_a_hold(cluster, monkeypatch):
    monkeypatch.setattr(scheduler, "MAX_EARLY_POLLS", 3)
    async with SpaceTrack() as stand_in:
        cdms = []
        for number in range(3):
            cdms.append(stand_in.add(number))
            await feed_for(cluster, stand_in).run_once()
        assert await values(cluster) == Counter(cdms)

        monkeypatch.setattr(loop, "_ONCE_PATIENCE_S", 0)
        stand_in.faults = ["rate_limit"]
        with pytest.raises(FeedError, match="wants no request before"):
            await feed_for(cluster, stand_in).run_once()
        with pytest.raises(SetupError, match="without --once"):
            await feed_for(cluster, stand_in).run_once()
        assert len(stand_in.queries) == 4


async def test_the_cursor_waits_for_the_acknowledgement_and_a_what_if_reaches_the_tracker(
    cluster, tmp_path, monkeypatch
):
    async def send_but_lose_cdms(self, records):
        records = list(records)
        if any(record.topic.endswith(".cdm") for record in records):
            raise TimeoutError
        await send(self, records)

    send, now = Publisher.send, datetime.now(UTC)
    tca = f"{now + timedelta(hours=9):%FT%T}"
    cluster.start("serve")
    tracker = cluster.start("track")
    async with Starlink(tmp_path) as stand_in:
        stand_in.trajectories = [{"id": "trial", "upload_type": "hypothetical"}]
        for number, (trajectory, height_m) in enumerate((("flown", 20), ("trial", 900))):
            created = f"{now - timedelta(hours=2 - number):%FT%T}"
            changes = {"MESSAGE_ID": trajectory, "TCA": tca, "CREATION_DATE": created}
            cdm = kvn(numbered(1, height_m=height_m, **changes))
            stand_in.add(number, file=cdm, trajectory1_id=trajectory)
        with monkeypatch.context() as patch:
            patch.setattr(Publisher, "send", send_but_lose_cdms)
            with pytest.raises(TimeoutError):
                await feed_for(cluster, stand_in).run_once()
        await feed_for(cluster, stand_in).run_once()
    assert (await values(cluster)).total() == 2

    async def followed():
        statuses = await tracker.json("/api/conjunctions")
        detail = statuses and await tracker.json(f"/api/conjunctions/{statuses[0]['id']}")
        return detail and len(detail["history"]) == 2 and detail

    await tracker.ready()
    detail = await until(followed)
    assert detail["level"] == "concern"
    assert sorted(entry["is_what_if"] for entry in detail["history"]) == [False, True]


async def test_a_running_feed_says_when_it_fails_recovers_and_follows_a_concern(
    cluster, monkeypatch
):
    now = datetime.now(UTC)
    urgent = {"height_m": 20, "TCA": f"{now + timedelta(hours=9):%FT%T}"}
    await cluster.create("alerts")
    alert = assessed(numbered(1, **urgent)).model_dump_json()
    await cluster.send([alert], "alerts", headers=[("ce_type", events.MARGIN)])
    start_s, skipped_s = time.time(), 0
    monkeypatch.setattr(loop, "TICK_S", 0.05)
    for module in (loop, scheduler, space_track):
        fast = {"time": lambda: start_s + skipped_s}
        monkeypatch.setattr(module, "time", type("Clock", (), vars(time) | fast))

    async with SpaceTrack() as stand_in:
        first, stand_in.faults = stand_in.add(1, **urgent), ["html"]
        feed, stop = feed_for(cluster, stand_in), asyncio.Event()
        problems, errors = set(), {"provider": "space-track", "cause": "not_data"}
        running = asyncio.create_task(feed.run(stop))
        try:
            await until(lambda: problems.add(feed.health.not_ready) or "web page" in str(problems))
            assert (
                feed.health.registry.get_sample_value("safemargin_feed_errors_total", errors) == 1
            )
            skipped_s = 10
            await until(lambda: feed.sent == 1 and feed.health.not_ready is None)
            await until(lambda: not feed._schedule.failures)  # or the poll would end after the skip
            update = stand_in.add(2, **urgent, SAT2_OBJECT_DESIGNATOR=5001)
            stand_in.add(3)
            skipped_s += 3700
            await until(lambda: feed.sent == 2)
        finally:
            stop.set()
            await running
    assert await values(cluster) == Counter([first, update])
    assert ["TCA" in query for query in stand_in.queries] == [False, False, True]
    assert all(json.loads(r.value)["version"] == 1 for r in await cluster.records("cursors"))


async def test_a_failing_look_up_is_loud_while_cdms_flow(cluster, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(schedule, "_FIRST_RETRY_S", 0.01)
    async with Starlink(tmp_path) as stand_in:
        clear, stand_in.side_status = stand_in.add(1), 500
        settings = FeedSettings.exactly(**cluster.options, feed_interval_s=0.2)
        feed, stop = FeedLoop(settings, provider_for(stand_in)), asyncio.Event()
        running = asyncio.create_task(feed.run(stop))

        def metric(name, **labels):
            labels["provider"] = "starlink"
            return feed.health.registry.get_sample_value(f"safemargin_feed_{name}", labels)

        try:
            await until(lambda: "cannot be told" in (feed.health.not_ready or ""))
            stalled_at = metric("last_success_timestamp_seconds")
            await until(lambda: metric("errors_total", cause="status") >= 5)
            assert (feed.sent, metric("last_success_timestamp_seconds")) == (1, stalled_at)
            assert "/v1/trajectory" in (await statuses(cluster)).popitem()[1].last_error
            assert "/v1/trajectory" in feed.health.not_ready
            assert "cannot be told" in caplog.text
            stand_in.side_status = None
            await until(lambda: feed.sent == 2 and feed.health.not_ready is None)
            assert metric("last_success_timestamp_seconds") > stalled_at
        finally:
            stop.set()
            await running
    copies = [(r.value, events.is_marked_hypothetical(r)) for r in await cluster.records("cdm")]
    assert copies == [(clear, True), (clear, False)]


async def test_an_adopted_candidate_s_concern_reaches_the_board(cluster, tmp_path):
    async def shown(level, updates):
        statuses = await tracker.json("/api/conjunctions")
        detail = statuses and await tracker.json(f"/api/conjunctions/{statuses[0]['id']}")
        return detail and (detail["level"], len(detail["history"])) == (level, updates)

    now = datetime.now(UTC)
    cluster.start("serve")
    tracker = cluster.start("track")
    async with Starlink(tmp_path) as stand_in:
        stand_in.trajectories = [{"id": "offer", "upload_type": "candidate"}]
        for number, (trajectory, height_m) in enumerate((("flown", 900), ("offer", 20))):
            times = {"TCA": 9, "CREATION_DATE": number - 2}
            changes = {key: f"{now + timedelta(hours=h):%FT%T}" for key, h in times.items()}
            cdm = kvn(numbered(1, height_m=height_m, MESSAGE_ID=trajectory, **changes))
            stand_in.add(number, file=cdm, trajectory1_id=trajectory)
        await feed_for(cluster, stand_in).run_once()
        await tracker.ready()
        await until(lambda: shown("clear", 2))
        stand_in.trajectories[0]["screened_status"] = "candidate_to_definitive"
        await feed_for(cluster, stand_in).run_once()
    await until(lambda: shown("concern", 3))
