"""What is posted. It is now hour 30, and the TCA is at hour 60.5."""

import pytest

from safemargin.tracking.state import timers
from tests.support.updates import Offline, owed, private, rejected, sent, update
from tests.tracking.state.test_store import catch_up, published

CONCERN = update("concern", 1)


def with_pc(hour, pc):
    return update("concern", hour).model_copy(update={"pc": pc, "curved": None})


def test_only_changes_are_queued_for_the_webhook():
    levels = ["clear", "clear", "concern", "unknown", "concern", "watch", "clear"]
    changes = Offline().send(*map(update, levels, range(7))).only.unsent
    assert [(c.previous_level, c.status.level) for c in changes] == [
        ("clear", "concern"),
        ("concern", "watch"),
        ("watch", "clear"),
    ]
    assert [c.previous_level for c in Offline().send(CONCERN).only.unsent] == [None]


def test_a_concern_is_posted_again_when_its_pc_has_grown_tenfold_since_its_last_post():
    tracker, counts = Offline(), []
    for hour, pc in enumerate([1e-5, 4e-5, 1e-7, 9e-5, 1e-4, 9e-4, 2e-3]):
        counts.append(len(tracker.send(with_pc(hour, pc)).posts))
    assert counts == [1, 1, 1, 1, 2, 2, 3]
    assert tracker.posts == ["concern", "pc_grew", "pc_grew"]
    assert len({change.id for change in tracker.only.unsent}) == 3


def test_the_curved_pc_counts_and_so_does_the_public_one_behind_a_private_concern():
    first, curved = with_pc(1, 1e-6), with_pc(2, 1e-6).model_copy(update={"curved": CONCERN.curved})
    assert Offline().send(first, curved).posts == ["concern", "pc_grew"]
    both = [item for cdm in (first, curved) for item in (owed(cdm), private("concern", cdm))]
    assert Offline().send(*both).posts == ["concern", "pc_grew"]


def test_an_unknown_is_posted_once_when_it_comes_within_a_day_of_tca():
    tracker = Offline().send(update("unknown", 1))
    assert tracker.wait(hours=6).posts == ["priority"]  # Its decision is near, so it is `prepare`.
    assert tracker.wait(hours=1).posts[1:] == ["unknown_near_tca"]
    assert tracker.send(update("unknown", 2)).wait(hours=5).posts[1:] == ["unknown_near_tca"]

    assert Offline(40).send(update("unknown", 1)).wait(hours=1).posts == ["unknown_near_tca"]
    assert Offline(40).send(update("clear", 1), rejected(2)).wait(hours=1).posts == ["unknown"]
    assert Offline(unknown_near_hours=48).send(update("unknown", 1)).posts == ["unknown_near_tca"]


def test_a_pass_that_is_over_by_an_hour_is_not_posted():
    assert Offline(61.4).send(CONCERN).posts == ["concern"]
    assert Offline(61.6).send(CONCERN, update("clear", 2), update("unknown", 3)).posts == []


def test_three_routine_updates_that_are_privately_clear_give_no_post():
    tracker = Offline()
    for hour in (1, 2, 3):
        public = update("concern", hour)
        assert tracker.send(owed(public)).only.level == "concern"  # the board does not wait
        tracker.wait(seconds=14).send(private("clear", public)).wait(minutes=10)
    assert (tracker.only.level, tracker.posts) == ("clear", [])


@pytest.mark.parametrize("answer", ["concern", "unknown"])
def test_a_held_post_goes_out_with_any_other_private_result(answer):
    assert Offline().send(owed(CONCERN), private(answer, CONCERN)).posts == ["concern"]


def test_a_post_is_held_for_15_s_however_many_cdms_come_meanwhile():
    tracker = Offline().send(owed(CONCERN)).wait(seconds=10).send(owed(update("concern", 2)))
    assert tracker.wait(seconds=4).posts == []
    assert tracker.wait(seconds=1).posts == ["concern"]
    assert tracker.send(private("clear", update("concern", 2))).posts == ["concern", "clear"]
    assert Offline(private_hold_s=0).send(owed(CONCERN)).posts == ["concern"]


def test_a_concern_that_no_private_result_can_undo_is_not_held():
    other = update("concern", 2, ORIGINATOR="B", height_m=20)
    assert Offline().send(owed(CONCERN), other).posts == ["concern"]


def test_a_team_can_hear_only_of_concerns():
    levels = ["clear", "watch", "unknown", "concern", "watch", "clear", "unknown"]
    tracker = Offline(40, webhook_concerns_only=True).send(*map(update, levels, range(7)))
    changes = tracker.wait(hours=1).only.unsent
    assert [(c.previous_level, c.status.level) for c in changes] == [
        ("unknown", "concern"),
        ("concern", "watch"),
    ]


def test_nothing_is_queued_without_a_webhook_and_an_open_concern_stays_untold():
    before = Offline(webhook=None).send(update("clear", 0), CONCERN, update("concern", 2))
    assert before.posts == []
    after = Offline(database=before.url)
    assert after.wait(hours=1).posts == ["concern"]


def test_a_webhook_that_is_added_after_a_pager_is_told_of_open_concerns_once():
    pager = {"notify": "json://127.0.0.1/"}
    before = Offline(webhook=None, **pager).send(CONCERN)
    before.write(timers.adopt_timing, before.policy, before.now)
    restored, after = Offline(**pager), Offline(database=before.url, **pager)
    catch_up(restored, published(before))
    after.write(timers.adopt_timing, after.policy, after.now)
    for tracker in (after, restored):
        assert tracker.wait(hours=1).send(update("concern", 2)).posts == ["concern"]
        assert len(tracker.only.unsent_to["json"]) == 1


@pytest.mark.parametrize(
    ("settings", "board"),
    [
        ({}, "http://127.0.0.1:8080/"),
        ({"host": "::1", "http_port": 81}, "http://[::1]:81/"),
        ({"host": "0.0.0.0", "board_url": "https://board.example"}, "https://board.example/"),
        ({"host": "0.0.0.0"}, None),
        ({"http_port": 0}, None),
    ],
)
def test_a_post_links_to_the_board_if_its_address_is_known(settings, board):
    conjunction = Offline(**settings).send(CONCERN).only
    assert conjunction.unsent[0].url == (board and f"{board}#{conjunction.id}")


def test_a_real_concern_is_posted_even_if_its_what_if_was():
    tracker = Offline().send(update("concern", 1, SAT1_EPHEMERIS_NAME="special"))
    assert tracker.send(update("concern", 2), update("concern", 3)).posts == ["concern"] * 2
    assert [change.previous_level for change in tracker.only.unsent] == [None, None]


def of_ephemeris(level, hour, **changes):
    return update(level, hour, SAT1_EPHEMERIS_NAME="operational", **changes)


def test_each_sources_new_concern_is_posted_once_and_shown_first():
    fresh = of_ephemeris("concern", 3).model_copy(update={"pc": 2.6e-3})
    tracker = Offline().send(with_pc(1, 8e-3), of_ephemeris("clear", 2), fresh)
    assert tracker.posts == ["concern", "new_concern"]
    status = tracker.only.unsent[-1].status
    assert (status.message_id, status.pc, tracker.only.pc) == ("concern@3", 2.6e-3, 2.6e-3)
    assert "its own tracking, also stands, with a Pc of 8.0e-03" in status.note

    tracker.send(with_pc(4, 8e-3), of_ephemeris("concern", 5), with_pc(6, 9e-3)).wait(hours=1)
    assert tracker.posts == ["concern", "new_concern"]
    tracker.send(of_ephemeris("clear", 7), of_ephemeris("concern", 8))
    assert tracker.posts == ["concern", "new_concern", "new_concern"]


def test_a_sources_pc_is_compared_with_its_own_last_post():
    small, grown = (
        of_ephemeris("concern", hour).model_copy(update={"pc": pc, "curved": None})
        for hour, pc in ((2, 1e-6), (3, 2e-4))
    )
    assert Offline().send(with_pc(1, 1e-2), small, grown).posts[1:] == ["new_concern", "pc_grew"]


@pytest.mark.parametrize(("answer", "posts"), [("clear", []), ("concern", ["new_concern"])])
def test_another_sources_concern_waits_for_its_private_result(answer, posts):
    other = of_ephemeris("concern", 2)
    tracker = Offline().send(CONCERN, owed(other)).wait(seconds=10)
    assert tracker.posts == ["concern"]
    assert tracker.send(private(answer, other)).wait(minutes=1).posts == ["concern", *posts]


def test_a_feeds_tag_makes_another_source():
    optical = sent(update("concern", 1), source_tag="optical")
    tracker = Offline().send(optical, update("clear", 2))
    assert (tracker.only.level, tracker.posts) == ("concern", ["concern"])
    assert "(optical) stands" in tracker.only.note
    assert tracker.send(sent(update("clear", 3), source_tag="optical")).only.level == "clear"


def test_a_withdrawal_ends_its_sources_concern_and_no_others():
    newest, optical = update("concern", 2), update("concern", 3)
    tracker = Offline().send(CONCERN, newest, sent(optical, source_tag="optical"))
    tracker.send(sent(optical, source_tag="optical", is_withdrawn=True))
    assert (tracker.only.level, tracker.only.message_id) == ("concern", "concern@2")

    ended = tracker.send(sent(newest, is_withdrawn=True)).only
    assert (ended.level, tracker.posts[-1]) == ("watch", "watch")
    assert "withdrawn" in ended.why
    assert tracker.send(newest, sent(newest, is_withdrawn=True), CONCERN).only == ended
    assert tracker.send(update("concern", 4)).posts[-1] == "concern"


def test_a_withdrawal_does_not_end_a_concern_that_only_private_data_shows():
    clear = update("clear", 1)
    tracker = Offline().send(owed(clear), private("concern", clear), sent(clear, is_withdrawn=True))
    assert tracker.only.level == "concern"


def test_a_private_clear_that_is_taken_back_pages_and_says_why():
    reasons = ["public_level", "own_data_changed"]
    taken_back = private("unknown", CONCERN, "stale_record", hour=2, reasons=reasons)
    taken_back = taken_back._replace(body=taken_back.body.model_copy(update={"level": "concern"}))
    tracker = Offline().send(owed(CONCERN), private("clear", CONCERN), taken_back)
    assert tracker.posts == ["concern"]
    assert "own data has changed" in tracker.send(private("unknown", CONCERN, hour=3)).only.note
