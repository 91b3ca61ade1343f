"""What people do about a pass. It is now hour 30, and the TCA is at hour 60.5."""

import json
import random
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from safemargin.tracking.evidence.precedence import decide
from safemargin.tracking.evidence.update import Update, urgency
from safemargin.tracking.handling.actions import ActionRefused, StalePage
from safemargin.tracking.paging.notification import notification
from safemargin.tracking.priority import PriorityRule, priority_rank
from safemargin.tracking.state import acting, queries, timers
from tests.support.updates import Offline, at, owed, private, update, with_pc
from tests.tracking.state.test_store import catch_up, published

ACT = with_pc(1, 2e-4)
WHY = {"text": "The other operator will move."}
SILENCING = {"acknowledge": {}, "burn_planned": {}, "close": WHY}


def test_each_action_is_logged_and_moves_the_state_but_not_the_level(database):
    tracker, states = Offline(database=database).send(ACT), []
    steps = [
        ("note", "a"),
        ("acknowledge", "a"),
        ("burn_planned", "b"),
        ("acknowledge", "c"),
        ("close", "c"),
        ("reopen", "a"),
    ]
    for action, user in steps:
        status = tracker.act(action, user=user, **WHY).only
        states.append((status.handling.state, status.handling.by))
        assert (status.level, status.priority) == ("concern", "act")
    assert states == [
        ("open", None),
        ("acknowledged", "a"),
        ("burn_planned", "b"),
        ("burn_planned", "b"),
        ("closed", "c"),
        ("open", "a"),
    ]
    assert [(action.action, action.by) for action in status.actions] == steps
    assert (status.actions[-1].at, tracker.posts) == (tracker.now, ["concern"])


@pytest.mark.parametrize("action", SILENCING)
@pytest.mark.parametrize(
    ("before", "after", "words"),
    [
        (with_pc(1, 9e-5), with_pc(2, 1e-4), "priority rose to act"),
        (ACT, with_pc(2, 2e-3), "Pc grew tenfold"),
        (ACT, with_pc(2, 1e-9, ORIGINATOR="B"), "a new concern"),
        (
            with_pc(1, 2e-4, SAT1_EPHEMERIS_NAME="special"),
            with_pc(2, 2e-4, SAT1_EPHEMERIS_NAME="real"),
            "a new concern",
        ),
        (with_pc(1, 1e-7, "watch"), with_pc(2, 1e-7), "level rose to concern"),
        (with_pc(1, 1e-7, "watch"), with_pc(2, 2e-6, "watch"), "Pc grew tenfold"),
    ],
)
def test_worse_news_reopens_it_with_one_post(action, before, after, words):
    tracker = Offline().send(before).act(action, **SILENCING[action])
    posts = len(tracker.posts)
    status = tracker.send(after).wait(minutes=5).only
    assert (status.handling.state, status.handling.by, len(tracker.posts)) == (
        "open",
        None,
        posts + 1,
    )
    assert words in status.actions[-1].text
    assert status.unsent[-1].status.handling.state == "open"


def test_closing_stops_the_posts_until_a_danger_that_had_gone_comes_back():
    tracker = Offline().send(ACT).act("close", **WHY)
    tracker.send(with_pc(2, 1.9e-3), with_pc(3, 1e-4), with_pc(4, 1.9e-3), update("clear", 5))
    assert (tracker.only.level, tracker.only.handling.state, tracker.posts) == (
        "clear",
        "closed",
        ["concern"],
    )
    assert (tracker.send(with_pc(6, 2e-4)).only.handling.state, tracker.posts[1:]) == (
        "open",
        ["concern"],
    )


def test_an_acknowledgement_at_prepare_does_not_cover_the_act_that_the_clock_brings():
    tracker = Offline(-12).send(with_pc(-20, 1e-3)).act("acknowledge").wait(hours=1)
    assert (tracker.only.handling.state, tracker.posts) == ("open", ["concern", "priority"])


@pytest.mark.parametrize("webhook", [None, "http://127.0.0.1/hook"])
@pytest.mark.parametrize(
    ("answer", "state"), [("clear", "closed"), ("concern", "open"), (None, "open")]
)
def test_reopening_waits_for_a_private_result(answer, state, webhook):
    tracker = Offline(webhook=webhook).send(update("watch", 0)).act("close", **WHY).send(owed(ACT))
    assert tracker.only.handling.state == "closed"
    tracker.send(*([private(answer, ACT)] if answer else [])).wait(seconds=16)
    assert tracker.only.handling.state == state


def test_an_unacknowledged_act_is_posted_each_hour_where_there_are_users(database):
    tracker, ids = Offline(database=database, users_file="users").send(ACT), set()
    assert tracker.wait(minutes=59).act("note", **WHY).send(with_pc(2, 3e-4)).posts == ["concern"]
    for _ in range(3):  # A receiver that is down finds only the last one waiting.
        assert tracker.wait(minutes=61).posts == ["concern", "reminder"]
        ids.add(tracker.only.unsent[-1].id)
    assert len(ids) == 3
    assert tracker.act("acknowledge").wait(hours=3).posts == ["concern"]
    assert tracker.act("reopen").wait(minutes=59).posts == ["concern"]
    assert tracker.wait(minutes=2).posts == ["concern", "reminder"]


@pytest.mark.parametrize(
    ("burn_hour", "overdue_hour"), [(40, 41), (None, 55.5), (60, 60.25), (20, 31)]
)
def test_a_planned_burn_that_is_never_marked_done_reopens_and_pages(burn_hour, overdue_hour):
    source = Offline().send(ACT).act("burn_planned", burn_time=burn_hour and at(burn_hour))
    restored = Offline(overdue_hour + 0.1)
    catch_up(restored, published(source))
    assert source.wait(hours=overdue_hour - 30.1).only.handling.state == "burn_planned"
    for tracker in (source.wait(hours=0.2), restored.wait(seconds=1)):
        assert (tracker.only.handling.state, tracker.posts) == ("open", ["concern", "burn_overdue"])
        assert "burn is not marked as done" in notification(tracker.only.unsent[-1]).text


def test_a_planned_burn_that_is_put_off_or_done_is_not_overdue():
    tracker = Offline().send(ACT).act("burn_planned", burn_time=at(32))
    tracker.act("burn_planned", burn_time=at(40)).wait(hours=10.5)
    assert tracker.act("burn_done", burn_time=at(40)).wait(hours=2).posts == ["concern", "unknown"]


def test_there_is_no_reminder_without_users_or_below_act():
    assert Offline().send(ACT).wait(hours=3).posts == ["concern"]
    assert Offline(users_file="users").send(with_pc(1, 5e-5)).wait(hours=3).posts == ["concern"]


def test_a_double_click_is_one_action_even_if_the_first_changed_the_status():
    tracker = Offline().send(ACT)
    burn = {"burn_time": at(29), "seen": tracker.only.seen}
    assert len(tracker.act("burn_done", **burn).act("burn_done", **burn).only.actions) == 1
    assert len(tracker.act("note", **WHY).act("note", user="other", **WHY).only.actions) == 3


def test_a_stale_page_cannot_silence_a_cdm_that_it_has_not_shown():
    tracker = Offline().send(with_pc(1, 1e-6))
    seen = tracker.only.seen
    tracker.send(with_pc(2, 1e-2))
    for action, fields in (SILENCING | {"burn_done": {"burn_time": at(1.5)}}).items():
        with pytest.raises(StalePage, match="priority is act"):
            tracker.act(action, seen=seen, **fields)
    assert tracker.act("note", seen=seen, **WHY).only.handling.state == "open"
    assert tracker.act("close", seen=tracker.only.seen, **WHY).only.handling.state == "closed"


@pytest.mark.parametrize(
    ("action", "fields", "words"),
    [
        ("ack", {}, "action: Input should be 'acknowledge'"),
        ("close", {"text": " "}, "close needs a text"),
        ("note", {"text": "a\0b"}, "control characters"),
        ("note", {"text": "a" * 2001}, "at most 2000"),
        ("acknowledge", {"by": "someone else"}, "by: Extra"),
        ("acknowledge", {"burn_time": at(29)}, "only burn_planned and burn_done"),
        ("burn_done", {}, "needs a burn_time"),
        ("burn_done", {"burn_time": "2031-03-02T05:00:00"}, "with its zone"),
        ("burn_done", {"burn_time": 1930000000}, "with its zone"),
        ("burn_done", {"burn_time": at(31)}, "in the future"),
        ("burn_done", {"burn_time": at(29 - 28 * 24)}, "over 14 days ago"),
        ("burn_planned", {"burn_time": at(61)}, "not before the TCA"),
        ("burn_done", {"burn_time": at(29), "object": 7}, "give 1001 or 2002"),
    ],
)
def test_a_mistake_is_refused_by_name_and_changes_nothing(action, fields, words):
    tracker = Offline().send(ACT)
    before = tracker.only
    with pytest.raises(ActionRefused, match=words):
        tracker.act(action, **fields)
    assert tracker.only == before


def test_a_full_log_can_still_be_closed(monkeypatch):
    monkeypatch.setattr(acting, "MOST_TEXT_BYTES", 100)
    tracker = Offline().send(ACT).act("note", text="a" * 90)
    with pytest.raises(ActionRefused, match="log is full"):
        tracker.act("note", text="b" * 90)
    assert tracker.act("close", **WHY).only.handling.state == "closed"


def test_a_merge_keeps_both_logs_and_silences_neither_part():
    def at_minute(hour, minute):
        return with_pc(hour, 1e-3).model_copy(update={"tca": at(60 + minute / 60)})

    tracker = Offline().send(at_minute(1, 0), at_minute(2, 28))
    first, second = (status["id"] for status in tracker.listed())
    tracker.act("note", second, **WHY).act("close", first, **WHY).send(at_minute(3, 14))
    assert [action.action for action in tracker.only.actions] == ["note", "close"]
    assert tracker.only.handling.state == "open"


def test_trackers_that_take_actions_at_once_lose_none(database):
    reader = Offline(database=database).send(ACT)

    def work(user):
        tracker = Offline(database=database)
        for number in range(5):
            tracker.act("note", user=user, text=number)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, "abc"))
    assert len({action.id for action in reader.only.actions}) == 15


def test_a_record_from_a_tracker_that_never_saw_an_action_does_not_remove_it():
    ours, other = Offline().send(ACT).act("note", **WHY), Offline(31).send(ACT, with_pc(2, 3e-4))
    catch_up(ours, published(other))
    assert (ours.only.updates, len(ours.only.actions)) == (2, 1)


def test_a_rise_that_fell_due_while_the_database_was_lost_is_posted():
    source, copy = Offline(-12).send(with_pc(-20, 1e-3)).act("acknowledge"), Offline(0)
    catch_up(copy, published(source))
    assert (copy.wait(seconds=1).only.handling.state, copy.posts) == (
        "open",
        ["concern", "priority"],
    )


def test_an_act_of_release_0_2_gets_its_priority_and_is_not_posted_again():
    record, upgraded = published(Offline().send(ACT)), Offline()
    old = {k: v for k, v in json.loads(record.value).items() if k not in ("priority", "decide_by")}
    old |= {"unsent": [], "revision": None, "told": {"level": "concern", "pc": ACT.pc}}
    record.value = json.dumps(old).encode()
    catch_up(upgraded, record)
    assert (upgraded.wait(hours=2).only.priority, upgraded.posts) == ("act", [])


def test_an_act_and_a_handled_pass_are_kept_for_a_year_and_reported(database):
    tracker = Offline(database=database, webhook=None)
    for other, made in enumerate(
        [with_pc(1, 1e-3), with_pc(1, 1e-6), *[update("clear", 1)] * 2], 1
    ):
        objects = made.objects[0], made.objects[1].model_copy(update={"designator": str(other)})
        tracker.send(made.model_copy(update={"objects": objects}))
    tracker.act("note", tracker.listed((), "3")[0]["id"], **WHY)

    def reported(start, end):
        files = tracker.ask(queries.period, at(start), at(end))
        return {
            file.objects[1].designator: (file.peak_priority, len(file.actions)) for file in files
        }

    assert reported(0, 29) == reported(61, 99) == {}
    assert reported(40, 41) == {"1": ("act", 0), "2": ("monitor", 0), "3": (None, 1)}
    for days, kept in ((7, 4), (10, 2), (365, 2), (370, 0)):
        tracker.write(timers.remove_expired, tracker.policy, timedelta(days=7), at(24 * days))
        assert len(tracker.listed()) == kept


SOURCES = [{}, {"ORIGINATOR": "B"}, {"SAT1_EPHEMERIS_NAME": "operational"}]
RISKS = [
    ("clear", 0),
    ("watch", 1e-6),
    ("unknown", None),
    *(("concern", 2 * 10.0**-n) for n in range(2, 8)),
]


@pytest.mark.slow
def test_no_action_hides_a_later_worse_cdm():
    """Each CDM is made after the actions so far, so it must count as it would on its own."""
    reopened = 0
    for seed in range(25):
        draw, hour = random.Random(seed), -30
        tracker, silenced = Offline(hour).send(with_pc(hour - 1, 2e-5)), None
        for _ in range(24):
            hour += draw.choice([0.01, 1, 3.5])
            before = tracker.wait(hours=hour - (tracker.now - at(0)) / timedelta(hours=1)).only
            if draw.random() < 0.45:
                action = draw.choice([*SILENCING, "burn_done", "burn_done", "note", "reopen"])
                burn = (
                    {"burn_time": at(hour + draw.choice([-20, -1, 0.15]))}
                    if "burn" in action
                    else {}
                )
                after = tracker.act(action, before.id, **WHY, **burn).only
                silenced = after if after.handling != before.handling else silenced
                assert after.actions[: len(before.actions)] == before.actions
                continue
            level, pc = draw.choice(RISKS)
            cdm = with_pc(hour, pc, level, **draw.choice(SOURCES))
            after, alone = tracker.send(cdm).only, Update(id="", received=at(hour), assessment=cdm)
            priority = PriorityRule().triage(decide([alone]).standing, cdm.tca, at(hour)).priority
            assert urgency(after.level) >= urgency(level), seed
            assert priority_rank(after.priority) >= priority_rank(priority), seed
            is_handled = before.handling.state != "open"
            is_worse = priority_rank(priority) > priority_rank(before.priority)
            is_tenfold = is_handled and level == "concern" and pc >= 10 * (silenced.largest_pc or 0)
            if is_worse or is_tenfold:
                assert after.handling.state == "open", seed
                reopened += is_handled
            if (is_worse and priority != "monitor") or is_tenfold:
                assert after.unsent[-1].status.updates == after.updates, seed
    assert reopened > 30
