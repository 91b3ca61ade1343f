"""Brings the store in line with the conjunctions topic, in little more memory than its own."""

import logging
import math
from collections.abc import Callable
from datetime import UTC, datetime

import msgspec
from pydantic import ValidationError

from safemargin.assessment.model import Level
from safemargin.errors import SetupError
from safemargin.stream import events
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.records import Record
from safemargin.tracking.conjunction import Conjunction, Head, Told, concluded, tca_span_of
from safemargin.tracking.evidence.precedence import decide
from safemargin.tracking.evidence.update import urgency
from safemargin.tracking.paging.policy import PagingPolicy
from safemargin.tracking.state.store import Store, prepared

log = logging.getLogger(__name__)

_BATCH_RECORDS = 200


async def reload(
    connection: Connection, store: Store, policy: PagingPolicy, on_opened: Callable[[Head], None]
) -> None:
    """The topic is read twice, so that only the last record of each key is opened or kept."""
    last_places: dict[bytes | None, tuple[int, int]] = {}
    last_queued: dict[bytes | None, Level] = {}
    gone, now = set(store), datetime.now(UTC)

    def note(record: Record) -> None:
        last_places[record.key] = record.partition, record.offset
        if level := _queued_by_first_release(record.value or b""):
            last_queued[record.key] = level

    def take(record: Record) -> None:
        value, key = record.value, (record.key or b"").decode(errors="replace")
        if not value or last_places.get(record.key) != (record.partition, record.offset):
            return
        if store.holds(key, value):  # as after a reconnection
            gone.discard(key)
        elif head := _head_in(value) or _conjunction_in(record):
            review_s = math.inf
            if isinstance(head, Conjunction) and head.told is None:
                head = upgraded(head, last_queued.get(record.key))
                value = head.model_dump_json().encode()
                if head.level == "concern":
                    review_s = -math.inf  # a review stores whether it has been posted
            store.put(prepared(head, value, min(review_s, policy.next_review_s(head, now))))
            gone.discard(head.id)
            on_opened(head)

    await _read_all(connection, note)
    await _read_all(connection, take)
    for conjunction_id in gone:
        store.remove(conjunction_id)


async def _read_all(connection: Connection, handle: Callable[[Record], None]) -> None:
    async with connection.topic_reader(topics.CONJUNCTIONS) as topic_reader:
        async for records in topic_reader.to_end(_BATCH_RECORDS):
            for record in records:
                handle(record)


def _head_in(value: bytes) -> Head | None:
    """Ours end with their history, which would take twenty times as long to open."""
    try:
        head = Head.model_validate_json(value.partition(b',"history":[')[0] + b"}")
    except ValidationError:
        return None
    return head if head.told else None


def upgraded(old: Conjunction, last_queued: Level | None) -> Conjunction:
    """A record of the first release, whose rules were kinder. Today's may raise its level."""
    decision = decide(old.history)
    is_untold = old.level == "concern" and last_queued != "concern"
    told = Told(level=None if is_untold else old.level, pc=decision.deciding.pc)
    if urgency(decision.deciding.level) > urgency(old.level):
        old = concluded(old.history, decision, old.updated, dict(old))
    added = {"told": told, "assessed": old.updated, "tca_span": tca_span_of(old.history)}
    return old.model_copy(update=added)


def _queued_by_first_release(value: bytes) -> Level | None:
    """That release kept no note of its posts. Until compaction, its earlier records show them."""
    if not value.endswith(b"}}]}"):  # its records end with their unsent changes
        return None
    try:
        return Conjunction.model_validate_json(value).unsent[-1].status.level
    except (ValidationError, IndexError):
        return None


def _conjunction_in(record: Record) -> Conjunction | None:
    try:
        return Conjunction.model_validate_json(record.value or b"")
    except ValidationError as error:
        if any(e["loc"] == ("version",) and e["type"] == "literal_error" for e in error.errors()):
            version = msgspec.json.decode(record.value or b"")["version"]
            problem = f"has format version {version!r}, from a later safemargin; upgrade to read it"
            raise SetupError(f"{events.source_of(record)} {problem}") from None
        log.warning("Skipped %s: it is not a conjunction.", events.source_of(record))
        return None
