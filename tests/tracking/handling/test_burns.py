"""What a burn makes out of date. It is now hour 30, and the TCA is at hour 60.5."""

from concurrent.futures import ThreadPoolExecutor, wait
from datetime import timedelta

import pytest

from safemargin.tracking.arrivals import arrival_in
from safemargin.tracking.handling.actions import ActionRefused
from safemargin.tracking.state import rows
from safemargin.tracking.state.batch import add_arrivals
from tests.support.updates import Offline, at, owed, private, update

CONCERN = update("concern", 10)
OWN_EPHEMERIS = {"SAT1_EPHEMERIS_NAME": "operational"}
OTHER_PASS = {"SAT2_OBJECT_DESIGNATOR": 3}
SWAPPED = {"SAT1_OBJECT_DESIGNATOR": 2002, "SAT2_OBJECT_DESIGNATOR": 1001}


def burned(*items, **fields):
    return Offline().send(*items).act("burn_done", **{"burn_time": at(20)} | fields)


def test_the_level_is_unknown_from_the_burn_until_a_cdm_is_made_after_it():
    tracker = burned(update("concern", 9), CONCERN)
    status = tracker.only
    assert (status.level, status.pc, status.margin.encounter_m) == ("unknown", None, None)
    assert "since the burn at 2031-03-01 20:00 UTC" in status.why
    for late in (
        update("clear", 19),
        update("concern", 19.5, ORIGINATOR="B"),
        update("clear", None),
    ):
        assert tracker.send(late).only.level == "unknown"
    status = tracker.send(update("clear", 21)).only
    assert (status.level, status.handling.state) == ("clear", "burn_done")
    assert tracker.posts == ["concern", "unknown", "clear"]


@pytest.mark.parametrize("hour", [21, None, 50], ids=["dated", "undated", "dated ahead"])
def test_a_concern_that_may_be_from_after_the_burn_reopens_it(hour):
    tracker = burned(CONCERN).send(update("concern", hour))
    assert (tracker.only.priority, tracker.only.handling.state) == ("act", "open")
    assert tracker.posts == ["concern", "unknown", "concern"]


@pytest.mark.parametrize("level", ["clear", "concern"])
def test_a_cdm_from_the_burning_objects_ephemeris_stands_with_a_warning(level):
    status = burned(CONCERN, update(level, 11, **OWN_EPHEMERIS)).only
    assert status.level == level
    assert "holds only if its ephemeris has that" in status.note
    assert (
        burned(CONCERN, update(level, 11, **OWN_EPHEMERIS), object="2002").only.level == "unknown"
    )


def test_a_concern_that_outlasts_the_burn_reopens_it_although_its_pc_is_no_larger():
    tracker = burned(update("concern", 11, **OWN_EPHEMERIS))
    assert tracker.send(update("concern", 12, **OWN_EPHEMERIS)).only.handling.state == "burn_done"
    assert tracker.send(update("concern", 21, **OWN_EPHEMERIS)).only.handling.state == "open"
    assert tracker.posts == ["concern", "reopened"]


def test_the_last_observation_warns_but_does_not_set_the_level():
    status = (
        burned(CONCERN).send(update("clear", 21, SAT1_TIME_LASTOB_END="2031-03-01T19:00:00")).only
    )
    assert status.level == "clear"
    assert "no observation since the burn" in status.note


def test_a_private_result_falls_with_its_cdm_unless_it_is_a_concern_from_after_the_burn():
    clear = update("clear", 10)
    assert burned(owed(CONCERN), private("clear", CONCERN, hour=11)).only.level == "unknown"
    tracker = burned(owed(clear), private("concern", clear, hour=11))
    assert tracker.only.level == "unknown"
    assert tracker.send(private("clear", clear, hour=21)).only.level == "unknown"
    status = tracker.send(private("concern", clear, hour=22)).only
    assert (status.priority, status.handling.state) == ("act", "open")


def test_a_wrong_time_can_be_corrected_and_a_burn_taken_back():
    tracker = burned(CONCERN, update("clear", 15, ORIGINATOR="B"))
    assert tracker.only.level == "unknown"
    assert tracker.act("burn_done", burn_time="2031-03-01T20:00+08:00").only.level == "clear"
    assert tracker.act("close", text="Done.").act("reopen").only.level == "clear"
    status = tracker.act("burn_done", burn_time=at(12)).act("reopen").only
    assert (status.level, status.priority, status.burn) == ("concern", "act", None)
    assert tracker.posts[-1] == "concern"
    assert len({change.id for change in status.unsent}) == len(status.unsent)


def test_the_object_that_burns_is_the_one_that_can_or_else_the_first():
    debris = update("concern", 10, SAT1_OBJECT_TYPE="DEBRIS")
    assert [burned(cdm).only.burn.object for cdm in (CONCERN, debris)] == ["1001", "2002"]
    with pytest.raises(ActionRefused, match="cannot burn"):
        burned(debris, object="01001")
    with pytest.raises(ActionRefused, match="Say which object"):
        burned(CONCERN, update("concern", 11, ORIGINATOR="B", **SWAPPED))
    planned = Offline().send(CONCERN).act("burn_planned", object=2002)
    assert planned.act("burn_done", burn_time=at(20)).only.burn.object == "2002"


def test_a_burn_casts_doubt_on_the_satellites_other_passes_and_ends_no_concern_there(database):
    def with_other(designator, level, hour=10, **changes):
        return update(level, hour, SAT2_OBJECT_DESIGNATOR=designator, **changes)

    def levels():
        return {int(s["objects"][1]["designator"]): s["level"] for s in tracker.listed()}

    tracker = Offline(database=database).send(CONCERN)
    burned_for = tracker.only.id
    tracker.send(
        with_other(3, "clear"),
        with_other(4, "concern"),
        with_other(5, "clear", **OWN_EPHEMERIS),
        with_other(6, "clear", SAT1_OBJECT_DESIGNATOR=9),
        with_other(7, "clear", 25),
    )
    before = levels()
    tracker.act("burn_done", burned_for, burn_time=at(20)).send(with_other(8, "clear"))
    assert levels() == before | {2002: "unknown", 3: "unknown", 8: "unknown"}
    assert "marked on another pass" in tracker.listed((), "4")[0]["note"]
    assert [burn.burn_time for burn in tracker.ask(rows.burns_marked, ["1001"], 0)] == [at(20)]
    assert tracker.ask(rows.burns_marked, ["2002"], 0) == []
    tracker.act("burn_done", burned_for, burn_time=at(20), object=2002)  # It was the other one.
    assert levels() == before | {2002: "unknown", 8: "clear"}


def test_a_pass_that_another_tracker_is_creating_learns_of_the_burn(database):
    tracker, other = Offline(database=database).send(CONCERN), Offline(database=database)
    burned_for, record = tracker.only.id, other.record_of(update("clear", 10, **OTHER_PASS))
    with ThreadPoolExecutor(1) as pool:
        with other.database.writing() as connection:
            arrival = arrival_in(record, other.settings, other.now)
            add_arrivals(connection, other.policy, [arrival], other.now)
            marking = pool.submit(tracker.act, "burn_done", burned_for, burn_time=at(20))
            wait([marking], timeout=0.5)  # It has to wait for this transaction.
        marking.result()
    assert [status["level"] for status in tracker.listed()] == ["unknown", "unknown"]


@pytest.mark.parametrize("is_on_its_own_clock", [False, True])
def test_a_simulation_dated_years_ahead_can_rehearse_a_burn(is_on_its_own_clock):
    tracker = Offline(-40_000).send(CONCERN).wait(minutes=1)
    burn_time = at(20) if is_on_its_own_clock else tracker.now - timedelta(seconds=1)
    assert tracker.act("burn_done", burn_time=burn_time).only.level == "unknown"
    assert tracker.send(update("clear", 21)).only.level == "clear"
