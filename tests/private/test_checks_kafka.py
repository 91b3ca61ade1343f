"""An operator's mistakes and changes of plan, through Kafka, agents, the board and a webhook."""

import json
from datetime import UTC, datetime, timedelta

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import until
from benchmarks.rig.ephemerides import Orbit, oem
from benchmarks.rig.operators import PRECISE, Operators
from tests.private.test_checks import HOUR, lowered, scaled, shifted
from tests.support.receiver import receiving
from tests.support.sessions import cdms

CLOCK, TINY, BURN, RAISED = OURS = "10001", "10002", "10003", "10004"


async def test_only_checked_and_current_data_keeps_a_pass_clear(cluster, tmp_path):
    operators, now = Operators(tmp_path, OURS), datetime.now(UTC)
    dates = {
        "CREATION_DATE": f"{now - HOUR:%Y-%m-%dT%H:%M:%S}",
        "TCA": f"{now + timedelta(hours=30):%Y-%m-%dT%H:%M:%S}",
    }

    def public(ours, height_m, other):
        names = {"SAT1_OBJECT_DESIGNATOR": ours, "SAT2_OBJECT_DESIGNATOR": other}
        return crossing(height_m, sigmas2=PRECISE["beta"], MESSAGE_ID=ours, **names | dates)

    def give(name, orbit):
        (tmp_path / name / ".part").write_text(oem(orbit))
        (tmp_path / name / ".part").rename(tmp_path / name / f"{orbit.object_id}.oem")

    async def board_shows(ours, level):
        async def shown():
            statuses = await tracker.json(f"/api/conjunctions?object={ours}")
            return [status["level"] for status in statuses] == [level]

        await until(shown)

    async def results(ours):
        events = await cluster.margins(4, "private")
        return [event.body for event in events if event.body["message_id"] == ours]

    def posts_about(ours):
        return [post for post in receiver.taken if ours in json.dumps(post)]

    passes = [public(CLOCK, 30, 777), public(TINY, 30, 777)]
    passes += [public(BURN, 30, 2002), public(RAISED, 30, 2002) | {"SAT1_X": 6999.5}]
    passes[-1]["MISS_DISTANCE"] = 530
    orbits = dict(zip(OURS, map(Orbit.through, cdms(*passes)), strict=True))
    give("alpha", shifted(orbits[CLOCK], 1))
    give("alpha", scaled(orbits[TINY], [1e-3] * 3))
    give("alpha", lowered(orbits[BURN], 500, burns=(now + HOUR,)))
    give("alpha", orbits[RAISED])
    give("beta", Orbit.through(*cdms(passes[2]), 1))

    async with receiving() as receiver:
        service = cluster.start("serve", *operators.serve_flags, session_timeout_s=12)
        alpha, beta = (operators.start_agent(cluster, name) for name in ("alpha", "beta"))
        tracker = cluster.start(
            "track", webhook=receiver.url, private_hold_s=300, webhook_interval_s=0
        )
        for process in (service, alpha, beta, tracker):
            await process.ready()
        await cluster.send([kvn(*passes)])
        for ours, flag in ((CLOCK, "state_disagrees"), (TINY, "implausible_covariance")):
            await until(lambda ours=ours: posts_about(ours))
            await board_shows(ours, "concern")
            assert flag in (await results(ours))[0]["flags"]
        assert round((await results(CLOCK))[0]["state_difference_m"], -2) == 7500
        await board_shows(BURN, "clear")
        assert not posts_about(BURN)

        # The peer goes away. Then one burn is dropped, and another is planned into a collision.
        assert await beta.terminate() == 0
        give("alpha", orbits[BURN])
        give("alpha", lowered(orbits[RAISED], -525, burns=(now + HOUR,)))
        await board_shows(BURN, "concern")
        await until(lambda: posts_about(BURN))
        withdrawal = (await results(BURN))[1]
        assert withdrawal["level"] == "concern"
        assert withdrawal["reasons"] == ["public_level", "own_data_changed"]

        await board_shows(RAISED, "concern")
        await until(lambda: posts_about(RAISED))
        alone = (await results(RAISED))[-1]
        assert (alone["flags"], alone["reasons"][-1]) == (["peer_missing"], "agent_timeout")
