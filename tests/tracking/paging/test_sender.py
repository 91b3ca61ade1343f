"""The sender against a receiver on loopback, without Kafka."""

import re
from datetime import UTC, datetime, timedelta
from itertools import pairwise

from benchmarks.rig.cdms import kvn
from benchmarks.rig.cluster import until
from safemargin import assess
from safemargin.tracking.freshness import Freshness
from safemargin.tracking.paging.notification import notification
from safemargin.tracking.state import outbox, timers
from tests.support.receiver import receiving, sending
from tests.support.updates import START, Offline, cdm, private, tracked, update

CONCERN = update("concern", 1)
STORY = ["concern", "clear", "concern"]


def pass_in(hours, level="concern", hour=1):
    tca = datetime.now(UTC) + timedelta(hours=hours)
    hour += (datetime.now(UTC) - START).days * 24 - 48  # It was made a few days ago.
    return update(level, hour, SAT2_OBJECT_DESIGNATOR=f"in{hours}h", TCA=f"{tca:%Y-%m-%dT%H:%M:%S}")


def offline(receiver, **settings):
    tracker = Offline(**{"webhook": receiver.url, "webhook_interval_s": 0} | settings)
    tracker.now = datetime.now(UTC)
    return tracker


def unsent(tracker):
    return tracker.ask(outbox.count_changes, "webhook")


def designators(bodies):
    return [body["status"]["objects"][1]["designator"] for body in bodies]


async def test_the_most_urgent_goes_first_and_a_pass_that_ended_in_the_queue_does_not_go(database):
    async with receiving() as receiver:
        tracker = offline(receiver, database=database)
        tracker.now -= timedelta(hours=3)
        tracker.send(pass_in(-2), pass_in(1, "unknown"), pass_in(50), pass_in(-0.5), pass_in(2))
        assert unsent(tracker) == 5
        async with sending(tracker):
            await until(lambda: unsent(tracker) == 1)
    tracker.write(timers.drop_late_posts, datetime.now(UTC))
    assert not unsent(tracker)
    assert designators(receiver.taken) == ["in2h", "in50h", "in1h", "in-0.5h"]


async def test_posts_are_a_second_apart_by_default_and_obey_retry_after():
    async with receiving() as receiver:
        answers = iter([(429, {"Retry-After": "2"})])
        receiver.answer = lambda body: next(answers, (200, {}))
        tracker = Offline(webhook=receiver.url).send(CONCERN, update("clear", 2))
        async with sending(tracker):
            await until(lambda: not unsent(tracker))
    asked_s, paced_s = (later - earlier for earlier, later in pairwise(receiver.times))
    assert asked_s >= 2
    assert paced_s >= 1
    assert receiver.tried[0] == receiver.taken[0]


async def test_a_post_that_is_always_refused_holds_up_no_other(database):
    async with receiving() as receiver:
        receiver.answer = lambda body: (400 if "in1h" in body["text"] else 200, {})
        tracker = offline(receiver, database=database, webhook_interval_s=0.05)
        tracker.send(*map(pass_in, (1, 2, 3)))
        async with sending(tracker):
            await until(lambda: unsent(tracker) == 1)
    assert designators(receiver.taken) == ["in2h", "in3h"]


async def test_three_senders_post_each_change_once_and_in_order(database, receiver):
    tracker = offline(receiver, database=database)
    tracker.send(*(pass_in(n, level, h) for n in range(1, 6) for h, level in enumerate(STORY)))
    async with sending(tracker, senders=3):
        await until(lambda: not unsent(tracker))
    posts = list(zip(designators(receiver.tried), receiver.tried, strict=True))
    for n in range(1, 6):
        assert [body["status"]["level"] for name, body in posts if name == f"in{n}h"] == STORY


async def test_a_silent_feed_is_posted_once_for_each_silence(database, receiver):
    tracker = offline(receiver, database=database)
    tracker.send(pass_in(30, "clear"), published=tracker.now - timedelta(hours=10))
    freshness = Freshness(timedelta(hours=9), tracker.now)

    def is_queued(hours=0):
        now = datetime.now(UTC) + timedelta(hours=hours)
        tracker.write(timers.check_silence, tracker.policy, freshness, now)
        return bool(tracker.ask(outbox.next_post, "webhook", now))

    assert not is_queued()  # The backlog may hold newer assessments.
    freshness.is_caught_up = True
    assert [is_queued(), is_queued()] == [True, True]
    async with sending(tracker):
        await until(lambda: tracker.only.silence_posted)
    (body,) = receiver.taken
    assert (body["kind"], body["status"]) == ("feed_silent", None)
    assert "No CDM has been assessed for 10 h" in body["text"]

    assert not is_queued(hours=20)
    tracker.wait(hours=20).send(pass_in(30, "clear", hour=2))
    assert [is_queued(hours) for hours in (28, 30, 28)] == [False, True, False]


def text_of(*items):
    """Return the last post's text, without our own link to the board."""
    post = notification(tracked(*items).unsent[-1])
    return post.text.removesuffix(f" {post.url}")


def test_names_cannot_mark_up_a_chat_message():
    name = "<!channel> @all *b* _i_ `c` [l](http://x) & \x1b"
    named = update("concern", 1, SAT1_OBJECT_NAME=name)
    text = text_of(update("clear", 2, ORIGINATOR=name), named)
    assert "UTC. CONCERN (was clear): &lt;!channel&gt;" in text
    assert "another originator" in text
    assert not re.search(r"[<>@*_`\[\]\x1b]|://|&(?!amp;|lt;|gt;)", text)


def test_a_contact_that_a_lost_line_break_joined_to_a_number_is_not_in_the_error():
    text = kvn(cdm("clear", 2, SAT1_OPERATOR_EMAIL="jane@ops.example"))
    (rejection,) = assess(re.sub(r"\n(?=OPERATOR_EMAIL)", " ", text))
    assert "CN_N" in rejection.error
    assert "jane" not in rejection.error


def test_a_post_leads_with_the_numbers_that_decide():
    curve = {"level": "concern", "reasons": ["curved_margin"], "curved": CONCERN.curved}
    text = text_of(update("clear", 1).model_copy(update=curve))
    pc = f"{CONCERN.curved.pc:.1e}"
    assert f"UTC. 3σ curved margin 0.0 m (310 m on a straight line), curved Pc {pc}." in text
    assert "UTC. 3σ encounter margin 0.0 m, Pc 7.9e-04." in text_of(CONCERN)


def test_a_sealed_post_says_why_it_has_no_number():
    text = text_of(CONCERN, private("clear", CONCERN, "sealed"))
    assert text.startswith("CLEAR (was concern)")
    assert "sealed" in text
    assert "σ" not in text
