"""Fits the CDMs that a provider gave into Kafka records."""

from datetime import datetime

from safemargin.cdm import read_record
from safemargin.feeds.provider import OutgoingCdm
from safemargin.stream import events
from safemargin.stream.kafka.records import Outgoing
from safemargin.stream.publish import MAX_VALUE_BYTES, key_of, packed


def tca_if_keepable(raw: bytes) -> datetime | None:
    """Return a CDM's TCA, or None if it has none or is too large to keep in a cursor's record."""
    if len(raw) > MAX_VALUE_BYTES:
        return None
    return next(iter(read_record(raw, "the feed"))).outcome.tca


def record_of(cdm: OutgoingCdm, topic: str) -> Outgoing:
    """Return a CDM's record, with the provider's marks on it as headers."""
    key = key_of(next(iter(read_record(cdm.raw, topic))).outcome, cdm.raw)
    headers = [events.HYPOTHETICAL] if cdm.is_hypothetical else []
    if cdm.source_tag:
        headers.append((events.SOURCE_TAG, cdm.source_tag.encode()))
    if cdm.is_withdrawn:
        headers.append(events.WITHDRAWN)
    # What is too large even when compressed is no CDM. Cut, it is rejected and blocks nothing.
    return Outgoing(topic, key, packed(cdm.raw)[:MAX_VALUE_BYTES], headers)
