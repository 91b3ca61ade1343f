"""Which topic gets how much of each event, and when. All but the last test need no broker."""

import asyncio
import json
import time
from collections import defaultdict
from itertools import product
from types import SimpleNamespace

import pytest

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import Cluster, until
from benchmarks.rig.operators import PRECISE, Operators, own_record
from safemargin.assessment import Policy
from safemargin.assessment.provenance.what_if import WhatIfSettings
from safemargin.private.coordinator.alerts import PrivateAlerts
from safemargin.private.coordinator.consumer import request_in
from safemargin.private.coordinator.renewals import Renewals
from safemargin.private.coordinator.reports import WITHDRAWAL, LoneAnswer
from safemargin.private.coordinator.routing import RegistryRouter
from safemargin.private.coordinator.settings import PrivateSettings
from safemargin.private.protocol.messages import Request, parsed
from safemargin.private.protocol.news import Edition, News, seal_news
from safemargin.stream import events
from safemargin.stream.processor import Processor
from safemargin.stream.service import ServeSettings, Service
from tests.support.sessions import BOTH, Session
from tests.support.updates import Offline, at

COMMON, ALPHA, BETA = "alerts", "operator.alpha.alerts", "operator.beta.alerts"
OWN, HOURLY = {"own_alerts": True}, {"renew_every_s": 3600.0}
PUBLIC = {"concern": crossing(80), "clear": crossing(80, *PRECISE.values())}
DEBRIS = crossing(80, SAT2_OBJECT_DESIGNATOR=777)


class Site:
    """The service's routing, renewals and events, with lists for topics and a clock of its own."""

    def __init__(self, operators, **entries):
        self.operators, self.identity = operators, operators.identity("service")
        self.topics, self.news, self.now = defaultdict(list), [], at(30).timestamp()
        self._plain, self._answered = self.identity.registry, 0
        self.restart()
        self.configure(**entries)

    def restart(self):
        service = Service(ServeSettings(), Policy())
        self.alerts = PrivateAlerts(service, self.identity, PrivateSettings())
        own = self.alerts.operator_topics
        own.writable = frozenset(BOTH)
        router = RegistryRouter(service.settings, self.identity, own)
        self._processor = Processor(service.settings, service.policy, router)
        self.renewals = Renewals(self.identity, WhatIfSettings(), own.audience_of)
        for news in self.news:
            self.renewals.hear(*news)
        for record in self.topics["requests"]:
            self.renewals.see(record, parsed(Request, record.value), self.now)

    def configure(self, writable=BOTH, **entries):
        operators = {
            name: entry.model_copy(update=entries.get(name, {}))
            for name, entry in self._plain.operators.items()
        }
        self.identity.registry = self._plain.model_copy(update={"operators": operators})
        self.alerts.operator_topics.writable = frozenset(writable)
        self.renewals.review()

    def send(self, *messages, headers=(), cut_at=None):
        record = self._record("cdm", b"", kvn(*messages)[:cut_at].encode(), headers)
        self._store(next(self._processor.portions([record])).outgoing)

    def change(self, operator="alpha"):
        """Have an operator upload an ephemeris, a minute after whatever came last."""
        self.now += 60
        number = self._plain.operators[operator].objects[0]
        editions = {number: Edition(str(self.now), self.now)}
        news = News(version=1, sent_unix_s=self.now, editions=editions)
        self.news.append((seal_news(self.operators.identity(operator), news), self.now))
        self.renewals.hear(*self.news[-1])

    def answer(self, *answers):
        """Queue what is due, and give each open request these answers. Return how many it was."""
        self.now += 1
        self._store(self.renewals.take(lambda _, offset: offset < self._answered, self.now))
        waiting = self.topics["requests"][self._answered :]
        self._answered += len(waiting)
        for request, answer in product(map(request_in, waiting), answers):
            party = self._plain.operators_of(body.designator for body in request.cdm.objects)
            self._store(self.alerts.events_for(party, [request], [answer])[0])
        return len(waiting)

    def margins(self, topic, mode="private"):
        found = (r for r in self.topics[topic] if events.kind_of(r) == events.MARGIN)
        return [record for record in found if json.loads(record.value)["mode"] == mode]

    def results(self, topic):
        return [json.loads(record.value) for record in self.margins(topic)]

    def levels(self, topic):
        return [result["level"] for result in self.results(topic)]

    def is_owed(self, topic):
        return [events.origin_of(r).is_private_owed for r in self.margins(topic, "centralized")]

    def board(self, topic):
        """Return the level that today's tracker shows after reading a topic."""
        tracker = Offline(hour=40)
        tracker.read(*self.topics[topic])
        return tracker.only.level

    def _record(self, topic, key, value, headers):
        place = {"topic": topic, "partition": 0, "offset": len(self.topics[topic])}
        stamp = int(self.now * 1000)
        return SimpleNamespace(**place, timestamp=stamp, key=key, value=value, headers=headers)

    def _store(self, outgoing):
        for name, key, value, headers in outgoing:
            topic = name.removeprefix("safemargin.")
            self.topics[topic].append(record := self._record(topic, key, value, headers))
            if topic == "requests":
                self.renewals.see(record, parsed(Request, value), self.now)


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    """Real findings of two agents, and the failures, by a word for each."""
    operators = Operators(tmp_path_factory.mktemp("answers"))

    def finding(height_m):
        data = {name: [own_record(name, height_m)] for name in BOTH}
        return Session(operators, data, [crossing(height_m)]).run().verifier.answers()[0]

    clear = finding(80)
    doubts = {"flags": ["state_disagrees"], "state_difference_m": 437.0}
    return {
        "clear": clear,
        "also_clear": finding(400),
        "concern": finding(20),
        "doubtful": clear.model_copy(update=doubts),
        "alone": LoneAnswer(clear, "agent_timeout", "alpha"),
        "withdrawn": WITHDRAWAL,
        "timeout": "agent_timeout",
        "no_record": "no_matching_record",
    }


def has_numbers(result):
    return any(margins["encounter_m"] is not None for margins in result["margins"])


def test_without_the_setting_there_is_one_topic_and_requests_are_as_they_were(operators, answers):
    site = Site(operators)
    site.send(PUBLIC["concern"])
    site.answer(answers["clear"])
    assert {topic for topic, records in site.topics.items() if records} == {COMMON, "requests"}
    assert site.is_owed(COMMON) == [True]
    assert has_numbers(*site.results(COMMON))
    assert "delivery" not in json.loads(site.topics["requests"][0].value)


def test_a_result_against_debris_is_promised_and_given_only_on_the_own_topic(operators, answers):
    site = Site(operators, alpha=OWN, beta=OWN)
    site.send(DEBRIS, crossing(80, SAT1_OBJECT_DESIGNATOR=8, SAT2_OBJECT_DESIGNATOR=9))
    site.answer(answers["timeout"], answers["clear"])
    site.change()
    site.answer(WITHDRAWAL, answers["concern"])
    assert (site.is_owed(COMMON), site.is_owed(ALPHA)) == ([False, False], [True])
    assert site.levels(ALPHA) == ["unknown", "clear", "concern", "concern"]
    assert not site.results(COMMON)
    assert not site.topics[BETA]


def test_a_cdm_that_its_provider_withdraws_is_copied_but_promises_nothing(operators):
    site = Site(operators, alpha=OWN)
    site.send(PUBLIC["concern"], headers=[events.WITHDRAWN])
    assert site.is_owed(COMMON) == site.is_owed(ALPHA) == [False]
    assert not site.topics["requests"]


def test_a_rejection_reaches_its_operator_without_the_record_that_held_it(operators):
    site = Site(operators, alpha=OWN, beta=OWN)
    others = crossing(80, SAT1_OBJECT_DESIGNATOR=8, SAT2_X="far")
    site.send(DEBRIS | {"SAT2_X": "far"}, others)
    (own,) = (json.loads(record.value) for record in site.topics[ALPHA])
    assert (own["designators"], own["original_base64"]) == (["1001", "777"], None)
    assert json.loads(site.topics["rejected"][0].value)["original_base64"]
    assert (len(site.topics[BETA]), site.board(ALPHA)) == (1, "unknown")


def test_a_cdm_that_is_cut_before_its_second_object_is_still_rejected_to_its_operator(operators):
    site = Site(operators, alpha=OWN)
    site.send(DEBRIS, cut_at=kvn(DEBRIS).index("OBJECT2") - 40)
    (own,) = (json.loads(record.value) for record in site.topics[ALPHA])
    assert (own["designators"], own["sole_designator"]) == (None, "1001")


def test_a_peer_without_a_topic_gets_the_same_event_for_any_result_of_one_level(operators, answers):
    def on_the_common_topic(public, name):
        site = Site(operators, alpha=OWN)
        site.send(PUBLIC[public])
        site.answer(answers[name])
        assert site.is_owed(COMMON) == [True]
        assert site.levels(COMMON) == site.levels(ALPHA)
        (record,) = site.margins(COMMON)
        assert not has_numbers(json.loads(record.value))
        return record.key, record.value, [h for h in record.headers if h[0] != "ce_time"]

    for public, names in (
        ("concern", ["clear", "also_clear"]),
        ("concern", ["concern", "doubtful", "withdrawn"]),
    ):
        first, *others = (on_the_common_topic(public, name) for name in names)
        assert others == [first] * len(others)
    assert b'["level_only","agent_timeout"]' in on_the_common_topic("concern", "alone")[1]
    assert b"no_matching_record" not in on_the_common_topic("concern", "no_record")[1]


def test_a_peer_that_stays_away_does_not_get_the_numbers_of_a_lone_answer(operators, answers):
    site = Site(operators, alpha=OWN, beta=OWN)
    site.send(PUBLIC["concern"])
    site.answer(answers["clear"], answers["alone"])
    assert list(map(has_numbers, site.results(ALPHA))) == [True, True]
    assert list(map(has_numbers, site.results(BETA))) == [True, False]
    assert not site.results(COMMON)


@pytest.mark.parametrize("public", PUBLIC)
def test_a_tracker_shows_the_same_level_from_the_level_alone(operators, answers, public):
    for names in product(answers.keys() - {"also_clear"}, repeat=2):
        site = Site(operators, alpha=OWN)
        site.send(PUBLIC[public])
        site.answer(*(answers[name] for name in names))
        assert site.board(COMMON) == site.board(ALPHA), names


def test_a_change_of_topics_fills_the_new_board_and_leaves_no_old_clear(operators, answers):
    site = Site(operators)
    site.send(DEBRIS)
    site.answer(answers["clear"])
    site.configure(alpha=OWN)
    assert site.answer(answers["clear"]) == 1
    assert (site.board(COMMON), site.board(ALPHA)) == ("concern", "clear")
    original, copy = (site.margins(topic, "centralized")[0] for topic in (COMMON, ALPHA))
    assert (copy.value, copy.headers[:2]) == (original.value, original.headers[:2])

    site.restart()
    assert site.answer(answers["clear"]) == 0
    site.change()
    site.answer(WITHDRAWAL)
    assert site.board(ALPHA) == "concern"
    assert [result["reasons"] for result in site.results(COMMON)] == [[], ["results_moved"]]

    site.change()
    site.answer(answers["clear"])
    site.configure()
    site.answer(answers["also_clear"])
    assert (site.board(COMMON), site.board(ALPHA)) == ("clear", "concern")


@pytest.mark.parametrize(("before", "after"), [({}, OWN), (OWN, {})], ids=["on", "off"])
def test_a_change_while_a_request_waits_leaks_nothing_and_keeps_the_promise(
    operators, answers, before, after
):
    site = Site(operators, alpha=before)
    site.send(DEBRIS)
    site.configure(alpha=after)
    site.answer(answers["clear"])
    assert site.results(COMMON)
    assert site.results(ALPHA)
    assert not any(map(has_numbers, site.results(COMMON)))


@pytest.mark.parametrize("is_lost_later", [False, True])
def test_a_result_for_a_topic_that_cannot_be_written_is_made_again_later(
    operators, answers, is_lost_later
):
    site = Site(operators, alpha=OWN, writable=BOTH if is_lost_later else ())
    site.send(DEBRIS)
    site.configure(alpha=OWN, writable=())
    while site.answer(answers["clear"]):
        assert not site.results(ALPHA)
    site.restart()  # The topic can be written now.
    assert site.answer(answers["clear"]) == 1
    assert site.board(ALPHA) == "clear"
    assert not site.results(COMMON)


@pytest.mark.parametrize("is_deleted", [False, True])
def test_the_result_of_an_operator_that_has_left_is_never_common(operators, answers, is_deleted):
    site = Site(operators, alpha=OWN)
    site.send(DEBRIS)
    site.configure(writable=() if is_deleted else BOTH)
    site.identity.registry = site.identity.registry.model_copy(update={"operators": {}})
    site.answer(answers["clear"])
    assert (site.levels(COMMON), site.levels(ALPHA)) == ([], [] if is_deleted else ["clear"])


def test_a_renewal_waits_for_the_fixed_time_unless_it_raises_the_level(operators, answers):
    site = Site(operators, alpha=OWN | HOURLY)
    site.send(PUBLIC["concern"])
    site.answer(answers["clear"])
    for name, common in (("also_clear", []), ("concern", ["concern"]), ("clear", ["concern"])):
        site.change()
        assert site.answer(answers[name]) == 1
        assert site.levels(COMMON) == ["clear", *common]
    assert site.levels(ALPHA) == ["clear", "clear", "concern", "clear"]  # Its own never waits.

    site.restart()
    site.now = at(31).timestamp() - 2
    assert [site.answer(answers["clear"]) for _ in range(3)] == [0, 1, 0]
    assert site.margins(COMMON)[-1].timestamp == at(31).timestamp() * 1000
    assert site.board(COMMON) == "clear"


@pytest.mark.parametrize("name", ["withdrawn", "concern", "doubtful", "no_record", "alone"])
@pytest.mark.parametrize("restarts", [False, True])
def test_whatever_ends_a_clear_goes_out_at_once(operators, answers, name, restarts):
    site = Site(operators, alpha=HOURLY)
    site.send(PUBLIC["concern"])
    site.answer(answers["clear"])
    if restarts:
        site.restart()
    site.change()
    site.answer(answers[name])
    assert site.board(COMMON) == "concern"


def test_a_peers_change_and_the_result_after_a_withdrawal_do_not_wait(operators, answers):
    site = Site(operators, alpha=HOURLY)
    site.send(PUBLIC["concern"])
    site.answer(answers["concern"])
    site.change("beta")
    site.answer(answers["clear"])
    site.change("alpha")
    site.answer(WITHDRAWAL, answers["clear"])
    assert site.levels(COMMON) == ["concern", "clear", "concern", "clear"]


# The public level, the private results in turn, and what the trackers of 0.1 and 0.2 then show.
# Release 0.1 cannot lower a level without margins, so it keeps a concern until the next CDM.
STORIES = [
    ("concern", ["clear"], "concern", "clear"),
    ("concern", ["clear", "withdrawn"], "concern", "concern"),
    ("concern", ["clear", "withdrawn", "clear"], "concern", "clear"),
    ("concern", ["clear", "no_record"], "concern", "concern"),
    ("concern", ["clear", "timeout"], "concern", "clear"),
    ("clear", ["concern"], "concern", "concern"),
    ("clear", ["doubtful"], "watch", "watch"),
    ("clear", ["concern", "doubtful"], "watch", "concern"),
    ("clear", ["concern", "doubtful", "concern"], "concern", "concern"),
    ("clear", ["concern", "alone"], "concern", "concern"),
    ("clear", ["concern", "clear"], "concern", "clear"),
    ("clear", ["concern", "next CDM", "clear"], "clear", "clear"),
]


async def test_trackers_of_both_releases_read_the_level_alone(
    cluster, operators, answers, release_0_1, release_0_2
):
    stored = []
    for number, (public, names, *_) in enumerate(STORIES):
        site = Site(operators, alpha=OWN)
        site.now = time.time()
        message = PUBLIC[public] | {"MESSAGE_ID": number, "TCA": f"2031-03-03T{number:02}:00:00"}
        site.send(message)
        for turn, name in enumerate(names):
            if name == "next CDM":
                site.send(message | {"MESSAGE_ID": "next", "CREATION_DATE": "2031-03-02T00:00:00"})
                continue
            if turn:
                site.change()
            site.answer(answers[name])
        stored += site.topics[COMMON]

    boards = (levels_shown_by(one, cluster, stored) for one in (release_0_1, release_0_2))
    shown = zip(*await asyncio.gather(*boards), strict=True)
    assert list(shown) == [story[2:] for story in STORIES]


async def levels_shown_by(release, cluster, records):
    """Have a release's real tracker read these alerts, and return its levels in order of TCA."""
    async with Cluster(cluster.bootstrap, cluster.folder / release.version) as own:
        own.folder.mkdir()
        await own.create(COMMON)
        with release.starting_in(own):
            tracker = own.start("track")
        for record in records:
            await own.send([record.value], COMMON, record.key, list(record.headers))

        async def has_read_all():
            return await tracker.is_ready() and await own.committed("track") == len(records)

        await until(has_read_all)
        shown = sorted(await tracker.json("/api/conjunctions"), key=lambda one: one["tca"])
        return [one["level"] for one in shown]
