"""Tests the polling schedule on a clock of our own. Each step goes through the stored form."""

import json
import random
from itertools import pairwise
from pathlib import Path

import pytest

from safemargin.errors import SetupError
from safemargin.feeds import folder, space_track, tracss
from safemargin.feeds.cursors import Cursor
from safemargin.feeds.schedule import PollSchedule
from safemargin.feeds.starlink import cdms as starlink

RULES, START, HOUR = space_track.SpaceTrack.rules, 1.8e9, 3600
RECORDS = {
    "space-track/pace": PollSchedule,
    "space-track/position": space_track.SpaceTrackPosition,
    "space-track/events": space_track.EventPolls,
    "starlink/position": starlink.StarlinkPosition,
    "tracss/position": tracss.TracssPosition,
    "folder/file": folder.SentFile,
}


def restarted(schedule, now):
    return PollSchedule.model_validate_json(schedule.model_dump_json()).as_of(now)


def test_a_good_poll_is_followed_by_eight_quiet_hours():
    schedule = PollSchedule().polling(START).progressed(START + 5).finished(START + 9)
    assert restarted(schedule, START + 60).next_poll_at(RULES) == START + 9 + 8 * HOUR


def test_a_crash_loop_slows_to_one_poll_in_eight_hours():
    schedule, now, polls = PollSchedule(), START, []
    while now < START + 7 * 24 * HOUR:
        polls.append(now := max(now + 1, restarted(schedule, now).next_poll_at(RULES)))
        schedule = schedule.polling(now)
    assert sum(at < START + HOUR for at in polls) == 6
    assert min(b - a for a, b in pairwise(polls[7:])) == 8 * HOUR


@pytest.mark.parametrize(
    ("is_retriable", "hours"), [(True, [0, 0, 8, 16, 24]), (False, [0, 8, 16, 24, 32])]
)
def test_a_failed_query_is_retried_once_at_most_whatever_the_restarts(is_retriable, hours):
    schedule, now, polls = PollSchedule(), START, []
    for _ in hours:
        polls.append(now := max(now, restarted(schedule, now).next_poll_at(RULES)))
        schedule = restarted(schedule, now).polling(now).query_failed(RULES, now, is_retriable)
    assert [round((at - START) / HOUR) for at in polls] == hours
    recovered = schedule.finished(now).polling(now).query_failed(RULES, now, True)
    assert recovered.next_poll_at(RULES) == now + 5


def test_no_minute_or_hour_holds_too_many_requests_whatever_the_restarts():
    rng, schedule, now, times = random.Random(1), PollSchedule(), START, []
    for _ in range(700):
        schedule = restarted(schedule, now)
        times.append(now := max(now + rng.expovariate(2), schedule.next_request_at(RULES)))
        schedule = schedule.requesting(RULES, now)
    for most, seconds in ((29, 60), (299, HOUR)):
        assert min(b - a for a, b in zip(times, times[most:], strict=False)) >= seconds
    assert times[-1] < START + 3 * HOUR


def test_a_hold_outlasts_a_restart_but_a_clock_that_was_ahead_does_not():
    assert (
        restarted(PollSchedule().polling(START).held(START + 60), START).next_poll_at(RULES)
        == START + 60
    )
    wrong = START + 1e8
    schedule = restarted(
        PollSchedule().requesting(RULES, wrong).finished(wrong).held(wrong + 60), START
    )
    assert schedule.next_poll_at(RULES) == START + 8 * HOUR


@pytest.mark.parametrize("name", RECORDS)
def test_a_stored_record_opens_whole_and_a_later_version_is_refused(name):
    stored = json.loads((Path(__file__).parents[1] / "stored/cursors-v1.json").read_text())[name]
    cursor = Cursor("feed")
    cursor.apply({"mark": json.dumps(stored).encode()})
    assert cursor.get("mark", RECORDS[name]).model_dump(mode="json").items() >= stored.items()
    cursor.apply({"mark": json.dumps(stored | {"version": 2}).encode()})
    with pytest.raises(SetupError, match="later release"):
        cursor.get("mark", RECORDS[name])
