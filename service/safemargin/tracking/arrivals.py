"""Turns the records of the alerts and rejected topics into updates of conjunctions."""

import hashlib
import logging
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from pydantic import ValidationError

from safemargin.assessment.model import Assessment, Margins, ObjectName
from safemargin.cdm import Rejection
from safemargin.stream import events
from safemargin.stream.kafka.records import Record
from safemargin.stream.watch import assessment_in
from safemargin.tracking.conjunction import LogPosition
from safemargin.tracking.evidence.update import Update
from safemargin.tracking.settings import TrackSettings

log = logging.getLogger(__name__)


class Arrival(NamedTuple):
    """An update, and what is known of the record that brought it."""

    update: Update
    position: dict[int, LogPosition]  # The key is the alert's partition. A rejection has none.
    assessed: datetime | None  # Only a public assessment has this, as a sign that the feed works.

    def was_read(self, last_read: dict[int, LogPosition]) -> bool:
        """Return True if Kafka is repeating the alert, as it does after a crash or a rebalance."""
        return any(
            (last := last_read.get(partition))
            and position.offset <= last.offset
            and position.timestamp_ms <= last.timestamp_ms
            for partition, position in self.position.items()
        )


def arrival_in(record: Record, settings: TrackSettings, now: datetime) -> Arrival | None:
    """Read a record as an update. Return None if it says nothing about a conjunction."""
    assessment, error = assessment_in(record), None
    if rejection := rejection_in(record):
        assessment, error = _stand_in_for(rejection), rejection.error
    if assessment is None:
        return None

    # Dates are judged by the record's time, or a backlog would make a wrong one look sound.
    is_stamped = 0 < record.timestamp / 1000 < now.timestamp()
    stamped = datetime.fromtimestamp(record.timestamp / 1000, UTC) if is_stamped else now
    if now - max(stamped, assessment.tca) > timedelta(days=max(settings.keep_days, 1)):
        return None  # Its conjunction has expired, and must not come back.
    origin, is_private = events.origin_of(record), assessment.mode == "private"
    names = (body.ephemeris_name for body in assessment.objects)
    update = Update(
        id=_id_of(record),
        received=now,
        assessment=assessment,
        published=stamped if is_private else min(origin.time or stamped, stamped),
        session_time=origin.time if is_private else None,
        cdm_digest=origin.cdm_digest,
        is_what_if=origin.is_hypothetical or any(map(settings.is_what_if, names)),
        is_private_owed=origin.is_private_owed,
        error=error,
        states=origin.states,
        source_tag=origin.source_tag,
        is_withdrawn=origin.is_withdrawn and not (error or is_private),
    )
    if error:
        return Arrival(update, {}, None)
    position = LogPosition(offset=record.offset, timestamp_ms=record.timestamp)
    return Arrival(update, {record.partition: position}, None if is_private else stamped)


def _id_of(record: Record) -> str:
    """Return an update's id, which is the same whenever Kafka repeats the record."""
    headers = (value or b"" for _, value in record.headers or ())
    content = b"\0".join((record.value or b"", b"%d" % record.timestamp, *headers))
    return hashlib.sha256(content).hexdigest()[:20]


def rejection_in(record: Record) -> Rejection | None:
    """Return a rejection event's content, or None for any other record."""
    if events.kind_of(record) != events.REJECTION:
        return None
    try:
        return Rejection.model_validate_json(record.value or b"")
    except ValidationError:
        log.warning("Skipped %s: it is not a rejection.", events.source_of(record))
        return None


def names_its_pass(rejection: Rejection) -> bool:
    """Return True if a rejection has both objects and the TCA, so that the board can show it."""
    return bool(rejection.designators and rejection.tca)


def _stand_in_for(rejection: Rejection) -> Assessment | None:
    """Return an `unknown` with no numbers, if the rejection says which pass it is about."""
    if not names_its_pass(rejection):
        return None
    assert rejection.designators
    assert rejection.tca
    names = rejection.ephemeris_names or (None, None)
    first, second = (
        ObjectName(designator=designator, ephemeris_name=name)
        for designator, name in zip(rejection.designators, names, strict=True)
    )
    return Assessment(
        message_id=rejection.message_id,
        originator=rejection.originator,
        created=rejection.created,
        tca=rejection.tca,
        objects=(first, second),
        mode="centralized",
        miss_distance_m=0,
        relative_speed_m_s=0,
        hard_body_radius_m=0,
        hard_body_radius_source="none",
        margins=[Margins(sigma=3, tca_m=None, encounter_m=None, gap_m=None)],
        critical_sigma=None,
        pc=None,
        pc_stated=None,
        level="unknown",
        reasons=["rejected"],
        flags=[],
        encounter_plane=None,
    )
