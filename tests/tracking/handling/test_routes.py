"""Who may act, and what the pages are given. The last test plays a shift through Kafka."""

import json
import shutil
from datetime import UTC, datetime, timedelta

import aiohttp
import pytest
from aiohttp import encode_basic_auth

from benchmarks.rig.cdms import kvn
from benchmarks.rig.cluster import until
from safemargin.tracking.board import api
from safemargin.users import add_user
from tests.support.updates import START, Offline, cdm, owed, private, update
from tests.tracking.test_api import client_of
from tests.tracking.test_track_kafka import is_idle

ACKNOWLEDGE = {"action": "acknowledge"}
CONTACT = {"SAT2_OPERATOR_EMAIL": "desk@other.example", "SAT2_OBJECT_TYPE": "PAYLOAD"}


@pytest.fixture
def users(tmp_path, monkeypatch):
    """The users file, and the header of its one user."""
    monkeypatch.setattr(api, "PUBLISH_WAIT_S", 0)
    return tmp_path / "users", {"Authorization": f"Bearer {add_user(tmp_path / 'users', 'duty')}"}


def real_hour():
    return (datetime.now(UTC) - START) / timedelta(hours=1)


async def test_only_a_users_token_acts_and_only_from_the_boards_own_pages(users, tmp_path):
    file, duty = users
    (tmp_path / "secret").write_text("sesame")
    settings = {"board_secret_file": tmp_path / "secret", "board_url": "https://ops.example"}
    tracker = Offline(real_hour(), users_file=file, **settings).send(update("concern", 1))
    path = f"/api/conjunctions/{tracker.only.id}/actions"
    browser = {"Authorization": encode_basic_auth("anyone", duty["Authorization"].split()[1])}
    async with client_of(tracker, is_ready=True) as client:
        for headers, status in [
            ({}, 401),
            ({"Authorization": "Bearer sm_0"}, 401),
            ({"Authorization": "Bearer sesame"}, 403),
            (browser | {"Origin": "https://elsewhere.example"}, 403),
            (browser | {"Origin": "null"}, 403),
            (browser | {"Sec-Fetch-Site": "same-site"}, 403),
            (browser | {"Content-Type": "text/plain"}, 415),
        ]:
            assert (await client.post(path, json=ACKNOWLEDGE, headers=headers)).status == status
        assert (await client.post(path, json=[], headers=duty)).status == 400
        assert (
            await client.post(path, json=ACKNOWLEDGE | {"seen": "0"}, headers=duty)
        ).status == 409
        assert (
            await client.post("/api/conjunctions/x/actions", json=ACKNOWLEDGE, headers=duty)
        ).status == 404
        assert (await client.delete(path, headers=duty)).status == 405
        assert tracker.only.actions == []

        origins = str(client.make_url("").origin()), "https://ops.example"
        for headers in (duty, *(browser | {"Origin": origin} for origin in origins)):
            response = await client.post(path, json=ACKNOWLEDGE, headers=headers)
            assert response.status == 201
        assert (await response.json())["status"]["handling"]["by"] == "duty"
        assert "frame-ancestors" in response.headers["Content-Security-Policy"]
        assert (await (await client.get("/api/summary", headers=browser)).json())["user"] == "duty"
        add_user(file, "duty", replace=True)
        assert (await client.get("/api/summary", headers=duty)).status == 401


@pytest.mark.parametrize(
    ("has_users", "is_ready", "status"), [(False, True, 403), (True, False, 503)]
)
async def test_without_users_or_before_catching_up_it_only_reads(
    users, has_users, is_ready, status
):
    file, duty = users
    tracker = Offline(users_file=file if has_users else None).send(update("concern", 1))
    path = f"/api/conjunctions/{tracker.only.id}/actions"
    async with client_of(tracker, is_ready=is_ready) as client:
        assert (await client.post(path, json=ACKNOWLEDGE, headers=duty)).status == status
        assert await (await client.get(path)).json() == []


async def test_the_detail_has_each_source_and_is_the_only_place_with_contacts():
    own = update("concern", 2, SAT1_EPHEMERIS_NAME="operational")
    items = (
        update("concern", 1, **CONTACT),
        update("unknown", 2, ORIGINATOR="B"),
        owed(own),
    )
    tracker = Offline(real_hour()).send(*items, private("clear", own))
    async with client_of(tracker, is_ready=True) as client:
        text = await (await client.get(f"/api/conjunctions/{tracker.only.id}")).text()
        paths = "/api/conjunctions", "/api/report", "/api/summary"
        others = [await (await client.get(path)).text() for path in paths]
        for query in (
            "report?days=-1",
            "report?days=nan",
            "report?from=x",
            "conjunctions?priority=x",
        ):
            assert (await client.get(f"/api/{query}")).status == 400
    detail = json.loads(text)
    assert [
        (cdm["source"], cdm["level"], cdm["assessment"]["mode"]) for cdm in detail["standing"]
    ] == [
        ("TEST, from its own tracking", "concern", "centralized"),
        ("B, from its own tracking", "unknown", "centralized"),
        ("TEST, from the ephemeris of 1001", "clear", "private"),
    ]
    assert detail["object_info"][1]["contact"] == {"email": "desk@other.example"}
    assert text.count("desk@") == 1
    assert tracker.only.id in others[1]
    assert "desk@" not in "".join([*others, tracker.only.unsent[0].model_dump_json()])


async def test_a_shift_goes_on_after_the_loss_of_the_database(cluster, receiver, users):
    (file, duty), now = users, datetime.now(UTC)

    async def send(level, hours_ago):
        made, tca = now - timedelta(hours=hours_ago), now + timedelta(hours=30)
        dates = {"CREATION_DATE": f"{made:%FT%T}", "TCA": f"{tca:%FT%T}"}
        await cluster.send([kvn(cdm(level, hours_ago, **dates, **CONTACT))], key=b"k")

    async def act(**body):
        async with aiohttp.ClientSession(headers=duty) as http:
            response = await http.post(f"{tracker.url}{path}/actions", json=body)
            assert (response.status, (await response.json())["is_on_topic"]) == (201, True)

    def news():
        return [
            (p["status"]["level"], p["status"]["priority"])
            for p in receiver.taken
            if p["kind"] != "reminder"
        ]

    settings = {"webhook": receiver.url, "webhook_interval_s": 0, "remind_minutes": 0.01}
    flags = "--users-file", file, "--board-url", "https://ops.example"
    await cluster.start("serve").ready()
    tracker = await cluster.start("track", *flags, **settings).ready()
    await send("concern", 3)
    await until(lambda: len(receiver.taken) >= 2)
    page, reminder = receiver.taken[:2]
    path = f"/api/conjunctions/{page['status']['id']}"
    assert (page["url"], reminder["kind"]) == (
        f"https://ops.example/#{page['status']['id']}",
        "reminder",
    )
    assert await tracker.metric("safemargin_conjunctions_by_priority", priority="act") == 1

    await act(action="burn_done", burn_time=f"{now - timedelta(hours=2):%FT%TZ}", text="Nominal.")
    await until(lambda: len(news()) == 2)
    await until(lambda: is_idle(tracker))
    await act(action="note", text="Waiting for tracking.")
    before, first = await tracker.json(path), tracker
    first.kill()
    shutil.rmtree(cluster.data_home)

    tracker = await cluster.start("track", *flags, **settings).ready()
    assert await tracker.json(path) == before
    assert (await tracker.get(f"{path}/plan"))[0] == 404  # No second burn from the old orbit.
    await send("concern", 1)
    await until(lambda: len(news()) == 3)
    assert news() == [("concern", "act"), ("unknown", "prepare"), ("concern", "act")]
    (case,) = (await tracker.json("/api/report"))["conjunctions"]
    assert [(a["action"], a["by"]) for a in case["actions"]] == [
        ("burn_done", "duty"),
        ("note", "duty"),
        ("reopen", None),
    ]
    assert "desk@" not in first.log + tracker.log + json.dumps(receiver.taken)
