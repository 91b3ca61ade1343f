"""Which requests a new ephemeris renews, driven without a broker."""

import hashlib
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import pytest

from benchmarks.rig.cdms import crossing
from safemargin.assessment.provenance.what_if import WhatIfSettings
from safemargin.private.coordinator.renewals import MOST_OF_A_CONJUNCTION, Renewals, reminder_of
from safemargin.private.protocol.delivery import Audience
from safemargin.private.protocol.envelope import Dropped
from safemargin.private.protocol.messages import Request, parsed
from safemargin.private.protocol.news import Edition, News, seal_news
from tests.support.sessions import cdms

START = datetime(2031, 3, 2, tzinfo=UTC).timestamp()  # between a CDM's date and its TCA
STORED = Path(__file__).parents[2] / "stored"


class Topics:
    """The two topics, and a service that can be restarted on them. Times are from START."""

    def __init__(self, operators):
        self.operators, self.requests, self.news = operators, [], []
        self.restart()

    def restart(self):
        self.identity = self.operators.identity("service")
        self.renewals = Renewals(self.identity, WhatIfSettings(), lambda *_: Audience())
        for record in self.news:
            self.renewals.hear(*record)
        for record in self.requests:
            self.renewals.see(record, parsed(Request, record.value), START)

    def queue(self, value, at_s, headers=()):
        where = {"topic": "requests", "partition": 0, "offset": len(self.requests)}
        stamp = (START + at_s) * 1000
        record = SimpleNamespace(**where, timestamp=stamp, key=b"k", value=value, headers=headers)
        self.requests.append(record)
        self.renewals.see(record, parsed(Request, value), START + at_s)

    def request(self, name, at_s=0, is_hypothetical=False, **changes):
        (cdm,) = cdms(crossing(MESSAGE_ID=name, **changes))
        digest = hashlib.sha256(name.encode()).hexdigest()
        request = Request(version=1, digest=digest, cdm=cdm, is_hypothetical=is_hypothetical)
        self.queue(request.to_bytes(), at_s)

    def tell(self, at_s, editions, operator="alpha", is_all=False, clock_s=0):
        now = START + clock_s
        news = News(
            version=1,
            sent_unix_s=now + at_s,
            editions={k: Edition(digest, now + since) for k, (digest, since) in editions.items()},
            others_gone_unix_s=now + at_s - 1 if is_all else None,
        )
        self.news.append((seal_news(self.operators.identity(operator), news), START + at_s))
        return self.renewals.hear(*self.news[-1])

    def time_out(self, at_s):
        reminder = reminder_of(self.requests[-1])
        self.queue(reminder.value, at_s, reminder.headers)

    def renewed(self, at_s, answered_to=10**6):
        copies = self.renewals.take(lambda _, offset: offset < answered_to, START + at_s)
        for copy in copies:
            self.queue(copy.value, at_s, copy.headers)
        return [parsed(Request, copy.value).cdm.message_id for copy in copies]


@pytest.fixture
def topics(operators):
    return Topics(operators)


def test_a_new_file_renews_that_objects_requests_that_are_ahead_and_came_before_it(topics):
    topics.request("ahead")
    topics.request("sooner", TCA="2031-03-02T05:00:00")
    topics.request("over by then", TCA="2031-03-02T00:00:50")
    topics.request("beta's", SAT1_OBJECT_DESIGNATOR=9)
    topics.request("marked", is_hypothetical=True, SAT2_OBJECT_DESIGNATOR=7)
    topics.request("named", SAT1_EPHEMERIS_NAME="a_special_b", SAT2_OBJECT_DESIGNATOR=8)
    topics.request("after the file", at_s=95, SAT2_OBJECT_DESIGNATOR=6)
    topics.tell(100, {"1001": ("a", 90), "2002": ("not alpha's", 90)})
    assert topics.renewed(101) == ["sooner", "ahead"]
    assert topics.renewed(102) == []
    topics.renewals.forget_past(START + 6 * 3600)
    assert len(topics.renewals) == 3


def test_news_of_an_object_counts_from_when_the_registry_gives_it_to_that_operator(topics):
    topics.request("M")
    editions = {"2002": ("a", 90), "2031-001A": ("a", 90), "1001": ("", 90)}
    assert topics.tell(100, editions) == [("alpha", "2002")]
    assert topics.renewed(101) == []
    path = topics.operators.registry
    path.write_text(path.read_text().replace('"2002"', "").replace('"1001"', '"1001", "2002"'))
    topics.identity.registry = topics.operators.identity("service").registry
    topics.renewals.review()
    assert topics.renewed(102) == ["M"]


def test_a_newer_cdm_for_one_unidentified_object_does_not_stop_anothers_renewal(topics):
    names = [f"piece {number}" for number in range(MOST_OF_A_CONJUNCTION + 2)]
    for number, name in enumerate(names):
        topics.request(
            name,
            SAT2_OBJECT_DESIGNATOR="UNKNOWN",
            CREATION_DATE=f"2031-03-01T06:{number:02}:00",
            TCA=f"2031-03-03T12:{number // 2:02}:{number % 2:02}",
        )
    topics.tell(100, {"1001": ("a", 90)})
    assert topics.renewed(101) == names


@pytest.mark.parametrize("agents_clock_s", [-100, 0, 100])
def test_restarts_and_clocks_neither_repeat_nor_lose_a_renewal(topics, agents_clock_s):
    def tell(at_s, editions):
        topics.tell(at_s, editions, is_all=True, clock_s=agents_clock_s)

    topics.request("M")
    tell(10, {"1001": ("a", 5)})
    topics.restart()
    assert topics.renewed(-50) == ["M"]  # even by a service whose clock is behind
    topics.restart()
    tell(30, {"1001": ("a", 25)})  # the agent is back, and another object's file is new
    assert topics.renewed(31) == []
    tell(50, {})  # its only file was withdrawn while it was down
    assert topics.renewed(51) == ["M"]
    topics.restart()
    assert topics.renewed(60) == []


def test_copies_do_not_pile_up_and_another_instances_requests_are_left_to_it(topics):
    topics.request("M")
    topics.tell(10, {"1001": ("a", 9)})
    assert topics.renewals.take(lambda *_: False, START) == []
    assert topics.renewed(11, answered_to=1) == ["M"]
    for second in range(20, 30):
        topics.tell(second, {"1001": (str(second), second - 1)})
        assert topics.renewed(second, answered_to=1) == []
    assert topics.renewed(40, answered_to=2) == ["M"]


def test_only_cdms_that_may_still_decide_are_renewed(topics):
    def dated(hour):
        return {"CREATION_DATE": f"2031-03-01T{hour:02}:00:00"}

    topics.request("replaced", **dated(1))
    topics.request("from the future", CREATION_DATE="2031-03-03T00:00:00")
    topics.request("newest whole", **dated(3))
    topics.request("no ephemeris", SAT1_EPHEMERIS_NAME="N/A", **dated(2))
    topics.request("late", **dated(2))
    topics.request("cut", sigmas2=None, **dated(4))
    topics.request("other originator", ORIGINATOR="ELSE", **dated(1))
    topics.request("other kind", SAT1_EPHEMERIS_NAME="ours", **dated(1))
    topics.tell(10, {"2002": ("a", 9)}, "beta")
    kept = ["from the future", "newest whole", "cut", "other originator", "other kind"]
    assert topics.renewed(11) == kept
    for number in range(50):
        topics.request(f"undated {number}", CREATION_DATE=None)
    assert len(topics.renewals) == MOST_OF_A_CONJUNCTION + 2


def test_a_cdm_with_a_placeholder_covariance_leaves_the_earlier_one_to_be_renewed(topics):
    topics.request("whole", CREATION_DATE="2031-03-01T01:00:00")
    topics.request("placeholder", sigmas2=(6.4e7,) * 3, CREATION_DATE="2031-03-01T02:00:00")
    topics.tell(10, {"1001": ("a", 9)})
    assert topics.renewed(11) == ["whole", "placeholder"]


def test_news_may_name_an_object_by_its_international_designator(topics):
    topics.request("M", SAT1_INTERNATIONAL_DESIGNATOR="2019-074B")
    topics.tell(10, {"2019-074B": ("a", 9)}, "beta")
    assert topics.renewed(11) == []
    topics.tell(12, {"2019-074B": ("a", 9)})
    assert topics.renewed(13) == ["M"]


def test_a_renewal_that_timed_out_is_tried_again_when_an_agent_is_back(topics):
    topics.request("M")
    topics.tell(10, {"1001": ("a", 9)})
    assert topics.renewed(11) == ["M"]
    topics.time_out(71)
    assert topics.renewed(80) == []
    for at_s, renewed in ((90, ["M"]), (95, [])):
        topics.tell(at_s, {}, "beta", is_all=True)
        assert topics.renewed(at_s) == renewed


@pytest.mark.parametrize("back_at_s", [70, 90], ids=["just too late", "while the service is down"])
def test_a_renewal_that_timed_out_outlives_a_restart_of_the_service(topics, back_at_s):
    topics.request("M")
    assert reminder_of(topics.requests[-1]) is None
    topics.tell(10, {"1001": ("a", 9)}, is_all=True)
    assert topics.renewed(11) == ["M"]
    topics.time_out(71)
    topics.restart()
    assert topics.renewed(72) == []
    topics.tell(back_at_s, {"1001": ("a", back_at_s - 1)}, is_all=True)
    for at_s, renewed in ((100, ["M"]), (110, [])):
        topics.restart()
        assert topics.renewed(at_s) == renewed
    topics.time_out(170)
    assert topics.renewed(171) == []  # no loop while the agent stays away


def test_a_file_that_came_while_a_renewal_waited_in_vain_is_not_forgotten(topics):
    topics.request("M")
    topics.tell(10, {"1001": ("a", 9)})
    assert topics.renewed(11) == ["M"]
    topics.tell(40, {"1001": ("b", 39)})
    topics.time_out(71)
    assert topics.renewed(72) == ["M"]


def test_news_that_is_not_fresh_from_an_operator_changes_nothing(topics):
    topics.request("M")
    for at_s in (10, 20):
        topics.tell(at_s, {"1001": (str(at_s), at_s - 1)})
    assert topics.renewed(21) == ["M"]
    old, _ = topics.news[0]
    for record, at_s, cause in [
        (old, 30, "repeated"),
        (old, 9000, "replayed"),
        (old.replace(b'"alpha"', b'"beta"'), 30, "forged"),
        (old.replace(b'"@service"', b'"beta"'), 30, "malformed"),
        (None, 30, "malformed"),
    ]:
        with pytest.raises(Dropped, match=cause):
            topics.renewals.hear(record, START + at_s)
    assert topics.renewed(9001) == []


def test_stored_news_opens_and_a_request_of_the_first_release_is_renewed_unchanged(topics):
    news = parsed(News, (STORED / "news-v1.json").read_bytes())
    assert news.editions["1001"] == ("5f1c0a9be2d47c63", 1930176009.0)
    stored = (STORED / "v1" / "request.json").read_bytes()
    topics.queue(stored, 0)
    topics.renewals.hear(seal_news(topics.operators.identity("alpha"), news), news.sent_unix_s)
    assert len(topics.renewed(11)) == 1
    assert topics.requests[-1].value == stored
