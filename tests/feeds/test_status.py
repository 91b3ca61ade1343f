"""Tests when a feed's status counts as a fault."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest

from safemargin.stream.feed_status import FeedStatus, status_key, update_statuses, why_overdue

STORED = (Path(__file__).parents[1] / "stored/feed-status-v1.json").read_bytes()
NOON, GRACE = datetime(2027, 1, 15, 12, tzinfo=UTC), timedelta(minutes=5)


def at(minutes):
    return NOON + timedelta(minutes=minutes)


@pytest.mark.parametrize(
    ("changes", "minutes", "words"),
    [
        ({}, 6, None),
        ({}, 7, "has stopped. It was last heard at 2027-01-15 12:00 UTC"),
        ({"is_one_off": True}, 10_000, None),
        ({"has_given_up": True, "last_error": "wrong password"}, 0, "stopped: wrong password"),
        ({"last_success_at": at(-484), "last_error": "HTTP 500"}, 3, None),
        ({"last_success_at": at(-486), "last_error": "HTTP 500"}, 0, "03:54 UTC: HTTP 500"),
        ({"last_success_at": at(-9000), "first_seen_at": at(-1)}, 0, None),
        ({"last_success_at": None, "first_seen_at": at(-4)}, 0, None),
        ({"last_success_at": None, "first_seen_at": at(-6)}, 0, "no good poll since"),
    ],
)
def test_only_a_silent_or_failing_feed_is_overdue(changes, minutes, words):
    status = FeedStatus.model_validate_json(STORED).model_copy(update=changes)
    why = why_overdue(status, at(minutes), GRACE)
    assert words in why if words else why is None


def test_cursors_are_passed_over_and_a_retired_or_unreadable_status_is_dropped():
    values = [("a", STORED), ("b", STORED), ("c", STORED), ("b", None), ("c", b'{"version": 2}')]
    records = [SimpleNamespace(key=status_key(name), value=value) for name, value in values]
    records += [SimpleNamespace(key=key, value=STORED) for key in (None, b"tracss/x/y/position")]
    update_statuses(statuses := {}, records)
    assert list(statuses) == ["a"]
