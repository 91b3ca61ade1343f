"""Fits the CDMs that a provider gave into Kafka records."""

from datetime import datetime
from gzip import compress

from safemargin.assessment.model import pair_of
from safemargin.cdm import PackedCdm, read_record
from safemargin.feeds.provider import OutgoingCdm, fingerprint
from safemargin.stream import events
from safemargin.stream.kafka.records import Outgoing

_MAX_VALUE_BYTES = 512 * 1024


def tca_if_keepable(raw: bytes) -> datetime | None:
    """Return a CDM's TCA, or None if it has none or is too large to keep in a cursor's record."""
    if len(raw) > _MAX_VALUE_BYTES:
        return None
    return next(iter(read_record(raw, "the feed"))).outcome.tca


def record_of(cdm: OutgoingCdm, topic: str) -> Outgoing:
    """Return a CDM's record, keyed by its pair of objects so that updates keep their order."""
    raw = cdm.raw
    outcome = next(iter(read_record(raw, topic))).outcome
    key = pair_of(*outcome.designators) if type(outcome) is PackedCdm else fingerprint(raw)
    headers = [events.HYPOTHETICAL] if cdm.is_hypothetical else []
    if cdm.source_tag:
        headers.append((events.SOURCE_TAG, cdm.source_tag.encode()))
    if cdm.is_withdrawn:
        headers.append(events.WITHDRAWN)
    value = compress(raw, mtime=0) if len(raw) > _MAX_VALUE_BYTES else raw
    # What is too large even when compressed is no CDM. Cut, it is rejected and blocks nothing.
    return Outgoing(topic, key.encode(), value[:_MAX_VALUE_BYTES], headers)
