"""Operators with topics of their own, on a broker with ACLs and with nothing restarted."""

import json

from aiokafka.protocol.admin import CreateAclsRequest

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import Cluster, Event, until
from benchmarks.rig.ephemerides import Orbit, oem
from benchmarks.rig.operators import PRECISE, Operators, own_record
from safemargin.stream.kafka.connection import connect
from safemargin.stream.kafka.metadata import Operation
from safemargin.stream.kafka.settings import KafkaSettings
from tests.support.receiver import receiving
from tests.support.secured import TABLE_OF_0_2, as_administrator, grant, login
from tests.support.sessions import cdms

DEBRIS = {"SAT2_OBJECT_DESIGNATOR": 777, "MESSAGE_ID": "debris"}
GAMMAS = {"SAT1_OBJECT_DESIGNATOR": 3003, "SAT2_OBJECT_DESIGNATOR": 888, "MESSAGE_ID": "gamma's"}


async def test_an_operator_reads_all_of_its_own_and_nothing_of_anothers(
    secured, tmp_path, release_0_2
):
    operators = Operators(tmp_path, gamma=["3003"])
    (older_registry := tmp_path / "older.toml").write_text(operators.registry.read_text())

    def turn_on(name):
        text, table = operators.registry.read_text(), f"[operators.{name}]"
        operators.registry.write_text(text.replace(table, f"{table}\nown_alerts = true"))

    turn_on("alpha")
    operators.give("alpha", own_record("alpha"), crossing(80, *PRECISE.values(), **DEBRIS))
    operators.give("beta", own_record("beta"))
    operators.give("gamma", crossing(80, *PRECISE.values(), **GAMMAS))
    async with (
        Cluster(f"127.0.0.1:{secured[1][2]}", tmp_path) as cluster,
        receiving() as receiver,
    ):
        everything = as_administrator(secured, cluster)

        def as_user(name):
            cluster.env |= login(secured, name)
            return cluster

        async def results(topic, message_id):
            bodies = (Event(record).body for record in await everything.records(topic))
            return [
                b for b in bodies if (b.get("mode"), b["message_id"]) == ("private", message_id)
            ]

        async def board_shows(levels):
            async def shown():
                statuses = await tracker.json("/api/conjunctions")
                return {one["objects"][1]["designator"]: one["level"] for one in statuses} == levels

            await until(shown)

        # The service has only the ACLs of release 0.2, so it cannot reach alpha's topic yet.
        await grant(secured, cluster, "service", table=TABLE_OF_0_2)
        await grant(secured, cluster, "agent", user="beta")
        for name in ("alpha", "gamma"):
            await grant(secured, cluster, "agent", "operator", user=name)
        service = as_user("service").start("serve", *operators.serve_flags)

        async def says(words):
            return words in (await service.get("/readyz"))[1]

        await until(lambda: says("alpha has own_alerts, but"))
        for name in ("alpha", "gamma"):
            operators.start_agent(as_user(name), name)
        with release_0_2.starting_in(as_user("beta")):
            operators.start_agent(cluster, "beta", registry=older_registry)
        flags, cluster.flags = cluster.flags, [*cluster.flags[:-1], cluster.topic("operator.alpha")]
        tracker = as_user("alpha").start("track", webhook=receiver.url)
        cluster.flags = flags
        broken = crossing(80, SAT2_OBJECT_DESIGNATOR=555, SAT2_X="far", MESSAGE_ID="broken")
        lone = [crossing(80, sigmas2=PRECISE["beta"], **names) for names in (DEBRIS, GAMMAS)]
        await everything.send([kvn(broken, crossing(80), *lone)])
        (shared,) = await until(lambda: results("alerts", "M-1"))
        assert (shared["level"], shared["reasons"]) == ("clear", ["level_only"])
        await until(lambda: results("alerts", "gamma's"))

        await grant(secured, cluster, "service")
        await service.ready(), await tracker.ready()
        await board_shows({"2002": "clear", "777": "clear", "555": "unknown"})
        assert (await tracker.json("/api/summary"))["warnings"] == []

        turn_on("gamma")
        await until(lambda: "own_alerts of gamma" in service.log)
        await until(lambda: everything.topics("operator.gamma.alerts"))
        await until(lambda: results("operator.gamma.alerts", "gamma's"))

        # Alpha plans a burn into the debris. Only its own topics show any sign of that.
        await until(lambda: everything.records("operator.alpha.news"))
        shared_news = [r for r in await everything.records("session.news.v1") if r.key == b"alpha"]
        (cdm,) = cdms(crossing(80, PRECISE["alpha"], SAT1_X=7000.075, **DEBRIS))
        (tmp_path / "alpha" / "burn.oem").write_text(oem(Orbit.through(cdm)))
        await until(lambda: any("777" in json.dumps(post) for post in receiver.taken))
        news = [r for r in await everything.records("session.news.v1") if r.key == b"alpha"]
        assert len(news) == len(shared_news)
        assert not await results("alerts", "debris")
        for result in await results("alerts", "M-1"):
            assert all(margins["encounter_m"] is None for margins in result["margins"])
        own = [Event(record).body for record in await everything.records("operator.alpha.alerts")]
        assert {body["message_id"] for body in own} == {"M-1", "debris", "broken"}
        assert not any(body.get("original_base64") for body in own)

        await everything.create("operator.alpha2.alerts")
        variables = {key[11:].lower(): value for key, value in login(secured, "alpha").items()}
        async with connect(KafkaSettings.exactly(**cluster.options, **variables)) as connection:
            readable = {
                suffix
                for suffix in await everything.topics()
                if await connection.admin.allows(cluster.topic(suffix), Operation.READ)
                and not suffix.startswith("session.")
            }
        own_topics = {f"operator.alpha.{x}" for x in ("alerts", "news", "rejected", "conjunctions")}
        assert readable == {"invitations", *own_topics}
        for prefix in (cluster.topic("operator.gamma"), cluster.prefix):
            done = await cluster.run("watch", "--topic-prefix", prefix, env=login(secured, "alpha"))
            assert (done.returncode, done.stdout) == (2, ""), done.stderr

        # The service loses one topic while it runs, and goes on for everyone else.
        async with everything.admin() as admin:
            literal_topic, deny = (2, cluster.topic("operator.gamma.alerts"), 3), 2  # Kafka's codes
            entry = "User:service", "*", Operation.WRITE, deny
            await admin._send_request(CreateAclsRequest(*literal_topic, *entry))
        later = [one | {"MESSAGE_ID": f"later {one['MESSAGE_ID']}"} for one in lone]
        await everything.send([kvn(*later)])
        await until(lambda: results("operator.alpha.alerts", "later debris"))
        await until(lambda: "an ACL for Write on the topic" in service.log)
        assert not await results("alerts", "later gamma's")
