"""What is urgent. The TCA is at hour 60.5, so its decision is near from hour -11.5."""

import gzip
from collections import defaultdict
from datetime import timedelta

import pytest

import safemargin
from benchmarks.rig import reference
from safemargin.tracking.paging.notification import notification
from safemargin.tracking.state import queries, timers
from tests.support.updates import Offline, at, owed, private, rejected, update, with_pc

FAR, NEAR = -12, -11
PREPARED = with_pc(-20, 1e-6).model_copy(update={"pc_max": 1e-4})
CASES = {
    "a Pc at the threshold": (with_pc(-20, 1e-4), "prepare", "act"),
    "a stated Pc": (with_pc(-20, 0).model_copy(update={"pc_stated": 1e-3}), "prepare", "act"),
    "a correlated Pc": (
        with_pc(-20, 0).model_copy(update={"pc_correlated": 1e-3}),
        "prepare",
        "act",
    ),
    "a miss inside the hard body": (with_pc(-20, 1e-9, height_m=11), "prepare", "act"),
    "the service's lower threshold": (
        with_pc(-20, 2e-5).model_copy(update={"reasons": ["pc"]}),
        "prepare",
        "act",
    ),
    "a tenth of the threshold": (with_pc(-20, 1e-5), "prepare", "prepare"),
    "a diluted Pc": (PREPARED, "prepare", "prepare"),
    "any other concern": (with_pc(-20, 9e-6), "monitor", "monitor"),
    "an unknown": (update("unknown", -20), "monitor", "prepare"),
    "a watch": (with_pc(-20, 5e-5, "watch"), "monitor", "monitor"),
    "a clear": (update("clear", -20), None, None),
}


@pytest.mark.parametrize(("cdm", "far", "near"), CASES.values(), ids=CASES)
@pytest.mark.parametrize("webhook", [None, "http://127.0.0.1/hook"])
def test_the_clock_takes_a_pass_from_far_to_near_and_over(cdm, far, near, webhook):
    tracker = Offline(FAR, webhook=webhook).send(cdm)
    assert (tracker.only.priority, tracker.only.decide_by) == (far, cdm.tca - timedelta(hours=24))
    before = tracker.posts
    assert tracker.wait(hours=1).only.priority == near
    assert tracker.posts == before + ["priority"] * bool(webhook and near != far)
    assert (tracker.wait(hours=72).only.priority, tracker.only.level) == (None, cdm.level)


@pytest.mark.parametrize(
    ("public", "priority"),
    [
        (with_pc(1, 1e-3), "act"),
        (with_pc(1, 1e-7), "monitor"),
        (with_pc(1, None), "act"),
        (update("clear", 1), "act"),
    ],
)
def test_a_private_concern_takes_the_public_pc_if_that_was_a_concern(public, priority):
    answer = private("concern", public, reasons=["encounter_margin"])
    assert Offline().send(owed(public), answer).only.priority == priority


def test_the_highest_priority_of_any_source_counts_although_another_cdm_is_shown():
    status = Offline().send(with_pc(1, 1e-3), with_pc(2, 1e-7, ORIGINATOR="B")).only
    assert (status.priority, status.pc, status.largest_pc) == ("act", 1e-7, 1e-3)
    assert Offline().send(with_pc(1, 1e-7), rejected(2)).only.priority == "prepare"


def test_a_post_leads_with_the_priority_and_ends_with_its_link():
    tracker = Offline(board_url="https://ops.example/board").send(
        update("concern", 1, COMMENT=None)
    )
    post = notification(tracker.only.unsent[0])
    assert post.text.startswith("ACT, decide by 2031-03-02 12:30 UTC. CONCERN (new): ONE (1001)")
    assert post.text.endswith(f" https://ops.example/board/#{tracker.only.id}")
    assert "rests on an assumed radius of 20 m" in post.text
    assert Offline().send(update("concern", 1)).only.priority_caveat is None


def test_one_change_gives_one_post_and_a_fall_in_priority_gives_none():
    tracker = Offline().send(with_pc(1, 1e-7), with_pc(2, 6e-5), with_pc(3, 2e-4), with_pc(4, 9e-5))
    changes = tracker.wait(hours=3).only.unsent
    assert [(c.kind, c.previous_priority, c.status.priority) for c in changes] == [
        ("level", None, "monitor"),
        ("pc_grew", "monitor", "prepare"),
        ("priority", "prepare", "act"),
    ]


def test_a_rise_that_a_private_result_undoes_is_not_posted():
    first, second = with_pc(1, 5e-5, ORIGINATOR="B"), with_pc(2, 2e-4)
    tracker = Offline().send(first, owed(second), private("clear", second)).wait(minutes=1)
    assert (tracker.posts, tracker.only.peak_priority) == (["concern"], "prepare")


def test_a_new_lead_time_applies_to_the_passes_that_are_stored():
    before = Offline(FAR - 5).send(with_pc(-20, 1e-3))
    before.write(timers.adopt_timing, before.policy, before.now)
    after = Offline(FAR - 5, database=before.url, decision_lead_hours=36)
    after.write(timers.adopt_timing, after.policy, after.now)
    assert (after.wait(seconds=1).only.priority, after.posts) == ("act", ["concern", "priority"])


def test_a_pass_that_is_over_is_not_counted_as_open_even_before_a_timer_has_run():
    tracker = Offline().send(update("concern", 1))
    for hour, count in ((60, 1), (61, 0)):
        counts = tracker.ask(queries.counts, at(hour))
        open_ones = (
            counts.open_levels["concern"],
            counts.priorities["act"],
            counts.unacknowledged_acts,
        )
        assert (counts.levels["concern"], open_ones) == (1, (count,) * 3)
        assert tracker.ask(queries.listing, at(hour), priorities=["act"]).total == count
        assert len(tracker.ask(queries.listing, at(hour)).statuses_json) == 1


def test_the_trend_compares_the_worst_source_with_itself():
    tracker, trends = Offline(), []
    for hour, (pc, source) in enumerate(
        [(1e-4, "A"), (1e-6, "B"), (3e-4, "A"), (1e-7, "B"), (2e-4, "A"), (1e-5, "A")]
    ):
        trends.append(tracker.send(with_pc(hour, pc, ORIGINATOR=source)).only.trend)
    assert trends == [None, None, "rising", "rising", "steady", "falling"]
    assert tracker.only.overdue_at == at(5 + 24)
    newest_first = with_pc(3, 1e-3), with_pc(2, 1e-5), with_pc(1, 1e-2)
    assert Offline().send(*newest_first).only.trend == "rising"


def test_of_esas_real_events_those_at_the_threshold_are_act_and_few_others_are():
    text = gzip.decompress((reference.folder("series") / "messages.kvn.gz").read_bytes()).decode()
    events = defaultdict(list)
    for cdm in safemargin.assess(text):
        events[cdm.objects[1].designator].append(cdm)
    tracker, records, dangerous = Offline(), [], set()
    for designator, cdms in events.items():
        cdms.sort(key=lambda cdm: cdm.created)
        # A few events end with a CDM from after their TCA. Each is replayed while it is ahead.
        shift = tracker.now - min(cdms[-1].created, cdms[-1].tca - timedelta(minutes=1))
        for cdm in cdms:
            moved = cdm.model_copy(update={"created": cdm.created + shift, "tca": cdm.tca + shift})
            records.append(tracker.record_of(moved))
        if cdms[-1].pc_stated >= 1e-4:
            dangerous.add(designator)
    tracker.read(*records)
    acts = {status["objects"][1]["designator"] for status in tracker.listed(priorities=["act"])}
    assert len(tracker.listed()) == len(events) == 448
    assert len(dangerous) == 8
    assert dangerous <= acts
    assert len(acts) <= 1.5 * len(dangerous)
