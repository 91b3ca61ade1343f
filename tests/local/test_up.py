"""`safemargin up`: restarts, pages about its own parts, and stopping."""

import asyncio
import os
import re
import signal
import socket
from contextlib import suppress
from pathlib import Path

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import COMMAND, run, until
from safemargin.local import restarts, scaffold, up
from safemargin.local.children import end, free_port, spawn
from safemargin.local.deployment import Deployment, Part
from safemargin.local.outages import OutagePager
from safemargin.local.restarts import RestartPolicy
from safemargin.local.settings_file import UpSettings
from safemargin.tracking.faults.ledger import Observation, Symptom
from safemargin.tracking.faults.monitor import FaultMonitor
from safemargin.tracking.faults.store import LedgerStore, ledger_path
from safemargin.tracking.receivers.configured import receivers_in
from safemargin.tracking.settings import TrackSettings
from tests.support.alertmanager import running_alertmanager
from tests.support.receiver import receiving, running


def test_pauses_grow_and_a_part_that_keeps_dying_is_paged_once():
    policy, now_s, decisions = RestartPolicy(fault_after_s=120), 0, []
    for _ in range(9):
        decisions.append(policy.on_exit(-9, now_s))
        now_s += decisions[-1].pause_s
    assert [pause_s for pause_s, _ in decisions] == [1, 2, 4, 8, 16, 32, 60, 60, 60]
    assert [n for n, decision in enumerate(decisions) if decision.should_page] == [6]
    policy.on_stable()
    assert policy.on_exit(0, now_s + 120) == (1, False)  # One death is logged, and wakes nobody.
    policy.on_stable()
    assert policy.on_exit(2, now_s + 240) == (None, True)


def processes_in(folder):
    """Map the id of each live process that works in the folder to its command line."""
    found = {}
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (entry / "cwd").readlink() == folder:
                found[int(entry.name)] = (entry / "cmdline").read_bytes().decode()
    return found


async def test_from_a_folder_to_a_page_whichever_part_is_killed(java_and_kafka, tmp_path):
    folder, log, sent = tmp_path / "ops", tmp_path / "up.log", []
    file, env = folder / "safemargin.toml", os.environ | {"XDG_DATA_HOME": str(tmp_path)}

    def drop_a_concern():
        sent.append(name := f"VICTIM {len(sent)}.")
        changes = {"SAT2_OBJECT_NAME": name, "SAT2_OBJECT_DESIGNATOR": str(70000 + len(sent))}
        (tmp_path / "next").write_text(kvn(crossing(5, MESSAGE_ID=str(len(sent)), **changes)))
        (tmp_path / "next").rename(folder / "inbox" / f"{len(sent)}.cdm")

    def all_are_paged():
        assert process.poll() is None
        return all(any(name in page["text"] for page in receiver.taken) for name in sent)

    def pids_of(part):
        return list(map(int, re.findall(rf"Started {part} as process (\d+)", log.read_text())))

    scaffold.create(folder, "duty")
    async with receiving() as receiver:
        file.write_text(
            f'port = {free_port()}\nhttp_port = {free_port()}\nwebhook = "{receiver.url}"\n'
            "webhook_interval_s = 0\ngroup_timeout_s = 2\npartitions = 1\n"
            f"{file.read_text()}interval_s = 0.2\nsettle_s = 0\n"
            '[[feeds]]\nprovider = "folder"\npath = "misspelt"\n'
        )
        process = spawn([*COMMAND, "up", file], log, env)
        try:
            drop_a_concern()
            await until(all_are_paged)
            assert "s3cr3t" not in str(processes_in(folder))
            assert "already running" in (await asyncio.to_thread(run, "up", file)).stderr

            for part in ("feed-folder-1", "serve", "track", "broker"):
                os.kill(pids_of(part)[-1], signal.SIGKILL)
                drop_a_concern()
                await until(all_are_paged)
                assert len(pids_of(part)) == 2

            # Of all these, only the feed whose folder is missing was worth a page.
            (fault,) = [page["text"] for page in receiver.taken if page["kind"] == "fault"]
            assert re.match("FAULT: feed-folder-2 has stopped.*misspelt", fault)
            assert len(pids_of("feed-folder-2")) == 1

            assert len(processes_in(folder)) == 6  # They include Java, which is a grandchild.
            drop_a_concern()
            process.kill()
            process.wait()
            await until(lambda: not processes_in(folder), 10)
            drop_a_concern()
            process = spawn([*COMMAND, "up", file], log, env)
            await until(all_are_paged)
        finally:
            await asyncio.to_thread(end, process)
            print(log.read_text())
    assert process.returncode == 0
    assert not processes_in(folder)
    assert "s3cr3t" not in log.read_text()


async def test_a_dead_tracker_is_paged_without_a_broker_and_so_is_its_recovery(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(restarts, "STABLE_S", 1)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    caplog.set_level("INFO", "safemargin")
    values = {"bootstrap": f"127.0.0.1:{free_port()}", "http_port": 0}
    async with receiving() as receiver:
        receiver.answer = lambda body: (200 if receiver.tried else 503, {})
        stop = asyncio.Event()
        receivers, part = (
            TrackSettings.exactly(webhook=receiver.url, fault_after_s=0),
            Part("track", ["track"], values),
        )
        deployment = Deployment(UpSettings.exactly(fault_after_s=0), [part], receivers)
        running = asyncio.create_task(up.run(deployment, OutagePager(receivers, ["track"]), stop))
        try:
            started = await until(lambda: re.search(r"as process (\d+)", caplog.text))
            os.kill(int(started[1]), signal.SIGKILL)
            await until(lambda: len(receiver.taken) == 2)
        finally:
            stop.set()
            await running
    assert [page["kind"] for page in receiver.taken] == ["fault", "fault_ended"]
    assert "track does not stay up" in receiver.taken[0]["text"]
    assert receiver.tried[0] == receiver.tried[1]


async def test_nothing_starts_on_a_port_that_another_broker_may_hold(java_and_kafka, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        async with receiving() as receiver:
            text = f'port = {taken.getsockname()[1]}\nwebhook = "{receiver.url}"\n'
            (tmp_path / "safemargin.toml").write_text(text + 'log_format = "json"\n')
            env = {"XDG_DATA_HOME": str(tmp_path)}
            done = await asyncio.to_thread(run, "up", tmp_path, env=env)
    assert done.returncode == 2
    assert '{"part": "broker"' in done.stderr
    assert "Started serve" not in done.stderr
    assert re.match(r"FAULT: broker has stopped.* is in use", receiver.taken[0]["text"])


async def test_a_part_that_was_put_right_is_resolved_after_a_restart_of_up(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    async with receiving() as pager, running_alertmanager(tmp_path) as manager:
        settings = TrackSettings.exactly(
            notify=pager.apprise_url, alertmanager=manager.url, fault_after_s=0
        )
        first = OutagePager(settings, ["feed-tracss"])
        async with running(first.run()):
            await asyncio.sleep(0.1)
            first.report_stopped("feed-tracss", "feed-tracss has stopped.", is_final=True)
        assert [page["type"] for page in pager.taken] == ["failure"]
        assert await manager.firing(subject="feed-tracss", severity="critical")

        second = OutagePager(settings, ["feed-tracss"])
        async with running(second.run()):
            second.report_stable("feed-tracss")
            await until(lambda: len(pager.taken) == 2)
        assert pager.taken[1]["message"] == "RECOVERED: feed-tracss is running again."
        assert not await manager.firing()


async def test_a_cause_that_the_tracker_has_paged_is_not_paged_again(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    async with receiving() as receiver:
        settings = TrackSettings.exactly(webhook=receiver.url, fault_after_s=0)
        seen = [Symptom("serve", "", True, "CDMs wait.", "They move.", "serve")]
        store, receivers = LedgerStore(ledger_path(settings)), receivers_in(settings)
        tracker = FaultMonitor(store, receivers, lambda: Observation(seen), 0, "safemargin")
        pager = OutagePager(settings, ["serve"])
        async with running(tracker.run(), pager.run()):
            await until(lambda: receiver.taken)
            pager.report_stopped("serve", "serve does not stay up.", is_final=False)
            seen.clear()
            await until(lambda: len(receiver.taken) >= 2)
    assert [page["text"] for page in receiver.taken] == [
        "FAULT: CDMs wait.",
        "RECOVERED: They move.",
    ]
