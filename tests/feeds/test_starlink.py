"""Tests Starlink's two sources, and which inactive CDMs count as withdrawn."""

from datetime import UTC, datetime, timedelta

import pytest
from aiohttp import web

from benchmarks.rig.cdms import kvn
from safemargin.feeds.starlink import withdrawals
from safemargin.feeds.starlink.sources import source_tag
from tests.feeds.polling import Poller, provider_for
from tests.feeds.stand_ins import Starlink, numbered

OPTICAL = "spacex_optical"


@pytest.fixture
async def starlink(tmp_path):
    async with Starlink(tmp_path) as stand_in:
        yield stand_in


@pytest.fixture
def poller(starlink):
    return Poller(provider_for(starlink))


def cdm(name, hours=9):
    tca = datetime.now(UTC) + timedelta(hours=hours)
    return kvn(numbered(1, MESSAGE_ID=name, TCA=f"{tca:%FT%T}"))


async def withdrawn_by(poller):
    await poller.poll()
    return [one.raw.decode() for one in poller.delivered if one.is_withdrawn]


def watched_by(poller):
    return sum(name.startswith("watched/") for name in poller.cursor)


def test_a_source_s_tag_follows_the_object_that_was_observed():
    def tag(first, second, observed):
        return source_tag(
            {"object1_id": first, "object2_id": second, f"trajectory{observed}_source": OPTICAL}
        )

    assert tag("a", "b", 2) == tag("b", "a", 1) != tag("a", "b", 1)
    assert source_tag({}) is source_tag({"trajectory1_source": "operator_ephemeris"}) is None


async def test_a_withdrawal_is_sent_once_with_its_source_even_after_a_restart(starlink, poller):
    optical = starlink.screen(cdm("optical"), OPTICAL)
    starlink.screen(cdm("ephemeris"))
    assert await withdrawn_by(poller) == []
    optical["is_active"], poller.provider = False, provider_for(starlink)
    assert await withdrawn_by(poller) == await withdrawn_by(poller) == [optical["file"]]
    tag = f"operator_ephemeris/{OPTICAL}"
    assert ([one.source_tag for one in poller.delivered], watched_by(poller)) == (
        [tag, None, tag],
        1,
    )


async def test_only_the_last_cdm_of_a_series_is_withdrawn_also_in_a_backlog(starlink, poller):
    starlink.page_rows = 1
    starlink.screen(cdm("first"))
    await poller.poll()
    starlink.screen(cdm("second"))
    assert (await withdrawn_by(poller), watched_by(poller)) == ([], 1)
    starlink.screen(cdm("third"))
    (last := starlink.screen(cdm("last")))["is_active"] = False
    assert (await withdrawn_by(poller), watched_by(poller)) == ([last["file"]], 0)


@pytest.mark.parametrize("requests", [1, 2, 3])
async def test_a_cdm_that_is_replaced_during_the_check_is_not_withdrawn(starlink, poller, requests):
    old, answer = starlink.screen(cdm("old")), starlink.answer
    await poller.poll()
    old["is_active"], starlink.queries = False, []

    async def answer_and_screen(*arguments):
        if len(starlink.queries) + 1 == requests:
            starlink.screen(cdm("new"))
        return await answer(*arguments)

    starlink.answer = answer_and_screen
    assert await withdrawn_by(poller) == await withdrawn_by(poller) == []
    assert len(poller.delivered) == 2


@pytest.mark.parametrize("requests", [1, 2, 3], ids=["active list", "full list", "its next page"])
@pytest.mark.parametrize("fault", ["error", "html", "cut", "dropped", 400, 404, "no token"])
async def test_a_failed_check_withdraws_nothing_and_is_made_again(
    starlink, poller, requests, fault
):
    row = starlink.screen(cdm("old"))
    await poller.poll()
    if fault == "no token":
        fault = web.json_response({"result": [{"id": "other"}]})
    row["is_active"] = False
    starlink.faults = [None] * requests + [
        web.Response(status=fault) if fault in (400, 404) else fault
    ]
    assert (await withdrawn_by(poller), len(poller.faults)) == ([], 1)
    assert await withdrawn_by(poller) == [row["file"]]


async def test_a_cdm_that_is_only_missing_from_the_lists_is_not_withdrawn(starlink, poller):
    row = starlink.screen(cdm("old"))
    await poller.poll()
    starlink.faults = [None, web.Response(status=204)]
    assert await withdrawn_by(poller) == []
    row["is_active"] = None
    assert await withdrawn_by(poller) == []
    starlink.rows.clear()
    assert (await withdrawn_by(poller), watched_by(poller)) == ([], 1)


async def test_a_cdm_whose_tca_has_come_is_not_withdrawn(starlink, poller, monkeypatch):
    row = starlink.screen(cdm("soon", hours=1))
    await poller.poll()
    row["is_active"] = False
    monkeypatch.setattr(withdrawals, "_TCA_MARGIN", timedelta(hours=1))
    assert (await withdrawn_by(poller), watched_by(poller)) == ([], 0)


async def test_a_candidate_is_withdrawn_only_once_it_is_real(starlink, poller):
    starlink.trajectories = [{"id": "offer", "upload_type": "candidate"}]
    row = starlink.screen(cdm("offer"), OPTICAL, trajectory1_id="offer", is_active=False)
    assert await withdrawn_by(poller) == []
    starlink.trajectories[0]["screened_status"] = "candidate_to_definitive"
    assert await withdrawn_by(poller) == [row["file"]]
    assert [bool(one.source_tag) for one in poller.delivered] == [True] * 3


async def test_the_likeliest_cdms_stay_watched_if_there_are_too_many(starlink, poller, monkeypatch):
    monkeypatch.setattr(withdrawals, "_MAX_WATCHED", 2)
    for number, pc in enumerate((1e-3, 1e-9, None)):
        starlink.add(number, file=cdm(pc), event_id=f"event-{number}", probability_of_collision=pc)
    await poller.poll()
    for row in starlink.rows:
        row["is_active"] = False
    assert await withdrawn_by(poller) == [row["file"] for row in starlink.rows[::2]]
