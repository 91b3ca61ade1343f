"""Pages through Apprise, against local receivers and stand-ins for PagerDuty and Opsgenie."""

import asyncio
import socket
from datetime import UTC, datetime, timedelta

import pytest
from apprise.plugins import opsgenie, pagerduty

from benchmarks.rig.cluster import run, until
from safemargin.errors import SetupError
from safemargin.local.children import free_port
from safemargin.tracking.handling.actions import ActionRequest
from safemargin.tracking.paging import sender
from safemargin.tracking.receivers.configured import receivers_in
from safemargin.tracking.settings import TrackSettings
from safemargin.tracking.state import outbox, timers
from safemargin.tracking.state.acting import take_action
from tests.support.receiver import receiving, sending
from tests.support.smtp import receiving_mail
from tests.support.updates import START, Offline, update

NOW = datetime.now(UTC)
PAGERDUTY = "pagerduty://routing@apikey"


def pass_in(hours, level="concern", hour=1, **changes):
    """Return a CDM that was made a few days ago. A concern within 72 hours is an `act`."""
    tca, hour = NOW + timedelta(hours=hours), hour + (NOW - START).days * 24 - 96
    changes |= {"SAT2_OBJECT_DESIGNATOR": f"in{hours}h", "TCA": f"{tca:%Y-%m-%dT%H:%M:%S}"}
    return update(level, hour, **changes)


def offline(**settings):
    tracker = Offline(**{"webhook": None, "webhook_interval_s": 0} | settings)
    tracker.now = datetime.now(UTC)
    return tracker


def act(tracker, action):
    request = ActionRequest(action=action, text="Because.")
    tracker.write(take_action, tracker.policy, tracker.only.id, "duty", request, tracker.now)


def events(receiver):
    return [(e["event_action"], e["dedup_key"].rpartition("-")[2]) for e in receiver.taken]


@pytest.fixture(autouse=True)
def stand_ins(monkeypatch, receiver):
    monkeypatch.setitem(pagerduty.PAGERDUTY_API_LOOKUP, "us", receiver.url)
    monkeypatch.setitem(opsgenie.OPSGENIE_API_LOOKUP, "us", receiver.url)
    monkeypatch.setattr(sender, "_CORRECT_S", 0)
    monkeypatch.setattr(sender, "_IDLE_S", 0.02)


async def test_by_default_only_an_act_and_its_end_are_paged(receiver, database):
    tracker = offline(notify=receiver.apprise_url, database=database, board_url="https://b.example")
    tracker.send(pass_in(100), pass_in(20, "unknown"), pass_in(30), pass_in(100, "clear", 2))
    tracker.send(pass_in(30, "clear", 2), pass_in(30, "watch", 3))
    async with sending(tracker, senders=2):
        await until(lambda: not tracker.ask(outbox.count_changes, "json"))
    start, end = receiver.tried
    assert (start["type"], end["type"]) == ("failure", "success")
    assert start["title"] == "ACT: ONE (1001) and TWO (in30h)"
    assert start["message"].startswith("ACT, decide by")
    assert " https://b.example/" in start["message"]
    assert end["message"].startswith("CLEAR (was concern)")


async def test_names_stay_text_in_an_html_email():
    name = "<img src=x onerror=alert(1)> R&D @everyone"
    async with receiving_mail() as server:
        tracker = offline(notify=f"{server.url}&format=html").send(
            pass_in(30, SAT1_OBJECT_NAME=name)
        )
        async with sending(tracker):
            (message,) = await until(lambda: server.messages)
    html = message.get_body(("html",)).get_content().replace("&nbsp;", " ")
    assert "\uff1cimg src=x onerror=alert(1)\uff1e R&amp;D \uff20everyone" in html
    assert "<" not in html
    assert message["Subject"].startswith("ACT: \uff1cimg src=x onerror=alert(1)\uff1e R&D")


async def test_pagerduty_gets_a_new_incident_for_a_rise_and_none_is_left_open(receiver, database):
    tracker = offline(notify=PAGERDUTY, notify_from="prepare", database=database)
    tracker.now -= timedelta(hours=3)
    tracker.send(pass_in(70))
    async with sending(tracker):
        await until(lambda: receiver.taken)
        tracker.wait(hours=3)
        await until(lambda: len(receiver.taken) == 3)
        act(tracker, "acknowledge")
        act(tracker, "close")
        await until(lambda: len(receiver.taken) == 4)
        act(tracker, "reopen")
        await until(lambda: len(receiver.taken) == 5)
    assert events(receiver) == [
        ("trigger", "prepare"),
        ("trigger", "act"),
        ("resolve", "prepare"),
        ("resolve", "act"),
        ("trigger", "act"),
    ]
    assert [e["payload"]["severity"] for e in receiver.taken[:2]] == ["warning", "critical"]

    # While no tracker sends, the pass ends, and is even removed.
    tracker.wait(days=400).write(timers.remove_expired, tracker.policy, timedelta(), tracker.now)
    assert not tracker.listed()
    restarted = offline(notify=PAGERDUTY, database=database)
    async with sending(restarted):
        await until(lambda: len(receiver.taken) == 6)
    assert events(receiver)[-1] == ("resolve", "act")


@pytest.mark.parametrize(
    ("least", "before"),
    [("act", {}), ("act", {"SAT1_EPHEMERIS_NAME": "what-if"}), ("prepare", {"level": "unknown"})],
    ids=["another source", "a real concern after a what-if", "a concern after an unknown"],
)
async def test_worse_news_opens_a_new_incident_since_the_old_may_be_acknowledged(
    receiver, least, before
):
    tracker = offline(notify=PAGERDUTY, notify_from=least).send(pass_in(30, **before))
    news = pass_in(30, hour=2, ORIGINATOR="OTHER")
    if least == "prepare":
        news = news.model_copy(update={"pc": 2e-5, "curved": None, "reasons": []})
    async with sending(tracker):
        await until(lambda: receiver.taken)
        tracker.send(news)
        await until(lambda: len(receiver.taken) == 3, 20)
        act(tracker, "close")
        await until(lambda: len(receiver.taken) == 4, 20)
    first, second = (event["dedup_key"] for event in receiver.taken[:2])
    assert first != second
    assert [(event["event_action"], event["dedup_key"]) for event in receiver.taken] == [
        ("trigger", first),
        ("trigger", second),
        ("resolve", first),
        ("resolve", second),
    ]


async def test_a_new_pager_hears_of_an_open_act_and_opsgenie_closes_it_after_a_restart(receiver):
    before = offline(webhook="http://127.0.0.1/unused").send(pass_in(30))
    async with sending(tracker := offline(notify="opsgenie://apikey", database=before.url)):
        await until(lambda: receiver.taken)
        tracker.send(pass_in(30, "clear", 2))
        await until(lambda: len(receiver.taken) == 2)
    alias = receiver.taken[0]["alias"]
    assert receiver.paths == ["", f"/{alias}/close?identifierType=alias"]


async def test_a_receiver_that_hangs_or_refuses_delays_no_other_and_no_secret_is_kept(
    receiver, caplog
):
    caplog.set_level("DEBUG")
    receiver.answer = lambda body: (401, {})
    with socket.create_server(("127.0.0.1", 0)) as silent:
        async with receiving() as working:
            hanging = f"json://127.0.0.1:{silent.getsockname()[1]}/s3cr3t"
            tracker = offline(notify=[hanging, receiver.apprise_url, working.apprise_url])
            tracker.send(pass_in(30), pass_in(31))
            async with sending(tracker):
                await until(lambda: len(working.taken) == 2 and "HTTP 401" in caplog.text)
                assert not tracker.policy.receivers[0].attempts.total()
    assert "The receiver json-2 did not take" in caplog.text
    with tracker.database.reading() as connection:
        dump = "".join(connection.connection.iterdump())
    assert "json-2" in dump
    assert "s3cr3t" not in caplog.text + dump


@pytest.mark.parametrize(
    "given",
    [
        "json://a/?+x=1,2 pagerduty://k@s",
        "json://a/?+x=1,2,pagerduty://k@s\n",
        '["json://a/?+x=1,2", "pagerduty://k@s"]',
    ],
)
def test_a_variable_can_hold_several_urls(given, monkeypatch):
    monkeypatch.setenv("SAFEMARGIN_NOTIFY", given)
    urls = [url.get_secret_value() for url in TrackSettings().notify]
    assert urls == ["json://a/?+x=1,2", "pagerduty://k@s"]


@pytest.mark.parametrize("setting", ["notify", "alertmanager"])
@pytest.mark.parametrize("url", ["pagerduty://s3cr3t", "s3cr3t", "nope://s3cr3t", "http://[s3cr3t"])
def test_a_wrong_url_is_refused_without_being_shown(setting, url, caplog):
    with pytest.raises(SetupError) as refusal:
        receivers_in(TrackSettings.exactly(**{setting: url}))
    assert "s3cr3t" not in str(refusal.value) + caplog.text


async def test_test_page_tries_everything_in_the_settings_file(receiver, tmp_path):
    async with receiving_mail() as server:
        dead = f"json://127.0.0.1:{free_port()}/s3cr3t"
        (tmp_path / "pagers").write_text(f"# The night shift\n{server.url}\n\n{dead}\n")
        urls = (f'{key} = "{receiver.url}"\n' for key in ("webhook", "alertmanager", "heartbeat"))
        (tmp_path / "safemargin.toml").write_text('notify_file = "pagers"\n' + "".join(urls))
        done = await asyncio.to_thread(run, "test-page", "--file", tmp_path)
    assert (done.returncode, done.stderr) == (1, "")
    assert done.stdout.splitlines() == [
        "webhook: ok, it took the test",
        "email: ok, it took the test",
        "json: FAILED (the connection or the login failed)",
        "alertmanager: ok, it took the test",
        "heartbeat: ok, it took the test",
    ]
    assert server.messages[0]["Subject"] == "TEST: safemargin"
    assert sorted(receiver.paths) == ["", "", "/api/v2/alerts"]
