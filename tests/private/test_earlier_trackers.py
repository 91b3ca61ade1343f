"""The real trackers of earlier releases, reading the flags and reasons that came after them."""

import asyncio
import time

from benchmarks.rig.cdms import crossing
from safemargin.private.coordinator.reports import LoneAnswer
from safemargin.stream.events import WITHDRAWN
from tests.assessment.test_drag import drag
from tests.private.test_own_alerts import (
    COMMON,
    OWN,
    PUBLIC,
    Site,
    answers,  # noqa: F401
    levels_shown_by,
)
from tests.support.updates import Offline

CDMS = PUBLIC | {"dragged": crossing(130, **drag(1, 9), **drag(2, -19))}

# The CDM and what follows it, and then the level on a board of 0.1, of 0.2 and of today.
STORIES = [
    ("dragged", "watch watch watch"),
    ("concern retracted", "concern concern watch"),
    ("concern clear", "clear clear clear"),
    ("concern doubtful", "concern concern concern"),
    ("clear concern doubtful", "watch watch concern"),
    ("concern clear withdrawn alone", "concern concern concern"),
    ("concern alone", "concern concern concern"),
    ("concern declined", "clear concern clear"),
    ("clear alone", "clear watch clear"),
    ("clear concern alone", "concern concern concern"),
    ("concern concern declined", "concern concern concern"),
    ("concern concern clear declined", "clear concern clear"),
    ("concern own_topic declined", "concern concern concern"),
]


def events_of(story, number, operators, findings):
    """Return the common topic's records. Each answer after the first is a renewal's."""
    (first, *steps), site = story.split(), Site(operators)
    site.now = time.time()
    if "own_topic" in steps:
        site.configure(alpha=OWN)
        steps.remove("own_topic")
    cdm = CDMS[first] | {"MESSAGE_ID": number, "TCA": f"2031-03-03T{number:02}:00:00"}
    site.send(cdm)
    for step in steps:
        if step == "retracted":
            site.send(cdm, headers=[WITHDRAWN])
        else:
            site.answer(findings[step])
            site.change()
    return site.topics[COMMON]


async def test_new_flags_and_reasons_make_no_tracker_clear_a_dangerous_pass(
    cluster,
    operators,
    answers,  # noqa: F811
    release_0_1,
    release_0_2,
):
    findings = answers | {"declined": LoneAnswer(answers["clear"], "agent_declined", "alpha")}
    each = [events_of(story, n, operators, findings) for n, (story, _) in enumerate(STORIES)]
    records = [record for events in each for record in events]

    def todays_level(events):
        tracker = Offline(hour=40)
        tracker.read(*events)
        return tracker.only.level

    boards = await asyncio.gather(
        *(levels_shown_by(one, cluster, records) for one in (release_0_1, release_0_2))
    )
    shown = map(" ".join, zip(*boards, map(todays_level, each), strict=True))
    assert dict(zip(dict(STORIES), shown, strict=True)) == dict(STORIES)
