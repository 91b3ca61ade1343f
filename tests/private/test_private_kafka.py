"""The service and two agents, as processes on the real broker."""

import asyncio
import signal
import struct
from itertools import groupby

import numpy as np
import pytest

from benchmarks.rig import reference
from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import until
from benchmarks.rig.operators import (
    PRECISE,
    Operators,
    own_record,
    slow_problem,
    true_margin_m,
    without_covariance,
)
from safemargin.assessment import Policy
from safemargin.local.children import free_port
from safemargin.private.coordinator.coordinator import Coordinator, PrivateSettings
from safemargin.private.protocol.envelope import unseal
from safemargin.stream.kafka import topics
from safemargin.stream.service import ServeSettings, Service


@pytest.fixture
def operators(tmp_path):
    both = Operators(tmp_path)
    for name in PRECISE:
        both.give(name, own_record(name))
    return both


def assert_true(event):
    assert event.body["level"] == "clear"
    assert event.body["margins"][2]["encounter_m"] == pytest.approx(true_margin_m(80, 3), abs=0.01)


async def private_reports_of(cluster, tmp_path, name):
    messages = [message.decode() for message in reference.messages(name)]
    operators = Operators.holding_halves_of(tmp_path, messages)
    cluster.start("serve", *operators.serve_flags)
    for operator in PRECISE:
        operators.start_agent(cluster, operator)
    await cluster.create("cdm")
    await cluster.send(without_covariance(message, 1, 2) for message in messages)
    reports = {
        e.body["message_id"]: e.body for e in await cluster.margins(len(messages), "private")
    }
    await until(cluster.has_no_sessions)
    pairs = [(reports[row["message_id"]], row) for row in reference.expected(name)]
    for report, row in pairs:
        reference.assert_bounds_hold(report, row)
        assert reference.worst_error_m(report, row) <= 0.01 or "unconverged" in report["flags"]
        if max(float(row["pc"]), float(row.get("nasa_pc_monte_carlo") or 0)) >= 1e-7:
            assert report["level"] != "clear"
    return pairs


async def test_esas_messages_without_covariances_get_their_margins_privately(cluster, tmp_path):
    pairs = await private_reports_of(cluster, tmp_path, "esa")
    assert np.mean([reference.worst_error_m(*pair) <= 0.01 for pair in pairs]) >= 0.98


async def test_on_nasas_messages_the_bounds_hold_and_the_cap_is_flagged(cluster, tmp_path):
    pairs = await private_reports_of(cluster, tmp_path, "cara")
    assert any("unconverged" in report["flags"] for report, _ in pairs)


async def test_no_topic_log_or_metric_holds_a_covariance_or_an_iterate(
    cluster, operators, monkeypatch
):
    session_records, delete = [], topics.delete

    async def read_then_delete(connection, names):
        for name in names:
            session_records.extend(await cluster.records(name.removeprefix(cluster.topic(""))))
        await delete(connection, names)

    monkeypatch.setattr(topics, "delete", read_then_delete)
    service = Service(ServeSettings(**cluster.options, metrics_port=free_port()), Policy())
    service.companion = Coordinator(
        service, PrivateSettings(registry=operators.registry, key=operators.folder / "service.key")
    )
    agents, stop = [operators.start_agent(cluster, name) for name in PRECISE], asyncio.Event()
    serving = asyncio.create_task(service.run(stop))
    try:
        await cluster.create("cdm")
        await cluster.send(
            [kvn(crossing(80, None, None, SAT2_Y=0.011, SAT2_Z=0.011, MISS_DISTANCE=None))]
        )
        assert_true(*await cluster.margins(1, "private"))
        await until(cluster.has_no_sessions)
    finally:
        stop.set()
        await serving

    letters = [
        unseal(operators.identity(name), r.value) for r in session_records for name in PRECISE
    ]
    iterates = np.concatenate(
        [np.frombuffer(x.payload) for x in letters if x and x.header.kind == "round"]
    )
    secrets = [s for sigmas in PRECISE.values() for sigma in sigmas for s in (sigma, sigma**2)]
    secrets += [
        value
        for value in iterates.tolist()
        if abs(value - round(value, 3)) > 1e-6 or 1 < abs(value) < 20
    ]
    assert len(secrets) > 20
    records = session_records + [
        r for topic in await cluster.topics() for r in await cluster.records(topic)
    ]
    seen = b"".join(r.value + (r.key or b"") + repr(r.headers).encode() for r in records)
    seen += "".join([agent.log + (await agent.get("/metrics"))[1] for agent in agents]).encode()
    for secret in secrets:
        assert struct.pack("<d", secret) not in seen
        assert len(repr(secret)) < 6 or repr(abs(secret))[:10].encode() not in seen


async def test_absent_late_declining_and_uninformed_agents(cluster, operators):
    service = await cluster.start("serve", *operators.serve_flags, "--session-timeout-s", 4).ready()

    async def answer_to(message_id, **changes):
        count = len(await cluster.margins(0, "private"))
        await cluster.send([kvn(crossing(80, MESSAGE_ID=message_id, **changes))])
        events = await cluster.margins(count + 1, "private")
        return next(event for event in events if event.body["message_id"] == message_id)

    absent = await answer_to("absent")
    assert (absent.body["level"], absent.body["reasons"]) == ("unknown", ["agent_timeout"])
    assert absent.record.timestamp - (await cluster.margins(1))[0].record.timestamp >= 4000

    alpha, beta = (
        operators.start_agent(cluster, "alpha"),
        operators.start_agent(cluster, "beta", peer=False),
    )
    await alpha.ready(), await beta.ready()
    declined, note = (await answer_to("declined")).body, "beta does not allow alpha with --peer"
    # Alpha's lone answer is the more urgent of the two, and it lowers the public concern.
    assert (declined["level"], declined["reasons"][-1]) == ("watch", "agent_declined")
    assert (declined["flags"][-1], declined["session_note"]) == ("peer_missing", note)
    await until(lambda: all(note in process.log for process in (service, alpha, beta)))

    debris = {"SAT2_OBJECT_DESIGNATOR": "777", "sigmas2": PRECISE["beta"]}
    assert (await answer_to("no record", **debris)).body["reasons"] == ["no_matching_record"]
    operators.give("alpha", own_record("alpha", SAT2_OBJECT_DESIGNATOR="777"), file="new.kvn")
    assert_true(await answer_to("new file", **debris))

    await cluster.send([b"junk"], "invitations")
    await cluster.send([b"junk"], "requests")
    await alpha.reaches("safemargin_private_dropped_records_total", 1, cause="malformed")
    assert "private request" in (await cluster.events("rejected", 1))[0].body["error"]
    # After the refusal, each agent had a session alone.
    for outcome, count in {"timeout": 1, "declined": 1, "completed": 4}.items():
        assert await service.metric("safemargin_private_sessions_total", outcome=outcome) == count
    assert await service.metric("safemargin_private_session_seconds_count") == 6
    assert await service.metric("safemargin_private_session_rounds_count") == 4
    await until(cluster.has_no_sessions)


async def test_a_slow_problem_holds_up_no_result_and_a_result_may_return(cluster, operators):
    for name in PRECISE:
        operators.give(name, slow_problem(), file="slow.kvn")
        operators.start_agent(cluster, name)
    endless = {"session_max_rounds": 1_000_000, "session_gap_m": 1e-5}
    service = await cluster.start("serve", *operators.serve_flags, **endless).ready()
    await cluster.send([kvn(slow_problem(), crossing(80))])
    assert_true(*await cluster.margins(1, "private"))

    for count, height_m in enumerate((20, 80), 2):  # while the first session goes on
        operators.give("beta", own_record("beta", height_m))
        await cluster.send([kvn(crossing(80))])
        await service.reaches("safemargin_assessments_total", count, mode="private")
    events = await cluster.margins(1, "private")
    levels = [level for level, _ in groupby(event.body["level"] for event in events)]
    assert levels == ["clear", "concern", "clear"]
    assert len({event.id for event in events}) == len(events)
    (digest,) = {event.headers["ce_cdmdigest"] for event in events}
    assert digest in {event.headers["ce_cdmdigest"] for event in await cluster.margins(1)}
    assert {event.body["message_id"] for event in events} == {"M-1"}
    assert await cluster.committed("private") == 0  # the slow one is still owed


async def open_session(cluster, after=None):
    """The topic of a session that alpha has joined, and that waits for beta."""

    async def joined():
        for topic in await cluster.topics("session."):
            if topic != after and len(await cluster.records(topic)) >= 4:
                return topic
        return None

    return await until(joined)


async def test_killing_an_agent_and_then_the_service_in_mid_session_leads_to_retries(
    cluster, operators
):
    service, alpha = (
        cluster.start("serve", *operators.serve_flags),
        operators.start_agent(cluster, "alpha"),
    )
    await service.ready()
    await cluster.send([kvn(crossing(80))])
    first = await open_session(cluster)
    assert (await cluster.margins(1))[0].body["level"] == "concern"  # it did not wait for beta
    await cluster.send([b"junk"], first)
    await service.reaches("safemargin_private_dropped_records_total", 1, cause="malformed")

    alpha.kill()
    operators.start_agent(cluster, "alpha")
    await open_session(cluster, after=first)
    assert await service.metric("safemargin_private_sessions_total", outcome="interrupted") == 1

    service.kill()
    assert (await cluster.committed("serve"), await cluster.committed("private")) == (1, 0)
    cluster.start("serve", *operators.serve_flags)
    operators.start_agent(cluster, "beta")  # late
    assert_true(*await cluster.margins(1, "private"))
    await until(cluster.has_no_sessions)


async def test_a_second_instance_joins_and_leaves_with_sessions_open(cluster, operators):
    first = await cluster.start("serve", *operators.serve_flags).ready()
    operators.start_agent(cluster, "alpha")
    beta = await operators.start_agent(cluster, "beta").ready()
    beta.popen.send_signal(signal.SIGSTOP)  # holds the sessions open
    count = 0

    async def feed():
        nonlocal count
        while True:
            await cluster.send(kvn(crossing(80, MESSAGE_ID=count + i)) for i in range(20))
            count += 20
            if is_enough.is_set():
                return
            await asyncio.sleep(0.2)

    is_enough = asyncio.Event()
    feeding = asyncio.create_task(feed())
    try:
        before = await open_session(cluster)
        second = await cluster.start("serve", *operators.serve_flags).ready()
        await second.reaches("safemargin_cdms_total", 1)
        await first.reaches(
            "safemargin_cdms_total", await first.metric("safemargin_cdms_total") + 1
        )
        live = await open_session(cluster, after=before)

        for orphan in ("session.dead-1", "session.dead-2"):  # so at least two sweeps have run
            await cluster.create(orphan)

            async def is_swept():
                return not await cluster.topics("session.dead")

            await until(is_swept)
        assert await cluster.topics("session.") == [live]
        assert await second.terminate() == 0
    finally:
        beta.popen.send_signal(signal.SIGCONT)
        is_enough.set()
        await feeding

    for mode in ("centralized", "private"):
        events = await cluster.margins(count, mode)
        assert len({event.id for event in events}) == count
    for event in events:
        assert_true(event)
    await until(cluster.has_no_sessions)
