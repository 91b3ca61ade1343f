"""Operators join, launch, replace keys and leave on a real broker, and nothing is restarted."""

import asyncio
from datetime import timedelta
from itertools import count

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import Cluster, until
from benchmarks.rig.operators import PRECISE, Operators, own_record
from safemargin.private import keys
from safemargin.private.keys import key_id, public_text, read_key
from safemargin.stream.events import SOURCE_TAG
from tests.ephemeris.test_earth_updates import TODAY, finals, server  # noqa: F401
from tests.support.registries import edit, list_keys
from tests.support.secured import as_administrator, grant, login, secured  # noqa: F401

GAMMAS, LAUNCHED = {"SAT1_OBJECT_DESIGNATOR": "3003"}, {"SAT1_OBJECT_DESIGNATOR": "90041"}


class Story:
    """The running parties, each with a login and a copy of the registry of its own."""

    def __init__(self, broker, cluster, operators):
        self.broker, self.cluster, self.operators = broker, cluster, operators
        self.admin = as_administrator(broker, cluster)
        self.processes, self.sent = {}, []

    def registry(self, name):
        return self.operators.folder / f"{name}.toml"

    def key(self, name):
        return self.operators.folder / f"{name}.key"

    async def start(self, name, registry_text, *roles):
        self.registry(name).write_text(registry_text)
        await grant(self.broker, self.cluster, *roles, user=name)
        self.cluster.env |= login(self.broker, name)
        if name == "service":
            flags = "--registry", self.registry(name), "--key", self.key(name)
            process = self.cluster.start("serve", *flags, session_timeout_s=12)
        else:
            self.cluster.env["SAFEMARGIN_PEER"] = "*"
            process = self.operators.start_agent(self.cluster, name, False, self.registry(name))
        self.processes[name] = await process.ready()

    async def change(self, action, *names):
        """Change something for each of these parties, and wait until they have all reloaded."""
        before = {name: self.processes[name].log.count("Reloaded") for name in names}
        for name in names:
            action(name)
        await until(lambda: all(self.processes[n].log.count("Reloaded") > before[n] for n in names))

    async def edit(self, old, new, *names):
        await self.change(lambda name: edit(self.registry(name), old, new), *names)

    async def send(self, message_id, **changes):
        self.sent.append(message_id)
        await self.admin.send([kvn(crossing(80, MESSAGE_ID=message_id, **changes))])

    async def results(self, mode="private"):
        """Return the results by message id. Alpha's own topic has the fuller copy of its own."""
        events = [
            e for t in ("alerts", "operator.alpha.alerts") for e in await self.admin.events(t)
        ]
        margins = (event.body for event in events if event.kind == "safemargin.margin.v1")
        return {body["message_id"]: body for body in margins if body["mode"] == mode}

    async def result_of(self, message_id, **changes):
        async def result():
            return (await self.results()).get(message_id) or await asyncio.sleep(0.2)

        await self.send(message_id, **changes)
        return await until(result)

    async def assert_explained(self, result, note, *names):
        # The public level is a concern, which both lone answers lower.
        assert result["level"] in ("watch", "clear")
        assert (result["reasons"][-1], result["session_note"]) == ("agent_declined", note)
        await until(lambda: all(note in self.processes[name].log for name in names))


async def test_operators_join_launch_replace_a_key_and_leave_with_no_restart(secured, tmp_path):  # noqa: F811
    operators = Operators(tmp_path, gamma=["3003"])
    edit(operators.registry, '["1001"]', '["1001"]\nown_alerts = true')
    first, table, rest = operators.registry.read_text().partition("[operators.gamma]")
    gammas_entry = f"{table}{rest}\n"
    operators.give("alpha", own_record("alpha"), own_record("alpha", **LAUNCHED))
    operators.give("beta", *(own_record("beta", **other) for other in ({}, GAMMAS, LAUNCHED)))
    operators.give("gamma", own_record("alpha", **GAMMAS))

    async def feed():
        for number in count():
            await story.send(f"steady-{number}")
            if is_over.is_set():
                return
            await asyncio.sleep(0.4)

    async with Cluster(f"127.0.0.1:{secured[1][2]}", tmp_path) as cluster:
        story, is_over = Story(secured, cluster, operators), asyncio.Event()
        await story.start("service", first, "service")
        await forgetting_an_acl(story)
        await asyncio.gather(
            story.start("alpha", first, "agent", "operator"), story.start("beta", first, "agent")
        )
        feeding = asyncio.create_task(feed())
        try:
            await joining(story, gammas_entry)
            await launching(story)
            await replacing_keys(story)
            await leaving(story, gammas_entry)
        finally:
            is_over.set()
            await feeding

        async def has_every_result():
            return (await story.results()).keys() == set(story.sent) or await asyncio.sleep(0.2)

        await until(has_every_result)
        assert (await story.results("centralized")).keys() == set(story.sent)
        steady = [one for name, one in (await story.results()).items() if "steady" in name]
        assert len(steady) > 20
        assert all((one["level"], one["flags"]) == ("clear", []) for one in steady)
        for name in ("service", "alpha", "beta"):
            process = story.processes[name]
            assert await process.is_ready()
            assert await process.metric("safemargin_registry_refused") == 0


async def forgetting_an_acl(story):
    only_invitations = "| agent | topic | `invitations` | Read |"
    await grant(story.broker, story.cluster, "agent", user="gamma", table=only_invitations)
    story.cluster.env |= login(story.broker, "gamma")
    agent = story.operators.start_agent(story.cluster, "gamma")
    assert await asyncio.to_thread(agent.popen.wait, 120) == 2
    assert "this login lacks Read and Write on the topics that start with" in agent.log


async def joining(story, entry):
    old, new = "[operators.beta]", f"{entry}[operators.beta]"
    await story.start("gamma", story.registry("service").read_text().replace(old, new), "agent")
    await until(lambda: "gamma works with alpha, beta." in story.processes["gamma"].log)
    await story.edit(old, new, "service", "alpha")
    result = await story.result_of("beta lacks gamma", **GAMMAS)
    note = "beta does not list gamma in its registry"
    await story.assert_explained(result, note, "service", "beta", "gamma")
    assert "peer_missing" in result["flags"]
    assert result["margins"][2]["encounter_m"] is not None
    await story.edit(old, new, "beta")
    assert (await story.result_of("joined", **GAMMAS))["level"] == "clear"


async def launching(story):
    service, old, new = story.processes["service"], '["1001"]', '["1001", "90041"]'
    edit(story.registry("service"), old, '["1001" "90041"]')
    await service.reaches("safemargin_registry_refused", 1)
    assert "line 5" in service.log
    await story.edit('["1001" "90041"]', new, "service")
    await story.edit(old, new, "alpha", "gamma")
    result = await story.result_of("beta lacks the launch", **LAUNCHED)
    note = "beta does not list 90041 under alpha"
    await story.assert_explained(result, note, "service", "alpha", "beta")
    await story.edit(old, new, "beta")
    assert (await story.result_of("launched", **LAUNCHED))["level"] == "clear"


async def replacing_keys(story):
    """Replace beta's key and the service's, by the four documented steps."""
    holders, everyone = ("beta", "service"), list(story.processes)
    old = {name: read_key(story.key(name)) for name in holders}

    def list_new_keys(party, olds):
        for name in holders:
            list_keys(story.registry(party), name, read_key(story.key(name)), olds.get(name))

    await story.change(lambda name: keys.add_new_key(story.key(name)), *holders)
    for party in everyone:
        await story.change(lambda party: list_new_keys(party, old), party)
    await story.change(lambda name: keys.retire_old_key(story.key(name)), *holders)
    await story.change(lambda party: list_new_keys(party, {}), *everyone)
    assert (await story.result_of("new keys", **GAMMAS))["level"] == "clear"


async def leaving(story, entry):
    """Gamma goes away, and a request for it is stored before the service knows that it has left."""
    assert await story.processes["gamma"].terminate() == 0
    edit(story.registry("service"), entry, "")
    result = await story.result_of("left", **GAMMAS, sigmas1=PRECISE["alpha"])
    assert (result["level"], result["flags"]) == ("clear", [])  # as against any other object
    assert "gamma has left" in story.processes["service"].log


async def test_a_wrong_key_is_named_and_its_peer_answers_alone(cluster, operators, server):  # noqa: F811
    for name in PRECISE:
        operators.give(name, own_record(name))
    (own_copy := operators.folder / "own.toml").write_text(operators.registry.read_text())
    (operators.folder / "alpha.key").unlink()
    new = keys.write_new_key(operators.folder / "alpha.key")
    list_keys(own_copy, "alpha", new)
    (table := operators.folder / "finals").write_bytes(finals(5))
    service = cluster.start("serve", *operators.serve_flags, session_timeout_s=4)
    alpha = operators.start_agent(cluster, "alpha", registry=own_copy)
    beta = operators.start_agent(
        cluster, "beta", earth_orientation=table, earth_orientation_url=server.url
    )
    for process in (service, alpha, beta):
        await process.ready()

    await cluster.send([kvn(crossing(80))], headers=[(SOURCE_TAG, b"operator data")])
    (event,) = await cluster.margins(1, "private")
    note = f"the service does not list the key {key_id(public_text(new))} under alpha"
    assert (event.body["session_note"], event.body["reasons"][-1]) == (note, "agent_timeout")
    assert "peer_missing" in event.body["flags"]
    assert note in service.log
    assert "under alpha, who does not hold it" in alpha.log
    # The tag has come through the stored request.
    assert event.headers["ce_cdmsource"] == "operator data"

    # The cure needs no restart, and neither does becoming sealed.
    list_keys(operators.registry, "alpha", new)
    operators.seal("beta")
    await until(lambda: all("sealed of beta is True" in one.log for one in (service, beta)))
    await cluster.send([kvn(crossing(80, MESSAGE_ID="cured"))])
    cured = {e.body["message_id"]: e.body for e in await cluster.margins(2, "private")}["cured"]
    assert (cured["level"], cured["flags"]) == ("clear", ["sealed"])
    assert [path.name for path in operators.folder.glob("*.answers")] == ["beta.key.answers"]

    # Beta has also renewed its Earth-orientation table from the URL that it was given.
    expiry = "safemargin_earth_orientation_expiry_timestamp_seconds"
    await beta.reaches(expiry, (TODAY + timedelta(days=30)).timestamp())
