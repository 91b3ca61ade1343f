"""Decides which requests to make again after an ephemeris changes. It does no I/O.

A request is due if it was queued before the last change to one of its objects' ephemerides. Its
copy is queued after that change, so nothing loops.

All of this state follows from the requests topic and the news topic, so a restart loses nothing.
That is why a copy that no agent answered is put on the topic once more, as a reminder. A reminder
is due once one of its agents has connected again.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from safemargin.assessment.model import SAME_CONJUNCTION, pair_of
from safemargin.assessment.provenance.dating import Dating
from safemargin.assessment.provenance.identity import SAME_UNIDENTIFIED, Source, has_placeholder
from safemargin.assessment.provenance.supersession import supersedes
from safemargin.assessment.provenance.what_if import WhatIfSettings
from safemargin.ephemeris.naming import normal_international
from safemargin.private.keys import Identity
from safemargin.private.protocol.envelope import Dropped
from safemargin.private.protocol.messages import Request
from safemargin.private.protocol.news import Edition, unseal_news
from safemargin.stream.kafka.records import Outgoing, Partition, Record, header_of

RENEWED_FOR = "safemargin-renewed-for"  # This header marks a copy, and holds the change's time.
MISSED = "safemargin-missed"  # This header marks a reminder, which starts no session.
MOST_OF_A_CONJUNCTION = 8  # CDMs kept from one source, if their dates do not order them
SLACK_S = 600  # how far an agent's clock may be from ours

Name = tuple[str, str]  # an operator, and a catalogue number or an international designator
Series = tuple[str, Source]  # a pair of objects, and one source of CDMs about them
IsAnswered = Callable[[Partition, float], bool]  # for the offset of a request


@dataclass(eq=False, slots=True)
class _KeptRequest:
    """A request whose pass is still ahead, kept so that it can be queued again."""

    digest: str
    names: tuple[Name, ...]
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

    @property
    def is_unknown(self) -> bool:
        return self.covariances < 2

    def replaces(self, other: "_KeptRequest") -> bool:
        """Return True if the tracker will drop the other CDM for this one, whatever agents say."""
        is_as_complete = self.covariances >= other.covariances
        return supersedes(self, other) and is_as_complete and not self.is_unidentified


class Renewals:
    """Follows the requests and the news of ephemerides, and hands out the copies that are due."""

    def __init__(self, identity: Identity, what_if: WhatIfSettings) -> None:
        self._identity, self._what_if = identity, what_if
        self._editions: dict[Name, Edition] = {}  # with times by our clock
        self._connected_unix_s: dict[str, float] = {}  # when each agent last connected
        self._heard: dict[tuple[str, float], None] = {}
        self._kept: dict[Series, list[_KeptRequest]] = {}
        self._sources: dict[Name, set[Series]] = defaultdict(set)
        self._due: dict[_KeptRequest, None] = {}

    def __len__(self) -> int:
        return sum(map(len, self._kept.values()))

    @property
    def has_editions(self) -> bool:
        return bool(self._editions)

    def hear(self, record: bytes | None, arrived_unix_s: float) -> None:
        """Take in a record of the news topic. If it raises Dropped, nothing has changed."""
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
            self._due |= dict.fromkeys(filter(self._may_be_answered_now, self._all_kept()))
        for name, (digest, since_unix_s) in editions.items():
            before = self._editions.get((operator, name), Edition("", 0.0))
            if digest != before.digest:
                since_unix_s = arrived_unix_s - max(news.sent_unix_s - since_unix_s, 0.0)
                since_unix_s = max(since_unix_s, before.since_unix_s)
                self._editions[operator, name] = Edition(digest, since_unix_s)
                for source in self._sources.get((operator, name), ()):
                    self._due |= dict.fromkeys(filter(self._is_behind, self._kept[source]))

    def see(self, record: Record, request: Request, now_unix_s: float) -> None:
        """Take in a record of the requests topic, and keep it if its CDM may still count."""
        cdm, names = request.cdm, self._names_of(request)
        if self._is_what_if(request) or not names or cdm.tca.timestamp() <= now_unix_s:
            return
        queued_unix_s = _queued_unix_s(record)
        new = _KeptRequest(
            digest=request.digest,
            names=names,
            tca_unix_s=cdm.tca.timestamp(),
            source=Source.of(cdm, tag=request.source_tag),
            dating=Dating(cdm.created, datetime.fromtimestamp(queued_unix_s, UTC), cdm.tca),
            is_faulty=bool(cdm.faulty_fields),
            covariances=sum(
                bool(body.covariance_rtn_m2 and not body.covariance_is_default)
                for body in cdm.objects
            ),
            is_unidentified=has_placeholder(*(body.designator for body in cdm.objects)),
            queued_unix_s=queued_unix_s,
            partition=Partition(record.topic, record.partition),
            offset=record.offset,
            key=record.key or b"",
            packed_value=zlib.compress(record.value or b"", 1),
            headers=_own_headers(record),
            was_missed=is_reminder(record),
        )
        self._keep((pair_of(*(body.designator for body in cdm.objects)), new.source), new)

    def take(self, is_answered: IsAnswered, now_unix_s: float, most: int = 1000) -> list[Outgoing]:
        """Return the copies to queue now, the soonest TCA first.

        A request that this instance has not answered yet is left for later, so that copies cannot
        pile up.
        """
        ready = [
            kept
            for kept in self._due
            if is_answered(kept.partition, kept.offset) and kept.tca_unix_s > now_unix_s
        ]
        # By the hour, so that one conjunction's requests keep their order.
        ready.sort(key=lambda kept: (kept.tca_unix_s // 3600, kept.offset))
        copies = []
        for kept in ready[:most]:
            del self._due[kept]
            kept.queued_unix_s = max(kept.queued_unix_s, self._changed_unix_s(kept))
            kept.offset, kept.was_missed = math.inf, False
            headers = [*kept.headers, (RENEWED_FOR, repr(kept.queued_unix_s).encode())]
            value = zlib.decompress(kept.packed_value)
            copies.append(Outgoing(kept.partition.topic, kept.key, value, headers))
        return copies

    def forget_past(self, now_unix_s: float) -> None:
        """Drop the requests whose TCA has passed."""
        known, self._kept, self._sources = self._kept, {}, defaultdict(set)
        self._due = {kept: None for kept in self._due if kept.tca_unix_s > now_unix_s}
        for source, of_source in known.items():
            for kept in of_source:
                if kept.tca_unix_s > now_unix_s:
                    self._add(source, kept)

    def _keep(self, source: Series, new: _KeptRequest) -> None:
        """Keep a request unless a newer CDM replaces it, and drop those that it replaces."""
        own = self._kept.get(source, [])
        near_s = (SAME_UNIDENTIFIED if new.is_unidentified else SAME_CONJUNCTION).total_seconds()
        rivals = [kept for kept in own if abs(kept.tca_unix_s - new.tca_unix_s) <= near_s]
        if any(kept.replaces(new) for kept in rivals):
            return
        staying = [kept for kept in rivals if kept.digest != new.digest and not new.replaces(kept)]
        for kept in set(rivals) - set(staying[1 - MOST_OF_A_CONJUNCTION :]):
            own.remove(kept)
            self._due.pop(kept, None)
        self._add(source, new)
        if self._is_behind(new) or self._may_be_answered_now(new):
            self._due[new] = None

    def _add(self, source: Series, kept: _KeptRequest) -> None:
        self._kept.setdefault(source, []).append(kept)
        for name in kept.names:
            self._sources[name].add(source)

    def _may_be_answered_now(self, kept: _KeptRequest) -> bool:
        """Return True for a reminder, once one of its agents has connected again."""
        return kept.was_missed and any(
            self._connected_unix_s.get(whose, 0.0) > kept.queued_unix_s for whose, _ in kept.names
        )

    def _all_kept(self) -> Iterator[_KeptRequest]:
        return (kept for of_source in self._kept.values() for kept in of_source)

    def _changed_unix_s(self, kept: _KeptRequest) -> float:
        """Return the time of the last change to the ephemerides of the request's objects."""
        editions = (self._editions.get(name) for name in kept.names)
        return max((edition.since_unix_s for edition in editions if edition), default=0.0)

    def _is_behind(self, kept: _KeptRequest) -> bool:
        """Return True if an ephemeris has changed since the request was queued."""
        return kept.queued_unix_s < self._changed_unix_s(kept)

    def _names_of(self, request: Request) -> tuple[Name, ...]:
        """List the names by which news may refer to the request's objects.

        Each is paired with its owner in our registry, so that no operator can renew another's
        objects.
        """
        return tuple(
            (owner, name)
            for body in request.cdm.objects
            if (owner := self._identity.registry.owners.get(body.designator))
            for name in (body.designator, normal_international(body.international_designator))
            if name
        )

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
