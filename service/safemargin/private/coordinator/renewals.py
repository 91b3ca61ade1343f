"""Decides which requests to make again after an ephemeris changes. It does no I/O.

A request is due if it was queued before the last change to one of its objects' ephemerides. Its
copy is queued after that change, so nothing loops.

All of this state follows from the requests topic and the news topic, so a restart loses nothing.
That is why a copy that no agent answered is put on the topic once more, as a reminder. A reminder
is due once one of its agents has connected again.

A request is also due when its operators have changed topics, so that the new topic gets a result,
and at the fixed time for which an earlier copy's result was put off.
"""

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from safemargin.assessment.model import SAME_CONJUNCTION, pair_of
from safemargin.assessment.provenance.dating import Dating
from safemargin.assessment.provenance.identity import SAME_UNIDENTIFIED, Source, has_placeholder
from safemargin.assessment.provenance.supersession import supersedes
from safemargin.assessment.provenance.what_if import WhatIfSettings
from safemargin.cdm import CdmObject
from safemargin.ephemeris.naming import normal_international
from safemargin.private.checks import covariance_fault
from safemargin.private.coordinator.fixed_times import next_time_unix_s
from safemargin.private.keys import Identity, Registry
from safemargin.private.protocol.delivery import Audience, Delivery
from safemargin.private.protocol.envelope import Dropped
from safemargin.private.protocol.messages import Request, parsed
from safemargin.private.protocol.news import Edition, unseal_news
from safemargin.stream.kafka.records import Outgoing, Partition, Record, header_of

RENEWED_FOR = "safemargin-renewed-for"  # This header marks a copy, and holds the change's time.
MISSED = "safemargin-missed"  # This header marks a reminder, which starts no session.
MOST_OF_A_CONJUNCTION = 8  # CDMs kept from one source, if their dates do not order them
SLACK_S = 600  # how far an agent's clock may be from ours

Name = tuple[str, str]  # an operator, and a catalogue number or an international designator
Series = tuple[str, Source]  # a pair of objects, and one source of CDMs about them
IsAnswered = Callable[[Partition, float], bool]  # for the offset of a request
AudienceOf = Callable[[Sequence[str], Registry], Audience]  # for the operators of a request


@dataclass(eq=False, slots=True)
class _KeptRequest:
    """A request whose pass is still ahead, kept so that it can be queued again."""

    digest: str
    names: dict[str, set[str]]  # For each designator, these are the names that news may use.
    tca_unix_s: float
    source: Source
    dating: Dating
    is_faulty: bool
    covariances: int
    is_unidentified: bool  # If so, a newer CDM may be about another object.
    queued_unix_s: float
    partition: Partition
    offset: float  # infinite while its copy has not been read back
    key: bytes
    packed_value: bytes
    headers: Sequence[tuple[str, bytes]]
    was_missed: bool
    delivery: Delivery

    @property
    def is_unknown(self) -> bool:
        return self.covariances < 2

    def replaces(self, other: "_KeptRequest") -> bool:
        """Return True if the tracker will drop the other CDM for this one, whatever agents say."""
        is_as_complete = self.covariances >= other.covariances
        return supersedes(self, other) and is_as_complete and not self.is_unidentified


class Renewals:
    """Follows the requests and the news of ephemerides, and hands out the copies that are due."""

    def __init__(
        self, identity: Identity, what_if: WhatIfSettings, audience_of: AudienceOf
    ) -> None:
        self._identity, self._what_if, self._audience_of = identity, what_if, audience_of
        self._editions: dict[Name, Edition] = {}  # with times by our clock
        self._connected_unix_s: dict[str, float] = {}  # when each agent last connected
        self._heard: dict[tuple[str, float], None] = {}
        self._kept: dict[Series, list[_KeptRequest]] = {}
        self._due: dict[_KeptRequest, float] = {}  # Each has the Unix time from which it is due.

    def __len__(self) -> int:
        return sum(map(len, self._kept.values()))

    @property
    def has_editions(self) -> bool:
        return bool(self._editions)

    def hear(self, record: bytes | None, arrived_unix_s: float) -> list[Name]:
        """Take in a record of a news topic. If it raises Dropped, nothing has changed.

        Return the catalogue numbers in it that our registry does not list under its sender.
        """
        operator, news = unseal_news(self._identity, record)
        if abs(arrived_unix_s - news.sent_unix_s) > SLACK_S:
            raise Dropped("replayed")
        if (operator, news.sent_unix_s) in self._heard:
            raise Dropped("repeated")
        self._heard[operator, news.sent_unix_s] = None
        while (oldest := next(iter(self._heard)))[1] < arrived_unix_s - 2 * SLACK_S:
            del self._heard[oldest]
        editions = news.editions
        if news.others_gone_unix_s is not None:  # The agent has just connected.
            known = (name for whose, name in self._editions if whose == operator)
            editions = dict.fromkeys(known, Edition("", news.others_gone_unix_s)) | editions
            self._connected_unix_s[operator] = arrived_unix_s
            self._due |= dict.fromkeys(filter(self._may_be_answered_now, self._all_kept()), 0.0)
        changed = set()
        for name, (digest, since_unix_s) in editions.items():
            before = self._editions.get((operator, name), Edition("", 0.0))
            if digest != before.digest:
                since_unix_s = arrived_unix_s - max(news.sent_unix_s - since_unix_s, 0.0)
                since_unix_s = max(since_unix_s, before.since_unix_s)
                self._editions[operator, name] = Edition(digest, since_unix_s)
                changed.add(name)
        for kept in self._all_kept():
            if not all(map(changed.isdisjoint, kept.names.values())) and self._changes(kept):
                self._due[kept] = 0.0
        owners = self._identity.registry.owners
        return [
            (operator, name)
            for name, edition in news.editions.items()
            if edition.digest and not normal_international(name) and owners.get(name) != operator
        ]

    def review(self) -> None:
        """Look at every request again, after a change of the registry or of the writable topics."""
        for kept in self._all_kept():
            self._schedule(kept)

    def see(self, record: Record, request: Request, now_unix_s: float) -> None:
        """Take in a record of the requests topic, and keep it if its CDM may still count."""
        cdm = request.cdm
        if self._is_what_if(request) or cdm.tca.timestamp() <= now_unix_s:
            return
        queued_unix_s = _queued_unix_s(record)
        new = _KeptRequest(
            digest=request.digest,
            names={body.designator: _names_of(body) for body in cdm.objects},
            tca_unix_s=cdm.tca.timestamp(),
            source=Source.of(cdm, tag=request.source_tag),
            dating=Dating(cdm.created, datetime.fromtimestamp(queued_unix_s, UTC), cdm.tca),
            is_faulty=bool(cdm.faulty_fields),
            covariances=sum(not covariance_fault(body) for body in cdm.objects),
            is_unidentified=has_placeholder(*(body.designator for body in cdm.objects)),
            queued_unix_s=queued_unix_s,
            partition=Partition(record.topic, record.partition),
            offset=record.offset,
            key=record.key or b"",
            packed_value=zlib.compress(record.value or b"", 1),
            headers=_own_headers(record),
            was_missed=is_reminder(record),
            delivery=request.delivery,
        )
        self._keep((pair_of(*(body.designator for body in cdm.objects)), new.source), new)

    def take(self, is_answered: IsAnswered, now_unix_s: float, most: int = 1000) -> list[Outgoing]:
        """Return the copies to queue now, the soonest TCA first.

        A request that this instance has not answered yet is left for later, so that copies cannot
        pile up.
        """
        ready = [
            kept
            for kept, due_unix_s in self._due.items()
            if due_unix_s <= now_unix_s < kept.tca_unix_s
            and is_answered(kept.partition, kept.offset)
        ]
        # By the hour, so that one conjunction's requests keep their order.
        ready.sort(key=lambda kept: (kept.tca_unix_s // 3600, kept.offset))
        copies = []
        for kept in ready[:most]:
            del self._due[kept]
            value, delivery = zlib.decompress(kept.packed_value), self._delivery(kept, now_unix_s)
            if delivery != kept.delivery:
                value = parsed(Request, value).model_copy(update={"delivery": delivery}).to_bytes()
                kept.packed_value, kept.delivery = zlib.compress(value, 1), delivery
            kept.queued_unix_s = max([kept.queued_unix_s, *self._changes(kept).values()])
            kept.offset, kept.was_missed = math.inf, False
            headers = [*kept.headers, (RENEWED_FOR, repr(kept.queued_unix_s).encode())]
            copies.append(Outgoing(kept.partition.topic, kept.key, value, headers))
        return copies

    def forget_past(self, now_unix_s: float) -> None:
        """Drop the requests whose TCA has passed."""
        self._due = {kept: at for kept, at in self._due.items() if kept.tca_unix_s > now_unix_s}
        self._kept = {
            series: ahead
            for series, requests in self._kept.items()
            if (ahead := [kept for kept in requests if kept.tca_unix_s > now_unix_s])
        }

    def _keep(self, series: Series, new: _KeptRequest) -> None:
        """Keep a request unless a newer CDM replaces it, and drop those that it replaces."""
        own = self._kept.setdefault(series, [])
        near_s = (SAME_UNIDENTIFIED if new.is_unidentified else SAME_CONJUNCTION).total_seconds()
        rivals = [kept for kept in own if abs(kept.tca_unix_s - new.tca_unix_s) <= near_s]
        if any(kept.replaces(new) for kept in rivals):
            return
        staying = [kept for kept in rivals if kept.digest != new.digest and not new.replaces(kept)]
        for kept in set(rivals) - set(staying[1 - MOST_OF_A_CONJUNCTION :]):
            own.remove(kept)
            self._due.pop(kept, None)
        own.append(new)
        self._schedule(new)

    def _schedule(self, kept: _KeptRequest) -> None:
        """Note whether a request is due now, or will be at a fixed time."""
        has_moved = kept.delivery.audience.is_outdated_by(self._audience(kept))
        if has_moved or self._changes(kept) or self._may_be_answered_now(kept):
            self._due[kept] = 0.0
        elif kept.delivery.delayed_until_unix_s is not None:
            self._due[kept] = kept.delivery.delayed_until_unix_s
        else:
            self._due.pop(kept, None)

    def _delivery(self, kept: _KeptRequest, now_unix_s: float) -> Delivery:
        """Decide where the result of a request's next copy goes, and whether it may wait."""
        before, audience = kept.delivery, self._audience(kept)
        operators = self._identity.registry.operators
        # These are the causes of this copy, each with the time until which its result may wait.
        causes: list[tuple[str | None, float]] = []
        if before.delayed_until_unix_s is not None:
            causes.append((before.changed_by, before.delayed_until_unix_s))
        for name in self._changes(kept):
            every_s = operators[name].renew_every_s if name in operators else None
            causes.append((name, next_time_unix_s(now_unix_s, every_s) if every_s else 0.0))
        until_unix_s = min((until_unix_s for _, until_unix_s in causes), default=0.0)
        is_delayed, changers = until_unix_s > now_unix_s, {name for name, _ in causes}
        return Delivery(
            audience=audience,
            previous=before.audience if before.audience != audience else None,
            delayed_until_unix_s=until_unix_s if is_delayed else None,
            changed_by=changers.pop() if is_delayed and len(changers) == 1 else None,
        )

    def _audience(self, kept: _KeptRequest) -> Audience:
        """Return where a request's operators read now, or its old audience if all have left."""
        registry = self._identity.registry
        party = registry.operators_of(kept.names)
        return self._audience_of(party, registry) if party else kept.delivery.audience

    def _may_be_answered_now(self, kept: _KeptRequest) -> bool:
        """Return True for a reminder, once one of its agents has connected again."""
        return kept.was_missed and any(
            self._connected_unix_s.get(whose, 0.0) > kept.queued_unix_s
            for whose in self._identity.registry.operators_of(kept.names)
        )

    def _all_kept(self) -> Iterator[_KeptRequest]:
        return (kept for requests in self._kept.values() for kept in requests)

    def _changes(self, kept: _KeptRequest) -> dict[str, float]:
        """Return who has changed an ephemeris since the request was queued, and when they last did.

        Only the word of an object's present owner counts, so nobody can renew another's objects.
        """
        owners, changes = self._identity.registry.owners, dict[str, float]()
        for designator, names in kept.names.items():
            owner = owners.get(designator, "")
            for edition in filter(None, (self._editions.get((owner, name)) for name in names)):
                if edition.since_unix_s > changes.get(owner, kept.queued_unix_s):
                    changes[owner] = edition.since_unix_s
        return changes

    def _is_what_if(self, request: Request) -> bool:
        """Return True for a CDM about a what-if, which a real ephemeris does not change."""
        names = (body.ephemeris_name for body in request.cdm.objects)
        return request.is_hypothetical or any(map(self._what_if.is_what_if, names))


def reminder_of(record: Record) -> Outgoing | None:
    """Return the record to store if no agent answers this renewal, or None if it is not one."""
    if header_of(record, RENEWED_FOR) is None:
        return None
    headers = [*_own_headers(record), (MISSED, repr(_queued_unix_s(record)).encode())]
    return Outgoing(record.topic, record.key or b"", record.value, headers)


def is_reminder(record: Record) -> bool:
    return header_of(record, MISSED) is not None


def _names_of(body: CdmObject) -> set[str]:
    """Return the names by which news may refer to an object."""
    return {body.designator, normal_international(body.international_designator) or body.designator}


def _own_headers(record: Record) -> list[tuple[str, bytes]]:
    return [(k, v or b"") for k, v in record.headers or () if k not in (RENEWED_FOR, MISSED)]


def _queued_unix_s(record: Record) -> float:
    """Return the time at which a request was queued.

    A reminder keeps its renewal's time, so that a change during the wait still counts as later.
    """
    written_unix_s = record.timestamp / 1000
    return _time_in(record, MISSED) or max(written_unix_s, _time_in(record, RENEWED_FOR))


def _time_in(record: Record, header: str) -> float:
    try:
        return float(header_of(record, header) or b"")
    except ValueError:
        return 0.0
