"""`safemargin up`: restarts, pages about its own parts, and stopping."""

import asyncio
import os
import re
import signal
import socket

import pytest

from benchmarks.rig.cluster import run, until
from safemargin.local import restarts, up
from safemargin.local.children import free_port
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


@pytest.mark.slow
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
            await until(lambda: first._monitor.has_checked)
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
