"""Alerts in a real Alertmanager, from a tracker's database without Kafka."""

import asyncio
from datetime import datetime

import pytest

from benchmarks.rig.cluster import until
from safemargin.tracking.faults import alert_sync
from safemargin.tracking.faults.alert_sync import AlertSync
from safemargin.tracking.faults.ledger import Observation
from safemargin.tracking.faults.monitor import FaultMonitor
from safemargin.tracking.faults.store import LedgerStore
from safemargin.tracking.receivers.conjunction_alerts import ConjunctionAlerts
from tests.support.alertmanager import running_alertmanager
from tests.support.receiver import running
from tests.support.updates import owed, private
from tests.tracking.receivers.test_pagers import act, offline, pass_in

pytestmark = pytest.mark.slow


def syncing(tracker, folder):
    (receiver,), is_current = tracker.policy.receivers, asyncio.Event()
    is_current.set()
    monitor = FaultMonitor(LedgerStore(folder / "faults"), [], Observation, 120, "safemargin")
    alerts = ConjunctionAlerts(tracker.database, tracker.settings)
    return running(alerts.run(is_current), AlertSync(receiver, monitor, alerts).run())


async def shows(manager, **severities):
    """Wait until exactly these objects have alerts, with these severities."""

    async def does():
        firing = [
            (a["labels"]["object_b"], a["labels"]["severity"]) for a in await manager.firing()
        ]
        return sorted(firing) == sorted(severities.items())

    await until(does, 30)


async def test_alerts_are_received_grouped_replaced_sent_again_and_resolved(tmp_path, monkeypatch):
    async with running_alertmanager(tmp_path) as manager:
        tracker = offline(alertmanager=manager.url, board_url="https://b.example")
        tracker.send(
            pass_in(30), pass_in(31), pass_in(75), pass_in(9, "watch"), pass_in(8, "clear")
        )
        async with syncing(tracker, tmp_path):
            await shows(manager, in30h="critical", in31h="critical", in75h="warning", in9h="info")

            def group_sizes():
                groups = manager.notifications
                return {group["groupLabels"]["severity"]: len(group["alerts"]) for group in groups}

            await until(lambda: group_sizes() == {"critical": 2, "warning": 1, "info": 1}, 30)
            (alert,) = await manager.firing(object_b="in30h")
            assert datetime.fromisoformat(alert["endsAt"]) > pass_in(30).tca
            assert alert["generatorURL"].startswith("https://b.example/")

            tracker.send(pass_in(30, "clear", 2), pass_in(31, hour=2)).wait(hours=4)
            await shows(manager, in31h="critical", in75h="critical", in9h="info")

            def resolved():
                alerts = (a for group in manager.notifications for a in group["alerts"])
                return {a["labels"]["object_b"] for a in alerts if a["status"] == "resolved"}

            await until(lambda: resolved() == {"in30h", "in75h"}, 30)

        # An end that came while no tracker sent is made up for, and so is Alertmanager's restart.
        tracker.send(pass_in(31, "clear", 3))
        await shows(manager, in31h="critical", in75h="critical", in9h="info")
        monkeypatch.setattr(alert_sync, "RESEND_S", 0.5)
        async with syncing(tracker, tmp_path):
            await shows(manager, in75h="critical", in9h="info")
            tracker.database.close()
            await manager.stop()
            await manager.start()
            await shows(manager, in75h="critical", in9h="info")


async def test_an_alert_waits_for_a_private_result_and_ends_on_a_close_but_no_acknowledgement():
    tracker, concern = offline(alertmanager="http://127.0.0.1/unused"), pass_in(30)
    alerts = ConjunctionAlerts(tracker.database, tracker.settings)

    async def labels():
        await alerts.refresh()
        return [alert.labels for alert in alerts.alerts]

    tracker.send(owed(concern))
    assert await labels() == []
    tracker.send(private("concern", concern))
    (first,) = await labels()
    act(tracker, "acknowledge")
    assert await labels() == [first]
    assert alerts.alerts[0].annotations["handling"] == "acknowledged"
    act(tracker, "close")
    assert await labels() == []
    tracker.send(pass_in(30, hour=2, ORIGINATOR="OTHER"))
    assert await labels() == [first | {("reopened", "1")}]


async def test_a_real_concern_is_a_new_alert_since_a_what_if_may_have_been_silenced():
    tracker = offline(alertmanager="http://127.0.0.1/unused")
    alerts, seen = ConjunctionAlerts(tracker.database, tracker.settings), []
    for cdm in (pass_in(30, SAT1_EPHEMERIS_NAME="what-if"), pass_in(30, hour=2)):
        tracker.send(cdm)
        await alerts.refresh()
        seen += [alert.labels for alert in alerts.alerts]
    what_if, real = seen
    assert what_if == real | {("what_if", "true")}
