"""The marks that a feed puts on a CDM's record reach the events that are made from it."""

from types import SimpleNamespace

from benchmarks.rig.cdms import crossing, kvn
from safemargin.assessment import Policy
from safemargin.stream import events
from safemargin.stream.kafka.records import header_of
from safemargin.stream.kafka.settings import KafkaSettings
from safemargin.stream.processor import Processor

CONCERN = kvn(crossing(5)).encode()
OPTICAL = (events.SOURCE_TAG, b"optical")


def published(value, *headers):
    place = {"topic": "cdm", "partition": 0, "offset": 0, "timestamp": 0}
    record = SimpleNamespace(**place, key=None, value=value, headers=headers)
    return next(Processor(KafkaSettings(), Policy()).portions([record])).outgoing


def test_the_marks_reach_assessments_and_rejections():
    for value in CONCERN, CONCERN[:300]:
        plain = events.origin_of(published(value)[0])
        marked = events.origin_of(published(value, OPTICAL, events.WITHDRAWN)[0])
        assert (plain.source_tag, plain.is_withdrawn) == (None, False)
        assert (marked.source_tag, marked.is_withdrawn) == ("optical", True)


def test_a_cdm_that_is_sent_again_with_a_new_mark_is_no_duplicate():
    marks = [], [OPTICAL], [events.WITHDRAWN], [OPTICAL, events.WITHDRAWN], [events.HYPOTHETICAL]
    first_events = [published(CONCERN, *headers)[0] for headers in marks]
    assert len({header_of(event, "ce_id") for event in first_events}) == len(marks)
    assert len({events.origin_of(event).cdm_digest for event in first_events}) == 1


def test_a_withdrawn_cdm_raises_no_concern():
    assert list(map(events.kind_of, published(CONCERN))) == [events.MARGIN, events.CONCERN]
    assert list(map(events.kind_of, published(CONCERN, events.WITHDRAWN))) == [events.MARGIN]


def test_an_absurd_tag_is_cut_short():
    event = published(CONCERN, (events.SOURCE_TAG, b"x" * 900_000))[0]
    assert events.origin_of(event).source_tag == "x" * 64
