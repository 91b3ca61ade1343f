"""An operator drops in ephemerides, with the service and its agent on the real broker."""

from datetime import UTC, datetime, timedelta

import pytest

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import until
from benchmarks.rig.ephemerides import Orbit, oem
from benchmarks.rig.operators import PRECISE, true_margin_m
from tests.support.sessions import cdms


class Scene:
    """A public 5 m miss of alpha's satellite and debris, 30 hours from now."""

    def __init__(self, cluster, operators):
        self._cluster, self._folder = cluster, operators.folder / "alpha"
        self._now = datetime.now(UTC)
        self._debris = {
            "SAT2_OBJECT_DESIGNATOR": 777,
            "CREATION_DATE": self.when(-1),
            "TCA": self.when(30),
        }
        self.public = crossing(5, sigmas2=PRECISE["beta"], **self._debris)

    def when(self, hours):
        return f"{self._now + timedelta(hours=hours):%Y-%m-%dT%H:%M:%S}"

    def drop(self, name, height_m, hours):
        own = crossing(5, PRECISE["alpha"], SAT1_X=7000 - (height_m - 5) / 1e3, **self._debris)
        orbit = Orbit.through(*cdms(own), created=self._now + timedelta(hours=hours))
        (self._folder / ".part").write_text(oem(orbit))
        (self._folder / ".part").rename(self._folder / name)

    async def agent_tells(self, count):
        async def enough():
            cluster = self._cluster
            return "news" in await cluster.topics() and len(await cluster.records("news")) >= count

        await until(enough)

    async def stop(self, service, requests):
        async def all_are_committed():
            return await self._cluster.committed("private") == requests

        await until(all_are_committed)
        assert await service.terminate() == 0


async def test_each_new_ephemeris_renews_the_verdict_once_whoever_was_down(cluster, operators):
    scene = Scene(cluster, operators)

    async def result(count):
        async def enough():
            # On a busy machine a renewal may be slow enough for a withdrawal to come first.
            events = await cluster.margins(2, "private")
            events = [e for e in events if "own_data_changed" not in e.body["reasons"]]
            return len(events) > count and [e for e in events if e.body["message_id"] == "M-1"]

        ahead = await until(enough)
        assert len({event.id for event in ahead}) == len(ahead) == count
        return ahead[-1].body

    def start_service():
        return cluster.start("serve", *operators.serve_flags)

    scene.drop("stale.oem", 80, -6 * 24)
    service, agent = start_service(), operators.start_agent(cluster, "alpha")
    await service.ready(), await agent.ready()
    await cluster.send(
        [kvn(scene.public | {"MESSAGE_ID": "over", "TCA": scene.when(-2)}, scene.public)]
    )
    stale = await result(1)
    assert (stale["level"], stale["flags"]) == ("concern", ["stale_record"])

    scene.drop("fresh.oem", 80, -3)
    fresh = await result(2)
    assert fresh["level"] == "clear"
    assert fresh["margins"][2]["encounter_m"] == pytest.approx(true_margin_m(80, 3), abs=0.01)

    assert await agent.terminate() == 0
    scene.drop("while the agent is down.oem", 10, -2)
    operators.start_agent(cluster, "alpha")
    assert (await result(3))["level"] == "concern"

    await scene.stop(service, requests=4)
    told = len(await cluster.records("news"))
    (operators.folder / "alpha" / "while the agent is down.oem").unlink()
    await scene.agent_tells(told + 1)
    service = start_service()
    assert await result(4) == fresh

    await cluster.send([b"junk"], "news")
    await service.reaches("safemargin_private_dropped_records_total", 1, cause="malformed")
    assert await service.metric("safemargin_private_renewals_total") == 1
    assert len(await cluster.records("requests")) == 5
    await until(cluster.has_no_sessions)


async def test_a_renewal_that_no_agent_answered_outlives_a_restart(cluster, operators):
    scene = Scene(cluster, operators)

    async def levels(count):
        async def enough():
            events = await cluster.margins(1, "private")
            return len(events) >= count and [event.body["level"] for event in events]

        return await until(enough)

    scene.drop("orbit.oem", 80, 0)
    service = cluster.start("serve", *operators.serve_flags)
    agent = operators.start_agent(cluster, "alpha")
    await service.ready(), await agent.ready()
    await scene.agent_tells(1)
    await cluster.send([kvn(scene.public)])
    assert await levels(1) == ["clear"]
    await scene.stop(service, requests=1)

    scene.drop("orbit.oem", 10, 0)
    await scene.agent_tells(2)
    assert await agent.terminate() == 0
    service = cluster.start("serve", *operators.serve_flags, session_timeout_s=2)
    assert await levels(3) == ["clear", "concern", "unknown"]  # withdrawn, and then timed out
    await scene.stop(service, requests=3)  # with the renewal and its reminder

    cluster.start("serve", *operators.serve_flags)
    operators.start_agent(cluster, "alpha")
    assert (await levels(4))[3] == "concern"


async def test_a_renewal_that_lowers_a_level_waits_for_its_fixed_time(cluster, operators):
    text, table = operators.registry.read_text(), "[operators.alpha]"
    operators.registry.write_text(text.replace(table, f"{table}\nrenew_every_s = 3"))
    scene = Scene(cluster, operators)
    scene.drop("orbit.oem", 10, 0)
    service = cluster.start("serve", *operators.serve_flags)
    agent = operators.start_agent(cluster, "alpha")
    await service.ready(), await agent.ready()
    await scene.agent_tells(1)
    await cluster.send([kvn(scene.public)])
    assert (await cluster.margins(1, "private"))[0].body["level"] == "concern"

    async def clears():
        return [e for e in await cluster.margins(1, "private") if e.body["level"] == "clear"]

    scene.drop("orbit.oem", 80, 0)
    (clear,) = await until(clears)
    _, at_once, on_time = await cluster.events("requests")
    fixed_unix_s = at_once.body["delivery"]["delayed_until_unix_s"]
    assert fixed_unix_s % 3 == 0
    assert fixed_unix_s * 1000 <= on_time.record.timestamp <= clear.record.timestamp
