"""Each provider against its stand-in, without a broker."""

import json
import time
from datetime import UTC, datetime, timedelta

import pytest
from aiohttp import web
from pydantic import ValidationError

from benchmarks.rig.cdms import assessed, kvn
from safemargin.errors import SetupError
from safemargin.feeds import space_track, tracss
from safemargin.feeds.provider import FeedError
from safemargin.feeds.settings import FeedSettings
from tests.feeds import stand_ins
from tests.feeds.polling import PROVIDERS, Poller, provider_for
from tests.feeds.stand_ins import PASSWORD, USER, numbered, stand_in_for


@pytest.fixture(params=PROVIDERS)
async def stand_in(request, tmp_path):
    async with stand_in_for(request.param, tmp_path) as server:
        yield server


def only(*names):
    return pytest.mark.parametrize("stand_in", names, indirect=True)


@pytest.mark.slow
async def test_a_backlog_comes_once_and_as_sent_and_later_polls_bring_only_the_news(stand_in):
    poller = Poller(provider_for(stand_in))
    assert await poller.poll() == []
    backlog = [stand_in.add(number) for number in range(1100)]
    assert await poller.poll() == backlog

    poller.provider, stand_in.served = provider_for(stand_in), 0
    news = [stand_in.add(1100, CREATION_DATE="2001-01-01T00:00:00"), stand_in.add(1101)]
    assert await poller.poll() == news
    assert stand_in.served < 250
    assert await poller.poll() == []
    assert poller.throttled >= len(stand_in.queries)


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        (["html"], "not_data"),
        (["dropped"], "cut_short"),
        (["cut"] * 3, "cut_short"),
        (["rate_limit"], "rate_limit"),
        (["error"], "status"),
        ([f"Sorry, {PASSWORD}"], "not_data"),
        ([json.dumps({"error": f"Sorry, {PASSWORD}"})], "not_data"),
    ],
    ids=["html", "dropped", "cut", "rate limit", "error", "words", "error in a success"],
)
async def test_a_bad_reply_is_a_fault_that_moves_nothing_and_tells_no_secret(
    stand_in, faults, cause
):
    cdms = [stand_in.add(number) for number in range(5)]
    stand_in.faults = [web.Response(text=f) if "Sorry" in f else f for f in faults]
    poller = Poller(provider_for(stand_in, feed_password=PASSWORD))
    with pytest.raises(FeedError) as raised:
        await poller.poll()
    assert (raised.value.cause, poller.delivered, list(poller.cursor)) == (cause, [], [])
    assert PASSWORD not in str(raised.value)
    if cause == "rate_limit":
        waits_s = {"space-track": 60, "tracss": 1, "starlink": 0}
        assert (raised.value.wait_s, len(stand_in.queries)) == (waits_s[stand_in.name], 1)
    stand_in.faults.clear()
    assert await poller.poll() == cdms


async def test_a_provider_that_is_down_is_a_fault(tmp_path):
    for name in PROVIDERS:
        async with stand_in_for(name, tmp_path) as stand_in:
            poller = Poller(provider_for(stand_in))
        with pytest.raises(FeedError, match=r"no answer from https?://127\.0\.0\.1"):
            await poller.poll()


async def test_the_start_of_the_backlog_is_fixed_at_the_first_poll(stand_in):
    poller = Poller(provider_for(stand_in, feed_backlog_days=7))
    await poller.poll()
    poller.provider = provider_for(stand_in, feed_backlog_days=1)
    await poller.poll()
    keys = "CREATION_DATE", "creationDate", "min_creation_time"
    (start,) = {query[key] for query in stand_in.queries for key in keys if key in query}
    age = datetime.now(UTC) - datetime.fromisoformat(start.lstrip(">")).replace(tzinfo=UTC)
    assert (age.days, len(stand_in.queries)) == (7, 2)


@only("space-track", "tracss")
async def test_a_session_that_ends_in_mid_poll_is_renewed(stand_in):
    cdms = [stand_in.add(number) for number in range(510)]
    stand_in.faults = [None, "expired"]
    assert await Poller(provider_for(stand_in)).poll() == cdms
    assert stand_in.logins == 2


@only("space-track", "tracss")
async def test_a_wrong_password_is_tried_once(stand_in):
    with pytest.raises(SetupError, match="SAFEMARGIN_FEED_PASSWORD") as raised:
        await Poller(provider_for(stand_in, feed_password="hunter2")).poll()
    assert (stand_in.logins, "hunter2" in str(raised.value)) == (1, False)


@only("space-track", "tracss")
async def test_a_cdm_that_appears_below_the_newest_id_is_fetched(stand_in):
    poller = Poller(provider_for(stand_in))
    for number in set(range(600)) - {510}:
        stand_in.add(number)
    await poller.poll()
    late = stand_in.add(510)
    assert await poller.poll() == [late]


@only("space-track")
async def test_space_track_reads_again_all_of_a_batch_that_was_being_inserted(stand_in):
    poller, now = Poller(provider_for(stand_in)), datetime.now(UTC)
    for number in range(0, 1400, 2):
        stand_in.add(number, inserted=now)
    await poller.poll()
    rest = [stand_in.add(number, inserted=now) for number in range(1, 1400, 2)]
    assert await poller.poll() == rest
    assert not stand_in.sessions


def test_a_poll_that_goes_on_hours_later_still_leaves_that_batch_to_be_read_again():
    now = datetime.now(UTC)
    rows = [space_track.CdmRow(number, now, b"") for number in range(2, 1800, 2)]
    at = space_track.SpaceTrackPosition().after_page(rows[:500], now)
    at = at.after_page(rows[500:], now + timedelta(hours=5))
    assert (at.floor, at.resume_after) == (0, None)
    assert at.after_page(rows[:500], now + timedelta(hours=13)).floor == 1000


@only("space-track")
async def test_space_track_has_several_ways_to_say_nothing(stand_in):
    poller = Poller(provider_for(stand_in))
    for reply in (
        {"status": 204},
        {"text": ""},
        {"text": "NO RESULTS RETURNED"},
        {"text": "[ ]\n"},
    ):
        stand_in.faults = [web.Response(**reply)]
        assert await poller.poll() == []


@only("space-track")
@pytest.mark.parametrize("bad_id", [None, "", "x1"])
async def test_space_track_sends_a_row_without_an_id_once_and_goes_on(stand_in, bad_id):
    cdms = [stand_in.add(number) for number in range(600)]
    bad = [numbered(700) | {"CDM_ID": bad_id}, None]
    first = f"[{','.join(map(stand_in._text, bad + stand_in.rows[:498]))}]"
    stand_in.faults = [web.Response(text=first), None, web.json_response(text=first)]
    poller = Poller(provider_for(stand_in))
    sent = await poller.poll()
    assert (list(map(json.loads, sent[:2])), sent[2:]) == (bad, cdms)
    assert await poller.poll() == []


@only("space-track")
async def test_space_track_does_not_page_on_without_ids_or_past_an_error(stand_in):
    rows = [numbered(number) | {"CDM_ID": None} for number in range(space_track.PAGE_ROWS)]
    stand_in.faults = [web.json_response(rows), web.json_response([rows[0], {"error": "busy"}])]
    poller = Poller(provider_for(stand_in))
    for problem in ("no CDM_ID above 0", "busy"):
        with pytest.raises(FeedError, match=problem):
            await poller.poll()
    assert (len(poller.delivered), len(stand_in.queries)) == (len(rows), 2)


@only("space-track")
async def test_space_track_is_asked_about_one_urgent_event_an_hour(stand_in, monkeypatch):
    poller, start = Poller(provider_for(stand_in)), time.time()
    now = datetime.now(UTC)

    def event(number, hours, height_m=20, **changes):
        tca = f"{now + timedelta(hours=hours):%FT%T}"
        changes = {"TCA": tca, "CREATION_DATE": f"{now:%FT%T}", "height_m": height_m} | changes
        poller.provider.at_risk.note(assessed(numbered(number, **changes)), now)
        return stand_in.add(number, **changes)

    async def after(hours):
        monkeypatch.setattr(space_track.time, "time", lambda: start + 3600 * hours)
        pages = poller.provider.between_polls(poller.cursor, poller.throttle, start)
        return pages and await poller.take(pages)

    once_a_concern = event(1, 30, CREATION_DATE=f"{now - timedelta(days=2):%FT%T}")
    calm = [once_a_concern, event(2, 30, 900, SAT2_OBJECT_DESIGNATOR=5001)]
    calm += [event(3, 100), event(4, -1)]
    unknown, later, sooner = event(5, 2, 900, sigmas2=None), event(6, 20), event(7, 10)
    assert await after(0.9) is None
    assert await after(1.1) == [sooner]
    assert await after(2.0) is None
    stand_in.faults = ["html"]
    with pytest.raises(FeedError):
        await after(2.2)
    assert await after(2.3) is None  # a query that failed is still a query
    assert await after(3.3) == []
    assert await after(4.4) == [later]
    assert len(stand_in.queries) == 4
    assert await poller.poll() == [*calm, unknown]


@only("starlink")
async def test_starlink_marks_what_ifs_and_fetches_a_missing_file(stand_in):
    stand_in.trajectories = [
        {"id": "trial", "upload_type": "hypothetical"},
        {"id": "offer", "upload_type": "candidate", "screened_status": "screened"},
        {"id": "taken", "upload_type": "candidate", "screened_status": "candidate_to_definitive"},
    ]
    for number, name in enumerate(("flown", "trial", "offer", "taken")):
        stand_in.add(number, trajectory2_id=name)
    stand_in.add(4, file="")
    stand_in.add(5, file="")
    stand_in.lost = {"cdm-5"}
    poller = Poller(provider_for(stand_in, feed_user="alpha"))
    *_, fetched, lost = await poller.poll()
    assert (fetched.decode(), json.loads(lost)["id"]) == (kvn(numbered(4)), "cdm-5")

    stand_in.trajectories.append({"id": "newer", "upload_type": "hypothetical"})
    stand_in.add(6, trajectory1_id="newer")
    await poller.poll()
    assert [n for n, cdm in enumerate(poller.delivered) if cdm.is_hypothetical] == [1, 2, 6]


@only("starlink")
async def test_starlink_drops_a_token_that_is_too_old_and_repeats_nothing(stand_in):
    poller = Poller(provider_for(stand_in))
    stand_in.add(0, creation_time="2020-01-01T00:00:00Z")
    stand_in.add(1)
    await poller.poll()
    stand_in.era, stand_in.served, new = 1, 0, stand_in.add(2)
    assert (await poller.poll(), stand_in.served) == ([new], 2)


@only("starlink")
async def test_starlink_needs_its_certificates_and_one_operator(stand_in, tmp_path):
    with pytest.raises(FeedError, match="SAFEMARGIN_FEED_CA_FILE") as untrusted:
        await Poller(provider_for(stand_in, feed_ca_file=None)).poll()
    assert untrusted.value.cause == "denied"  # This ends a feed that has never worked.
    with pytest.raises((SetupError, FeedError), match="certificate"):  # a server may just hang up
        await Poller(provider_for(stand_in, feed_cert_file=None)).poll()
    with pytest.raises(SetupError, match="cannot load the certificate"):
        provider_for(stand_in, feed_key_file=tmp_path / "absent.pem")
    with pytest.raises(SetupError, match="UUID or name"):
        await Poller(provider_for(stand_in, feed_user="Gamma")).poll()
    assert not stand_in.queries
    stand_in.faults = ["expired"]
    with pytest.raises(SetupError, match="refused the client certificate"):
        await Poller(provider_for(stand_in)).poll()


@only("tracss")
async def test_tracss_marks_candidates_and_passes_on_a_cdm_that_is_cut_at_the_source(stand_in):
    stand_in.ocms = {"ocm-1": "CANDIDATE", "ocm-2": "OPERATIONAL"}
    for number, name in enumerate(("NONE", "ocm-1", "ocm-2", "ocm-3")):
        stand_in.add(number, SAT1_EPHEMERIS_NAME=name)
    stand_in.rows.append((10**9, faulty := kvn(numbered(4))[:400]))
    poller = Poller(provider_for(stand_in))
    assert (await poller.poll())[-1].decode() == faulty
    assert [cdm.is_hypothetical for cdm in poller.delivered] == [False, True, False, False, False]


@only("tracss")
async def test_tracss_finds_its_counter_in_mid_backlog_while_cdms_arrive(stand_in, monkeypatch):
    monkeypatch.setattr(tracss, "_MAX_CDMS_ABOVE_FLOOR", 400)
    cdms, answer = [stand_in.add(number) for number in range(1200)], stand_in.answer

    async def answer_and_add(*arguments):
        cdms.append(stand_in.add(len(cdms)))
        return await answer(*arguments)

    stand_in.answer, poller = answer_and_add, Poller(provider_for(stand_in))
    await poller.poll()
    stand_in.answer = answer
    await poller.poll()
    assert [cdm.raw for cdm in poller.delivered] == cdms
    assert len(poller.cursor.get("position", tracss.TracssPosition).sent) <= 300


@only("tracss")
async def test_tracss_loses_nothing_when_it_says_no_cdms_with_404(stand_in):
    poller, stand_in.empty_status = Poller(provider_for(stand_in)), 404
    assert await poller.poll() == []
    backlog = [stand_in.add(number) for number in range(6000)]
    assert await poller.poll() == backlog
    news = [stand_in.add(6000)]
    assert (await poller.poll(), await poller.poll()) == (news, [])

    stand_in.faults = [web.Response(status=404, text=stand_ins.WEB_PAGE)]
    with pytest.raises(FeedError, match="HTTP 404"):
        await poller.poll()


@only("tracss")
async def test_tracss_asks_for_an_organization_and_a_wider_filter_loses_nothing(stand_in, caplog):
    cdms = [stand_in.add(n, SAT1_OBJECT_NAME=("Alpha", "Bravo")[n % 2]) for n in range(700)]
    poller = Poller(provider_for(stand_in, feed_organization="Alhpa"))
    assert (await poller.poll(), "no CDM for 'Alhpa'" in caplog.text) == ([], True)
    poller.provider = provider_for(stand_in, feed_organization="Alpha")
    assert (await poller.poll(), await poller.poll()) == (cdms[::2], [])
    poller.provider = provider_for(stand_in, feed_organization="Alpha,Bravo")
    assert set(await poller.poll()) >= set(cdms[1::2])
    assert caplog.text.count("no CDM for") == 1


@only("tracss")
@pytest.mark.parametrize("status", [302, 400, 403, 404, 500, 503])
async def test_an_outage_of_the_token_endpoint_is_no_wrong_password(stand_in, status):
    stand_in.login_reply = web.Response(status=status, text=stand_ins.WEB_PAGE)
    with pytest.raises(FeedError) as raised:
        await Poller(provider_for(stand_in)).poll()
    assert raised.value.cause != "denied"


def test_a_login_for_another_host_never_goes_to_the_real_one():
    def token_url(**settings):
        return tracss.token_url(FeedSettings.exactly(**settings))

    assert token_url() == token_url(feed_url=tracss.URL + "/") == tracss.TOKEN_URL
    assert token_url(feed_url="http://127.0.0.1:9").startswith("http://127.0.0.1:9/oauth2/")
    assert token_url(feed_url="http://[::1]:9", feed_token_url="http://[::1]:8") == "http://[::1]:8"
    for url in ("http://example.invalid", f"https://me:{PASSWORD}@example.invalid", "ftp://x", "x"):
        with pytest.raises(ValidationError) as raised:
            FeedSettings.exactly(feed_url=url)
        assert PASSWORD not in str(raised.value)


def test_each_host_and_user_has_a_cursor_of_its_own_that_does_not_name_the_user():
    accounts = {
        FeedSettings.exactly(feed_user=user).account_at(url)
        for user in (USER, USER.upper(), stand_ins.OPERATOR)
        for url in ("https://a.invalid", "https://a.invalid:8443/api", "https://b.invalid")
    }
    assert (len(accounts), USER in str(accounts)) == (4, False)
