"""Each fault in a running tracker: its post, its warning on the board, and its recovery."""

import asyncio
from contextlib import asynccontextmanager, suppress
from datetime import timedelta

import aiohttp
import pytest

from benchmarks.rig.cdms import kvn
from benchmarks.rig.cluster import until
from safemargin.local.children import free_port
from safemargin.tracking.faults import heartbeat, orphans
from safemargin.tracking.settings import TrackSettings
from safemargin.tracking.tracker import Tracker
from safemargin.users import add_user
from tests.support.postgres import PASSWORD
from tests.support.receiver import receiving, running
from tests.support.updates import cdm
from tests.tracking.receivers.test_pagers import offline, pass_in


class Watched:
    """A tracker in this process, and the webhook that it posts to."""

    def __init__(self, port, receiver):
        self._port, self._receiver = port, receiver

    async def get(self, path):
        with suppress(aiohttp.ClientError):
            async with aiohttp.request("GET", f"http://127.0.0.1:{self._port}{path}") as reply:
                return await (reply.json() if "api" in path else reply.text())

    async def is_ready(self):
        return await self.get("/readyz") == "ok\n"

    async def warns(self, words):
        return any(words in text for text in (await self.get("/api/summary"))["warnings"])

    def posted(self, kind, words=""):
        return [p for p in self._receiver.taken if p["kind"] == kind and words in p["text"]]

    async def shows_fault(self, words):
        await until(lambda: self.posted("fault", words), 60)
        await until(lambda: self.warns(words), 10)

    async def recovers(self, words, recovery):
        await until(lambda: self.posted("fault_ended", recovery), 90)

        async def warning_has_gone():  # The post may have come from another tracker.
            return not await self.warns(words)

        await until(warning_has_gone, 10)
        await asyncio.sleep(0.6)  # A second post would come within one more check.
        assert len(self.posted("fault", words)) == len(self.posted("fault_ended", recovery)) == 1


@pytest.fixture
def tracking(cluster, receiver, monkeypatch):
    @asynccontextmanager
    async def start(machine="a", **settings):
        monkeypatch.setenv("XDG_DATA_HOME", str(cluster.data_home / machine))
        port, stop = free_port(), asyncio.Event()
        usual = {"webhook": receiver.url, "webhook_interval_s": 0, "fault_after_s": 1}
        values = cluster.options | usual | {"http_port": port, "group_timeout_s": 4} | settings
        task = asyncio.create_task(Tracker(TrackSettings.exactly(**values)).run(stop))
        try:
            yield Watched(port, receiver)
        finally:
            stop.set()
            await task

    return start


async def forwarding(port, bootstrap):
    """Make the broker answer at a port that has been closed so far."""

    async def copy(reader, writer):
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                writer.write(data)
        writer.close()

    async def forward(reader, writer):
        far_reader, far_writer = await asyncio.open_connection(*bootstrap.split(":"))
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))

    return await asyncio.start_server(forward, "127.0.0.1", port)


async def test_a_broker_that_is_down_from_the_start_and_over_a_restart(
    cluster, tracking, monkeypatch
):
    monkeypatch.setattr(heartbeat, "INTERVAL_S", 0.2)
    port = free_port()
    async with receiving() as switch:
        settings = {"bootstrap": f"127.0.0.1:{port}", "heartbeat": switch.url}
        async with tracking(**settings) as tracker:
            await tracker.shows_fault("broker cannot be reached")
        async with tracking(**settings) as tracker:
            await until(lambda: tracker.get("/healthz"))
            await tracker.shows_fault("broker cannot be reached")
            assert 'open_faults{kind="broker"} 1' in await tracker.get("/metrics")
            assert not switch.tried
            async with await forwarding(port, cluster.bootstrap):
                await tracker.recovers("broker cannot be reached", "answers again")
                await until(lambda: len(switch.taken) >= 2)
    assert len(tracker.posted("fault")) == 1


async def test_a_database_that_is_down_from_the_start_and_then_a_refusing_receiver(
    cluster, tracking, postgres
):
    url = postgres.new_database()
    async with receiving() as pager:
        pager.answer = lambda body: (500, {})
        await asyncio.to_thread(postgres.stop)
        async with tracking(database=url, notify=pager.apprise_url) as tracker:
            try:
                await tracker.shows_fault("database cannot be used")
                await tracker.shows_fault("receiver json does not take its posts (HTTP 500)")
            finally:
                await asyncio.to_thread(postgres.start)
            pager.answer = lambda body: (200, {})
            await tracker.recovers("database cannot be used", "database works again")
            await tracker.recovers("receiver json", "takes its posts again")
    assert not any("receiver json" in page["message"] for page in pager.tried)
    assert PASSWORD not in str(tracker.posted("fault"))


async def test_two_trackers_on_two_machines_post_a_dead_service_and_an_unseen_rejection_once(
    cluster, tracking, postgres, monkeypatch
):
    monkeypatch.setattr(orphans, "_QUIET_FACTOR", 1)
    monkeypatch.setattr(orphans, "_LEAST_OPEN_S", 1)
    await cluster.create("cdm")
    shared = {"database": postgres.new_database()}
    async with (
        receiving() as switch,
        tracking("a", heartbeat=switch.url, **shared) as first,
        tracking("b", **shared) as second,
    ):
        await until(lambda: switch.taken)
        await until(second.is_ready)
        await cluster.send(["CCSDS_CDM_VERS = 1.0\nTo jane@example.com\n"])
        for tracker in (first, second):
            await tracker.shows_fault("serve does not take them")
        cluster.start("serve")
        await second.shows_fault("belongs to no conjunction")
        await first.recovers("serve does not take them", "serve takes CDMs again")
        await cluster.send([kvn(cdm("clear", 1))])
        await first.recovers("belongs to no conjunction", "No more CDMs")
    assert "jane" not in str(first.posted("fault"))


async def test_a_provider_whose_cdms_are_all_rejected_is_a_fault(cluster, tracking):
    await cluster.start("serve").ready()
    async with tracking() as tracker:
        await until(tracker.is_ready)
        await cluster.send(kvn(cdm("concern", hour, SAT2_X="far")) for hour in (1, 2, 3))
        await tracker.shows_fault("CDMs were all rejected")
        await cluster.send([kvn(cdm("clear", 4))])
        await tracker.recovers("CDMs were all rejected", "CDMs are assessed again")


async def test_a_feed_that_finds_nothing_is_no_fault_but_one_that_cannot_read_a_file_is(
    cluster, tracking, tmp_path
):
    (inbox := tmp_path / "inbox").mkdir()
    cluster.start("feed", "folder", inbox, feed_interval_s=0.2)

    async def has_status():
        return "cursors" in await cluster.topics() and await cluster.records("cursors")

    await until(has_status)
    async with tracking(silent_after_hours=1e-6) as tracker:
        await until(tracker.is_ready)
        await asyncio.sleep(2)
        assert not tracker.posted("fault") + tracker.posted("feed_silent")
        assert (await tracker.get("/api/summary"))["warnings"] == []

        (inbox / "new.cdm").symlink_to(tmp_path / "unmounted")
        await tracker.shows_fault("has had no good poll")
        assert tracker.posted("fault", "new.cdm")
        (tmp_path / "unmounted").write_text(kvn(cdm("clear", 1)))
        await tracker.recovers("has had no good poll", "polls well again")


async def test_without_a_feed_a_silence_is_posted_to_each_receiver_once(tracking):
    async with (
        receiving() as pager,
        tracking(silent_after_hours=1e-6, notify=pager.apprise_url) as tracker,
    ):
        await until(lambda: tracker.posted("feed_silent") and pager.taken)
        assert len((await tracker.get("/api/summary"))["warnings"]) == 1
    assert [page["message"][:31] for page in pager.taken] == ["FAULT: No CDM has been assessed"]
    assert not tracker.posted("fault")


async def test_a_rise_and_a_reminder_go_out_while_the_broker_is_down(
    receiver, tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    add_user(tmp_path / "users.toml", "duty")
    paging = {"webhook": receiver.url, "users_file": tmp_path / "users.toml"}
    before = offline(**paging)
    before.now -= timedelta(hours=3)
    before.send(pass_in(70))
    places = {"bootstrap": f"127.0.0.1:{free_port()}", "http_port": free_port()}
    quick = {"webhook_interval_s": 0, "remind_minutes": 0.01}
    tracker = Tracker(TrackSettings.exactly(database=before.url, **paging, **places, **quick))
    tracker.parts.database.open("offline", "test")  # It had caught up before the outage.
    tracker.parts.may_send.set()
    async with running(tracker.run(asyncio.Event())):
        await until(lambda: len(receiver.taken) >= 3, 60)
    assert [body["kind"] for body in receiver.taken[:3]] == ["level", "priority", "reminder"]
