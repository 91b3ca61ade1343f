"""Converts between the database's rows and the records on the conjunctions topic."""

import logging
from collections.abc import Collection, Iterable, Iterator
from datetime import datetime

import msgspec
from msgspec import Raw
from pydantic import ValidationError
from sqlalchemy import Connection, select

from safemargin.assessment.model import Level
from safemargin.errors import SetupError
from safemargin.stream import events
from safemargin.stream.kafka.records import Record
from safemargin.tracking.conjunction import (
    WEBHOOK,
    Bookkeeping,
    Conjunction,
    LastNotified,
    Status,
)
from safemargin.tracking.database.tables import conjunctions
from safemargin.tracking.evidence.precedence import decide
from safemargin.tracking.evidence.update import urgency
from safemargin.tracking.handling.actions import in_one_log
from safemargin.tracking.handling.burns import after_burns
from safemargin.tracking.handling.risk import concerns_by_source
from safemargin.tracking.paging.policy import PagingPolicy
from safemargin.tracking.state import outbox, rows
from safemargin.tracking.state.batch import Batch
from safemargin.tracking.state.outbox import QueuedChange
from safemargin.tracking.state.tracked import History, Tracked

log = logging.getLogger(__name__)

# These leave each value as it is written, since parsing a history takes twenty times as long.
_FIELDS = msgspec.json.Decoder(dict[str, Raw])
_ENTRIES = msgspec.json.Decoder(list[tuple[float, int, Raw]])


class _Summary(msgspec.Struct):
    """The few fields of a record that say whether the rest is worth parsing."""

    version: object = 1
    revision: int | None = None
    told: Raw = Raw()
    unsent: list[Raw] = []


def records_of(connection: Connection, ids: Collection[str]) -> dict[str, bytes]:
    """Return the JSON of a `Conjunction` for each of the ids that exists."""
    c, records = conjunctions.c, {}
    settled, unsent = rows.settled_json(connection, ids), outbox.unsent_json(connection, ids)
    query = select(c.id, c.status, c.bookkeeping, c.revision, c.active_updates).where(c.id.in_(ids))
    for conjunction_id, status, bookkeeping, revision, active in connection.execute(query).all():
        history = [(*entry[:2], Raw(entry[2])) for entry in settled[conjunction_id]]
        history = sorted([*history, *_ENTRIES.decode(active)], key=lambda entry: entry[:2])
        queues = {name: list(map(Raw, queue)) for name, queue in unsent[conjunction_id].items()}
        records[conjunction_id] = msgspec.json.encode(
            {
                **_FIELDS.decode(status),
                **_FIELDS.decode(bookkeeping),
                "revision": revision,
                "unsent": queues.pop(WEBHOOK, []),
                "unsent_to": queues,
                "history": [update for _, _, update in history],
            }
        )
    return records


class RecordImporter:
    """Brings the database up to the records of the conjunctions topic, in their order."""

    def __init__(self, policy: PagingPolicy) -> None:
        self._policy = policy
        self._waiting: dict[str, tuple[Record, int | None]] = {}
        # Release 0.1 kept no note of its posts. Until compaction, its earlier records show them.
        self._queued_by_0_1: dict[str, Level] = {}

    def __len__(self) -> int:
        return len(self._waiting)

    def collect(self, records: Iterable[Record]) -> None:
        """Keep the newest record of each conjunction for the next `save`."""
        for record in records:
            key = (record.key or b"").decode(errors="replace").replace("\0", "")
            summary = self._summary_of(record) if record.value else _Summary()
            if summary is None:
                continue
            if summary.unsent and not summary.told and (old := _conjunction_in(record)):
                self._queued_by_0_1[key] = old.unsent[-1].status.level
            _, known = self._waiting.get(key, (None, None))
            if known is None or summary.revision is None or summary.revision >= known:
                self._waiting[key] = record, summary.revision

    def save(self, connection: Connection, now: datetime) -> None:
        """Apply the collected records, except where the database has a later revision."""
        waiting, self._waiting = self._waiting, {}
        parsed = {key: _conjunction_in(r) for key, (r, _) in waiting.items() if r.value}
        opened = {key: found for key, found in parsed.items() if found and found.id == key}
        batch = Batch(connection, self._policy, now)
        loaded = batch.load(waiting.keys(), also_lock=map(rows.pair_in, opened.values()))
        stored, taken = {tracked.status.id: tracked for tracked in loaded}, []
        for key, (record, revision) in waiting.items():
            ours, written_us = stored.get(key), 1000 * (record.timestamp + 1)
            if not record.value:
                if ours and ours.revision <= written_us:
                    batch.remove(ours, publish=False)
            elif ours and revision is not None and revision <= ours.revision:
                if revision < ours.revision:  # The topic's last word on it is out of date.
                    rows.mark_unpublished(connection, [key])
            elif conjunction := opened.get(key):
                tracked = self._tracked(conjunction, now)
                tracked.revision = revision or written_us
                tracked.stored_status = ours.stored_status if ours else None
                batch.put(tracked)
                actions = in_one_log(conjunction.actions, ours.bookkeeping.actions if ours else ())
                if len(actions) > len(conjunction.actions):  # Its writer did not know of them all.
                    tracked.remember(actions=actions)
                    batch.mark_changed(tracked)
                batch.queued += _queued_in(conjunction)
                taken.append(conjunction)
        outbox.discard(connection, [each.id for each in taken if each.id in stored])
        # What we worked out about a record of release 0.1 would be lost in the next compaction.
        rows.mark_unpublished(connection, [each.id for each in taken if each.told is None])
        batch.save()
        assessed = (each.assessed if each.told else each.updated for each in taken)
        posted = (each.silence_posted for each in taken)
        rows.advance_time(connection, "newest_assessed_s", _latest(assessed))
        rows.advance_time(connection, "silence_posted_s", _latest(posted))

    def _tracked(self, record: Conjunction, now: datetime) -> Tracked:
        """Open a record of any release, filling in what the earlier ones left out."""
        tracked = Tracked(
            Status(**{name: getattr(record, name) for name in Status.model_fields}),
            Bookkeeping(**{name: getattr(record, name) for name in Bookkeeping.model_fields}),
            History.of(record.history),
        )
        policy, unburned, told = self._policy, decide(tracked.history.updates), record.told
        decision = tracked.decision = after_burns(unburned, record.burns)
        if told is None:
            was_posted = (
                record.level != "concern" or self._queued_by_0_1.get(record.id) == "concern"
            )
            told = LastNotified(level=record.level if was_posted else None, pc=decision.deciding.pc)
            tracked.remember(assessed=record.updated)
        if told.concerns is None:
            sources = concerns_by_source(decision) if told.level == "concern" else {}
            largest_pc = max([told.pc, *(concern.pc for concern in sources.values())])
            told = told.model_copy(update={"concerns": dict.fromkeys(sources, largest_pc)})
        if urgency(decision.deciding.level) > urgency(record.level):  # Older rules were kinder.
            tracked.restate(unburned, record.updates, record.updated)
        is_retriaged = tracked.triage(policy.priorities, now)
        if record.decide_by is None:  # It is from before priorities, so its priority is no news.
            told = told.model_copy(update={"priority": tracked.status.priority, "quiet_since": now})
            tracked.remember(first_seen=min(update.received for update in record.history))
            tracked.note_peak()
            is_retriaged = False
        tcas = [update.assessment.tca for update in record.history]
        tracked.remember(told=told, tca_span=record.tca_span or (min(tcas), max(tcas)))
        tracked.history.settle(unburned)
        review_s = policy.next_review_s(tracked.status, told, tracked.burn_overdue_at, now)
        tracked.review_s = 0 if is_retriaged or policy.owes_webhook(told) else review_s
        tracked.post_due_s = policy.next_post_s(tracked.status, decision, told, now)
        return tracked

    @staticmethod
    def _summary_of(record: Record) -> _Summary | None:
        try:
            summary = msgspec.json.decode(record.value or b"", type=_Summary)
        except (msgspec.DecodeError, UnicodeDecodeError):
            log.warning("Skipped %s: it is not a conjunction.", events.source_of(record))
            return None
        if summary.version != 1:
            raise SetupError(
                f"{events.source_of(record)} has format version {summary.version!r}, from a later "
                "safemargin; upgrade to read it"
            )
        return summary


def _conjunction_in(record: Record) -> Conjunction | None:
    try:
        return Conjunction.model_validate_json(record.value or b"")
    except ValidationError:
        log.warning("Skipped %s: it is not a conjunction.", events.source_of(record))
        return None


def _queued_in(record: Conjunction) -> Iterator[QueuedChange]:
    for receiver, changes in {WEBHOOK: record.unsent, **record.unsent_to}.items():
        yield from (QueuedChange(receiver, record.id, change) for change in changes)


def _latest(times: Iterable[datetime | None]) -> datetime | None:
    return max(filter(None, times), default=None)
