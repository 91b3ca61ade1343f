"""Builds the events that safemargin publishes: JSON bodies with CloudEvents headers.

They follow the binary content mode of the CloudEvents binding for Kafka.
"""

import base64
import hashlib
import time
from collections.abc import Sequence
from datetime import UTC, datetime

from msgspec import Struct
from msgspec.structs import replace
from pydantic import Field

from safemargin.assessment import Policy, Report
from safemargin.assessment.model import iso_time, pair_of
from safemargin.cdm import Rejection
from safemargin.dates import parse_date
from safemargin.stream.kafka.records import Outgoing, Record, header_of

MARGIN = b"safemargin.margin.v1"
CONCERN = b"safemargin.concern.v1"
REJECTION = b"safemargin.rejection.v1"

Header = tuple[str, bytes]

OWED: Header = ("ce_private", b"owed")  # A private result will follow on the same topic.

# A feed puts these headers on a CDM's record, to pass on what the provider says beside the CDM.
HYPOTHETICAL: Header = ("safemargin-trajectory", b"hypothetical")
WITHDRAWN: Header = ("safemargin-status", b"withdrawn")
SOURCE_TAG = "safemargin-source"
REPLAY_OF = "safemargin-replay-of"  # `safemargin replay` adds this one; see `replay_header`.
_SOURCE_TAG_BYTES = 64  # A longer tag is cut, so that it cannot make an event too large to send.

ECHO_BYTES = 512 * 1024  # As base64, this still fits Kafka's default limit of 1 MiB.

_COMMON_HEADERS = [
    ("ce_specversion", b"1.0"),
    ("ce_source", b"/safemargin"),
    ("content-type", b"application/json"),
]


class RejectedRecord(Rejection):
    """A rejection, with the place of its record and, if they fit, the record's bytes."""

    topic: str
    partition: int
    offset: int
    original_base64: str | None = Field(
        description="The whole record. Null if it is over 512 KiB or in its earlier rejection, "
        "and on an operator's own topic."
    )


class Origin(Struct, frozen=True, gc=False):
    """What an event's headers say about its CDM. An event from release 0.1 says none of this."""

    cdm_digest: str | None = None  # A public assessment and its private results share it.
    is_hypothetical: bool = False  # The provider marked the CDM as a what-if.
    is_private_owed: bool = False  # A private result will follow this public one.
    states: str | None = None  # Only a public result has this; see assessment.states.
    # A public event has the time when its CDM reached Kafka, if that was well before the event.
    # A private result has the time when it was made.
    time: datetime | None = None
    source_tag: str | None = None  # Tells apart two series of CDMs from one originator.
    is_withdrawn: bool = False  # The provider no longer stands by this CDM.

    def headers(self) -> list[Header]:
        headers = [("ce_cdmdigest", self.cdm_digest.encode())] if self.cdm_digest else []
        if self.is_hypothetical:
            headers.append(("ce_trajectory", b"hypothetical"))
        if self.is_private_owed:
            headers.append(OWED)
        if self.states:
            headers.append(("ce_cdmstates", self.states.encode()))
        if self.time:
            headers.append(("ce_time", iso_time(self.time).encode()))
        if self.source_tag:
            headers.append(("ce_cdmsource", self.source_tag.encode()))
        if self.is_withdrawn:
            headers.append(("ce_cdmstatus", b"withdrawn"))
        return headers

    def cdm_headers(self) -> list[Header]:
        """Return the headers with which a feed had marked the CDM's record."""
        return [
            *([HYPOTHETICAL] if self.is_hypothetical else []),
            *([WITHDRAWN] if self.is_withdrawn else []),
            *([(SOURCE_TAG, self.source_tag.encode())] if self.source_tag else []),
        ]

    def identity(self) -> bytes:
        """Return what the provider's marks add to an event's id, which is empty for no marks.

        Without it, a CDM that is sent again with a new mark would be dropped as a duplicate.
        """
        return (
            (b"hypothetical" if self.is_hypothetical else b"")
            + (b"withdrawn" if self.is_withdrawn else b"")
            + (b"\0" + self.source_tag.encode() if self.source_tag else b"")
        )


_NO_ORIGIN = Origin()


def origin_of(record: Record) -> Origin:
    """Read an event's headers back into the `Origin` that wrote them."""
    said = {name: (value or b"").decode(errors="replace") for name, value in record.headers or ()}
    return Origin(
        cdm_digest=said.get("ce_cdmdigest"),
        is_hypothetical=said.get("ce_trajectory") == "hypothetical",
        is_private_owed=said.get("ce_private") == "owed",
        states=said.get("ce_cdmstates"),
        time=_time_in(said.get("ce_time")),
        source_tag=said.get("ce_cdmsource") or None,
        is_withdrawn=said.get("ce_cdmstatus") == "withdrawn",
    )


def _time_in(text: str | None) -> datetime | None:
    try:
        return parse_date(text) if text else None
    except ValueError:
        return None


def origin_of_cdm(
    cdm_record: Record, digest: str | None = None, states: str | None = None
) -> Origin:
    """Build the `Origin` of the events that a record on the CDM topic gives rise to."""
    if not (headers := cdm_record.headers):  # most records have none, and this way is quicker
        return Origin(digest, states=states, time=_late_arrival(cdm_record.timestamp))
    tag, replay_of = header_of(cdm_record, SOURCE_TAG), header_of(cdm_record, REPLAY_OF)
    return Origin(
        cdm_digest=digest,
        is_hypothetical=is_marked_hypothetical(cdm_record),
        states=states,
        time=_late_arrival(first_arrival_ms(replay_of) or cdm_record.timestamp),
        source_tag=tag[:_SOURCE_TAG_BYTES].decode(errors="replace") if tag else None,
        is_withdrawn=WITHDRAWN in headers,
    )


def is_marked_hypothetical(cdm_record: Record) -> bool:
    return HYPOTHETICAL in (cdm_record.headers or ())


def replay_header(arrival_ms: int, place: str) -> Header:
    """Build the header that tells when and where a replayed record first reached Kafka."""
    return REPLAY_OF, f"{arrival_ms} {place}".encode()


def first_arrival_ms(replay_of: bytes | None) -> int | None:
    """Read the time from the value of a `replay_header`. Return None if there is none."""
    digits = (replay_of or b"").partition(b" ")[0]
    return int(digits) if digits.isdigit() and len(digits) < 20 else None


def _late_arrival(arrival_ms: int) -> datetime | None:
    """Return when a CDM reached Kafka, if that was over a minute ago and the time is plausible."""
    unix_s = arrival_ms / 1000
    return datetime.fromtimestamp(unix_s, UTC) if 0 < unix_s < time.time() - 60 else None


def event(
    topic: str, key: bytes, kind: bytes, identity: bytes, body: bytes, more: Sequence[Header] = ()
) -> Outgoing:
    """Build an event whose id is a hash of `identity`, the bytes that set it apart from others."""
    event_id = hashlib.sha256(kind + b"\0" + identity).hexdigest()[:32].encode()
    return Outgoing(
        topic, key, body, [("ce_type", kind), ("ce_id", event_id), *_COMMON_HEADERS, *more]
    )


def kind_of(record: Record) -> bytes | None:
    """Return an event's CloudEvents type, such as `MARGIN`."""
    return header_of(record, "ce_type")


def content_digest(raw_cdm: bytes) -> bytes:
    """Hash a CDM's bytes, ignoring white space at either end."""
    digest, content = hashlib.sha256(), raw_cdm.strip()
    # hashlib releases the GIL for 2,048 bytes or more, which here costs more than the hash.
    for at in range(0, len(content), 2047):
        digest.update(content[at : at + 2047])
    return digest.digest()


def policy_digest(policy: Policy) -> bytes:
    """Hash the settings that differ from their defaults, so that a new setting changes no id."""
    return hashlib.sha256(policy.model_dump_json(exclude_defaults=True).encode()).digest()


def alerts(
    topic: str, report: Report, digests: bytes, origin: Origin = _NO_ORIGIN
) -> list[Outgoing]:
    """Build a report's margin event, and its concern event if it is a concern that still stands."""
    first, second = report.objects
    key = pair_of(first.designator, second.designator).encode()
    identity, body = report.mode.encode() + digests + origin.identity(), report.as_json()
    outgoing = [event(topic, key, MARGIN, identity, body, origin.headers())]
    if report.level == "concern" and not origin.is_withdrawn:
        headers = replace(origin, states=None).headers()
        outgoing.append(event(topic, key, CONCERN, identity, body, headers))
    return outgoing


def rejection(
    topic: str, rejected: Rejection, record: Record, number: int, may_echo: bool = True
) -> Outgoing:
    """Build the event for a record's rejection. `number` counts that record's rejections from 0.

    If `may_echo`, the first of them holds the whole record, with any other CDMs that are in it.
    """
    original = record.value or b""
    fits = may_echo and number == 0 and len(original) <= ECHO_BYTES
    body = RejectedRecord(
        **dict(rejected),
        topic=record.topic,
        partition=record.partition,
        offset=record.offset,
        original_base64=base64.b64encode(original).decode() if fits else None,
    )
    identity = f"{rejected.source} {record.timestamp} {number} {rejected.error}".encode()
    key, value = rejected.source.encode(), body.model_dump_json().encode()
    return event(topic, key, REJECTION, identity, value, origin_of_cdm(record).headers())


def source_of(record: Record) -> str:
    """Name a record by its topic, partition and offset."""
    return f"{record.topic}[{record.partition}]@{record.offset}"
