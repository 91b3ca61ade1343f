"""The rules of faults, on a clock that the test moves."""

from pathlib import Path

from safemargin.tracking.faults.ledger import Ledger, Observation, Symptom
from safemargin.tracking.faults.orphans import Orphans, forget_orphans, note_orphans, read_orphans
from safemargin.tracking.faults.rejection_streak import note_streak, read_streak
from safemargin.tracking.faults.upstream import Standstills
from tests.support.updates import Offline, Sent, rejected, update

SETTLE_S = 30
WELL = Observation()


def sick(kind="broker", subject="", is_due=True, part=None):
    return Observation([Symptom(kind, subject, is_due, "It is down.", "It is back.", part)])


def posts(ledger, observation, now_s, tracker="a", is_taken=True):
    """Let a tracker observe and then try a post. Return what it tried."""
    ledger.observe(observation, now_s, SETTLE_S)
    for fault in ledger.open_faults:
        ledger.owe(fault, ["pager"], now_s)
    if not (claim := ledger.claim("pager", tracker, now_s, SETTLE_S)):
        return None
    if is_taken is not None:  # None means that the tracker died while it posted.
        ledger.release(claim, is_taken, now_s)
    return "end" if claim.fault.ended_s else "start"


def test_a_fault_is_posted_once_and_a_short_recovery_does_not_end_it():
    ledger, early = Ledger(), sick(is_due=False)
    story = [early, sick(), sick(), WELL, early, WELL, WELL, WELL, early, sick()]
    tried = [posts(ledger, seen, 20 * n) for n, seen in enumerate(story)]
    assert tried == [None, "start", None, None, None, None, "end", None, None, "start"]


def test_a_fault_stays_open_while_any_tracker_sees_it_or_none_can_tell():
    ledger = Ledger()
    assert posts(ledger, sick(), 0, "a") == "start"
    for now_s in range(10, 200, 10):
        assert not posts(ledger, WELL, now_s, "b")
        assert not posts(ledger, sick(), now_s, "a")
    assert not posts(ledger, Observation(unknown={"broker"}), 9000, "restarted")
    assert posts(ledger, WELL, 9001, "restarted") == "end"


def test_another_tracker_takes_over_a_post_that_failed_or_whose_tracker_died():
    ledger = Ledger()
    assert posts(ledger, sick(), 0, "a", is_taken=False) == "start"
    assert posts(ledger, sick(), 1, "b", is_taken=None) == "start"
    assert [posts(ledger, sick(), now_s, "a") for now_s in (20, 40, 60)] == [None, "start", None]


def test_trackers_that_were_cut_off_from_each_other_post_one_end():
    ours, theirs = Ledger(), Ledger()
    assert posts(ours, sick("database"), 0, "a") == posts(theirs, sick("database"), 5, "b")
    shared = ours.merged(theirs)
    assert posts(shared, WELL, 100, "a") == "end"
    assert not posts(theirs.merged(shared), WELL, 101, "b")


def test_a_part_that_up_has_paged_is_not_paged_again_by_the_tracker_but_a_second_feed_is():
    ledger, waiting = Ledger(), sick("serve", part="serve")
    assert posts(ledger, sick("part", "serve", part="serve"), 0) == "start"
    assert not posts(ledger, waiting, 1)
    assert [posts(ledger, waiting, now_s) for now_s in (60, 61, 62)] == ["end", "start", None]
    for name in ("folder/a", "folder/b"):
        assert posts(ledger, sick("feed", name, part="feed-folder"), 63) == "start"


def test_a_busy_service_that_always_has_records_waiting_is_not_at_a_standstill():
    standstills = Standstills()
    for now_s in range(5):
        standstills.note({"a": now_s, "b": 2 * now_s}, now_s)
        assert (standstills.since_s, standstills.is_certain) == (None, now_s > 0)
    for now_s in range(5, 9):
        standstills.note({"a": now_s, "b": 8}, now_s)
    assert standstills.since_s == 4


def test_unseen_rejections_end_after_ten_quiet_minutes_with_a_later_cdm_or_an_hour_more():
    spell = Orphans(first_s=0, last_s=50, count=2, example="")
    assert [spell.is_over(120, now_s, 60, 120) for now_s in (719, 721)] == [False, True]
    assert [spell.is_over(120, now_s, 40, 120) for now_s in (4319, 4321)] == [False, True]


def test_a_stored_ledger_of_version_1_still_owes_its_end():
    ledger = Ledger.model_validate_json(Path(__file__).with_name("ledger-v1.json").read_bytes())
    assert posts(ledger, WELL, 2e9) == "end"


def test_a_spell_of_orphans_is_forgotten_only_if_it_has_not_grown(database):
    tracker = Offline(database=database)
    orphan = tracker.record_of(Sent(rejected(1).body.model_copy(update={"tca": None})))
    tracker.write(note_orphans, [orphan], 1.1)
    first = tracker.ask(read_orphans)
    tracker.write(note_orphans, [orphan], 2.2)
    tracker.write(forget_orphans, first)
    grown = tracker.ask(read_orphans)
    assert grown.count == 2
    tracker.write(forget_orphans, grown)
    assert tracker.ask(read_orphans) is None


def test_three_rejections_with_no_assessment_between_are_a_fault_until_the_next_one(database):
    tracker = Offline(database=database)

    def symptoms_after(*items):
        records = [tracker.record_of(item) for item in items]
        tracker.read(*records)
        tracker.write(note_streak, records)
        streak = tracker.wait(minutes=1).ask(read_streak)
        return streak.symptoms(tracker.now.timestamp(), 150) if streak else []

    assert not symptoms_after(update("clear", 1), rejected(2), rejected(3), rejected(4))
    assert not symptoms_after(rejected(5), rejected(6))
    assert [symptom.is_due for symptom in symptoms_after(rejected(7))] == [False]
    (symptom,) = symptoms_after(rejected(8))
    assert symptom.is_due
    assert "The last 4 CDMs were all rejected" in symptom.text
    assert not symptoms_after(update("clear", 9))
    assert not symptoms_after(rejected(10))
