"""What one CDM says, from its public result, its private ones and its corrections."""

from itertools import permutations

import pytest

from benchmarks.rig.cdms import assessed, kvn
from safemargin import assess
from tests.support.updates import (
    Offline,
    cdm,
    of_first_release,
    owed,
    private,
    sent,
    tracked,
    update,
)

CONCERN, CLEAR = update("concern", 1), update("clear", 1)


def corrected(level, **changes):
    return update(level, 1, MESSAGE_ID=CONCERN.message_id, **changes)


def cut(level):
    text = kvn(cdm(level, 1))
    (result,) = assess(text[: text.rindex("CR_R")])
    return result


@pytest.mark.parametrize("as_sent", [lambda item: item, of_first_release], ids=["new", "old"])
class TestWithEitherService:
    def level(self, as_sent, *items):
        return tracked(*map(as_sent, items)).level

    @pytest.mark.parametrize("flags", [(), ("sealed",)])
    def test_a_fresh_private_clear_ends_a_concern(self, as_sent, flags):
        for order in permutations([CONCERN, private("clear", CONCERN, *flags)]):
            conjunction = tracked(*map(as_sent, order))
            assert (conjunction.level, conjunction.mode) == ("clear", "private")
            assert conjunction.picture_source() == CONCERN

    @pytest.mark.parametrize("flag", ["stale_record", "public_state", "record_age_unknown"])
    def test_a_doubtful_private_result_only_raises_and_is_never_clear(self, as_sent, flag):
        held = tracked(*map(as_sent, [CONCERN, private("clear", CONCERN, flag)]))
        assert (held.level, held.mode, flag in held.note) == ("concern", "centralized", True)
        unknown = update("unknown", 1)
        assert self.level(as_sent, unknown, private("watch", unknown, flag)) == "unknown"
        assert self.level(as_sent, CLEAR, private("clear", CLEAR, flag)) == "watch"
        assert self.level(as_sent, private("clear", CLEAR, flag)) == "watch"
        results = private("concern", CLEAR), private("clear", CLEAR, flag, hour=2)
        assert self.level(as_sent, CLEAR, *results) == "concern"
        results = private("clear", CONCERN), private("clear", CONCERN, flag, hour=2)
        assert self.level(as_sent, CONCERN, *results) == "concern"

    @pytest.mark.parametrize("changes", [{"height_m": 5}, {"sigmas1": (30, 200, 10)}])
    def test_a_private_clear_does_not_cover_a_corrected_cdm(self, as_sent, changes):
        cleared, worse = private("clear", CONCERN), corrected("concern", **changes)
        timeout = private("unknown", worse)
        assert self.level(as_sent, CONCERN, cleared, worse, timeout, cleared) == "concern"
        assert self.level(as_sent, CONCERN, worse, cleared, timeout) == "concern"
        assert self.level(as_sent, CONCERN, worse, cleared, private("watch", worse)) == "watch"

    def test_a_concern_comes_back_once_a_wrong_file_is_fixed(self, as_sent):
        levels = "concern", "clear", "concern"
        sessions = [private(level, CONCERN, hour=2 + i) for i, level in enumerate(levels)]
        tracker = Offline()
        for level, session in zip(levels, sessions, strict=True):
            assert tracker.send(as_sent(CONCERN), as_sent(session)).only.level == level
        assert tracker.send(as_sent(sessions[1])).only.level == "concern"  # a copy, no new session

    def test_an_outage_leaves_a_private_clear_but_a_withdrawn_record_does_not(self, as_sent):
        cleared = CONCERN, private("clear", CONCERN)
        assert self.level(as_sent, *cleared, private("unknown", CONCERN, hour=2)) == "clear"
        withdrawn = private("unknown", CONCERN, hour=2, reasons=["no_matching_record"])
        assert self.level(as_sent, *cleared, withdrawn) == "concern"

    def test_a_correction_replaces_its_cdm_and_a_repeat_does_not_undo_it(self, as_sent):
        assert self.level(as_sent, CONCERN, corrected("clear"), CONCERN) == "clear"
        assert self.level(as_sent, corrected("clear"), CONCERN, corrected("clear")) == "concern"

    def test_a_cut_copy_changes_nothing(self, as_sent):
        for level in ("concern", "watch", "clear"):
            for order in permutations([update(level, 1), cut(level)]):
                assert self.level(as_sent, *order) == level
        short = cut("concern")
        timeout = private("unknown", CONCERN)
        assert self.level(as_sent, CONCERN, short, timeout, private("clear", short)) == "concern"
        assert self.level(as_sent, CONCERN, corrected("unknown")) == "concern"


@pytest.mark.parametrize("flags", [(), ("sealed",)])
def test_a_new_session_decides_even_if_its_result_was_seen_before(flags):
    tracker = Offline().send(owed(CONCERN))
    for hour, level in enumerate(["clear", "concern", "clear", "watch", "clear"], 2):
        assert tracker.send(private(level, CONCERN, *flags, hour=hour)).only.level == level
    updates = tracker.only.updates
    assert tracker.send(private("clear", CONCERN, *flags, hour=9)).only.updates == updates


def test_a_concern_that_only_the_agent_saw_outlasts_the_agents_outage():
    later, last = update("clear", 2), update("clear", 3)
    tracker = Offline().send(owed(CLEAR), private("concern", CLEAR), owed(later))
    assert tracker.send(private("unknown", later)).only.level == "concern"
    assert "no private answer" in tracker.only.note
    assert tracker.send(owed(update("clear", 1, height_m=500))).only.level == "concern"
    assert tracker.send(owed(last), private("clear", last)).only.level == "clear"


def test_the_same_numbers_in_other_bytes_do_not_undo_a_correction():
    first = corrected("clear")
    in_xml = sent(first, cdm_digest="other", is_private_owed=True)
    assert tracked(owed(first), owed(CONCERN), in_xml).level == "concern"
    assert tracked(first, sent(first, cdm_digest="other")).updates == 1


def test_a_cdm_that_is_assessed_again_with_a_larger_radius_is_a_concern_again():
    small, large = (sent(assessed(cdm("clear", 1), hbr=m), cdm_digest="d") for m in (12, 350))
    assert [tracked(*order).level for order in ([large, small], [large, small, large])] == [
        "clear",
        "concern",
    ]
    earlier = private("clear", small.body)._replace(origin=small.origin)
    assert tracked(small, earlier, large).level == "concern"


def test_a_copy_that_lost_its_radius_or_its_curve_cannot_lower_the_level():
    station = update("clear", 1, COMMENT="HBR = 350 [m]")
    assert tracked(station, update("clear", 1, COMMENT=None)).level == "concern"
    flat = update("watch", 1).model_copy(update={"curved": None})
    whole = update("watch", 1).model_copy(update={"level": "concern", "curved": CONCERN.curved})
    assert tracked(whole, flat).level == "concern"
    assert tracked(CONCERN, corrected("clear", COLLISION_PROBABILITY="1.5")).level == "concern"


@pytest.mark.parametrize(
    ("whole", "copy"),
    [
        ({"COMMENT": None, "SAT2_HBR": 340}, {"SAT2_HBR": None}),
        ({"COMMENT": "HBR = 350", "SAT1_HBR": 2, "SAT2_HBR": 2}, {"COMMENT": None}),
        ({"COMMENT": None, "SAT2_AREA_PC": 4e5}, {"SAT2_AREA_PC": None}),
        ({"COLLISION_PROBABILITY": 2e-3}, {"COLLISION_PROBABILITY": None}),
    ],
)
def test_nor_can_one_that_lost_any_other_field_that_made_the_concern(whole, copy):
    first, second = update("clear", 1, **whole), update("clear", 1, **whole | copy)
    assert (first.level, second.level) == ("concern", "clear")
    assert tracked(first, second).level == tracked(second, first).level == "concern"


def test_a_corrected_radius_does_lower_it():
    assert tracked(update("clear", 1, COMMENT="HBR = 350 [m]"), CLEAR).level == "clear"


def test_a_cdm_in_another_order_or_spelling_does_not_undo_its_correction():
    flat = cdm("clear", 1, MESSAGE_ID=CONCERN.message_id)
    other = {"SAT1": "SAT2", "SAT2": "SAT1"}
    swapped = {other.get(key[:4], key[:4]) + key[4:]: value for key, value in flat.items()}
    swapped |= {"SAT1_OBJECT": "OBJECT1", "SAT2_OBJECT": "OBJECT2"}
    for again in (swapped, flat | {"ORIGINATOR": "Test"}):
        assert tracked(assessed(flat), CONCERN, assessed(again)).level == "concern"


def test_a_replaced_cdms_private_concern_keeps_a_lone_answer_from_clearing_the_pass():
    first, second = update("concern", 1), update("concern", 2)
    lone = private("clear", second, "peer_missing", hour=3)
    assert Offline().send(owed(first), owed(second), lone).only.level == "clear"
    tracker = Offline().send(owed(first), private("concern", first, hour=1), owed(second), lone)
    assert tracker.send(update("clear", 4, ORIGINATOR="B")).only.level == "concern"
