"""The API's summary and its authentication, without Kafka."""

import asyncio
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from unittest.mock import Mock

import pytest
from aiohttp import ClientPayloadError, encode_basic_auth
from aiohttp.test_utils import TestClient, TestServer

from safemargin.errors import SetupError
from safemargin.stream.health import Health
from safemargin.tracking.board.access import guard_for
from safemargin.tracking.board.web import board_app
from safemargin.tracking.freshness import Freshness
from safemargin.tracking.settings import TrackSettings
from safemargin.tracking.state import queries
from tests.support.updates import Offline, rejected, sent, update


@asynccontextmanager
async def client_of(tracker, feed=None, is_ready=False):
    health = Health()
    if is_ready:
        health.not_ready = None
    feed, is_caught_up = feed or Freshness(timedelta(hours=9), datetime.now(UTC)), asyncio.Event()
    if is_ready:
        is_caught_up.set()
    app = board_app(tracker.database, feed, health, tracker.policy, is_caught_up)
    app.middlewares.extend(guard_for(tracker.settings))
    async with TestClient(TestServer(app, host="127.0.0.1")) as client:
        yield client


async def test_the_summary_has_the_age_of_the_newest_assessment_and_warns_when_it_is_old():
    now = datetime.now(UTC)
    feed = Freshness(timedelta(hours=9), now)
    feed.is_caught_up = True
    tracker = Offline()
    async with client_of(tracker, feed) as client:

        async def summary():
            return await (await client.get("/api/summary")).json()

        first = await summary()
        assert (first["newest_assessment_age_s"], first["warnings"]) == (None, [])
        tracker.send(update("clear", 1), published=now - timedelta(hours=10))
        silent = await summary()
        assert 36_000 <= silent["newest_assessment_age_s"] < 37_000
        assert silent["is_feed_silent"]
        assert "No CDM has been assessed for 10 h" in silent["warnings"][0]
        tracker.send(update("clear", 2), published=now)
        feed.rejections_problem = "it needs Read on the topic"
        (warning,) = (await summary())["warnings"]
        assert "cannot see rejected CDMs" in warning


async def test_a_long_list_is_sent_in_parts_and_breaks_off_if_the_database_fails(monkeypatch):
    tracker = Offline().send(*(update("clear", 1, SAT2_OBJECT_DESIGNATOR=n) for n in range(1, 6)))
    async with client_of(tracker) as client:
        whole = await (await client.get("/api/conjunctions")).json()
        monkeypatch.setattr(queries, "STATUSES_AT_ONCE", 2)
        answer = await client.get("/api/conjunctions")
        assert (await answer.json(), answer.headers["X-Total-Count"]) == (whole, "5")
        monkeypatch.setattr(queries, "statuses_json", Mock(side_effect=[["{}"], OSError()]))
        with pytest.raises(ClientPayloadError):
            await (await client.get("/api/conjunctions")).read()


def test_the_board_warns_for_a_day_after_records_were_lost():
    now, kafka_health = datetime.now(UTC), Health().kafka_health
    feed = Freshness(timedelta(days=9), now)
    feed.is_caught_up = True
    kafka_health.lose("conjunctions", "deletion", 0)
    (warning,) = feed.warnings(now, kafka_health.lost_unix_s)
    assert "topic conjunctions were lost" in warning
    assert feed.warnings(now + timedelta(hours=25), kafka_health.lost_unix_s) == []


def test_a_rejection_does_not_pass_for_a_living_feed():
    tracker = Offline().send(update("clear", 1))
    assessed = tracker.only.assessed
    assert tracker.wait(hours=1).send(rejected(2)).only.assessed == assessed


@pytest.mark.parametrize(
    "item",
    [
        lambda: rejected(2),
        lambda: sent(update("concern", 1), is_hypothetical=True, states="opaque"),
    ],
    ids=["a rejection", "a what-if"],
)
async def test_a_conjunction_with_no_real_assessment_has_its_pages(item):
    tracker = Offline().send(item())
    path = f"/api/conjunctions/{tracker.only.id}"
    async with client_of(tracker) as client:
        for page in ("/encounter.svg", "/history.svg", ""):
            response = await client.get(path + page)
            assert response.status == 200
        assert "opaque" not in await response.text()


async def test_a_secret_guards_all_but_the_health_and_metrics_paths(tmp_path):
    (tmp_path / "secret").write_text("\ufeffsésame:1\r\n", encoding="utf-8")
    tracker = Offline(board_secret_file=tmp_path / "secret").send(update("concern", 1))
    detail = f"/api/conjunctions/{tracker.only.id}"
    right = ["Bearer sésame:1", encode_basic_auth("anyone", "sésame:1")]
    wrong = ["", "Bearer ", "Bearer sésame", "Basic ?é", encode_basic_auth("anyone", "")]
    async with client_of(tracker) as client:
        for path in ("/", "/board/board.js", "/api/summary", detail, f"{detail}/history.svg"):
            for header in right + wrong:
                response = await client.get(path, headers={"Authorization": header})
                assert response.status == (200 if header in right else 401), (path, header)
            assert response.headers["WWW-Authenticate"].startswith("Basic")
        assert (await client.get(f"{detail}/plan")).status == 401
        statuses = [(await client.get(path)).status for path in ("/healthz", "/readyz", "/metrics")]
        assert statuses == [200, 503, 200]


@pytest.mark.parametrize("content", [None, "", " \n", "two\nlines"])
def test_a_secret_file_that_cannot_serve_is_refused(tmp_path, content):
    if content is not None:
        (tmp_path / "secret").write_text(content)
    with pytest.raises(SetupError, match="secret"):
        guard_for(TrackSettings.exactly(board_secret_file=tmp_path / "secret"))


@pytest.mark.parametrize(
    ("host", "warns"),
    [("127.0.0.1", False), ("::1", False), ("localhost", False), ("0.0.0.0", True), ("ops", True)],
)
def test_a_host_beyond_loopback_without_a_secret_gives_a_warning(host, warns, caplog):
    assert guard_for(TrackSettings.exactly(host=host)) == []
    assert ("no authentication" in caplog.text) == warns


async def test_without_its_database_the_api_says_why_and_shows_no_empty_list():
    tracker = Offline().send(update("concern", 1))
    tracker.database.close()
    async with client_of(tracker, is_ready=True) as client:
        assert (await client.get("/api/conjunctions")).status == 503
        assert "is not open" in (await (await client.get("/api/summary")).json())["not_ready"]
