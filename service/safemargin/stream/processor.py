"""Turns records of CDMs into events. The service runs this in a thread, off its event loop."""

import logging
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, takewhile
from typing import Protocol

from safemargin.assessment import Policy, Report, assess_batch
from safemargin.assessment.states import states_of
from safemargin.cdm import PackedCdm, Rejection, read_record
from safemargin.stream import events
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.records import Offsets, Outgoing, Partition, Record
from safemargin.stream.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)

PORTION_MESSAGES = 1024  # One packed record can hold many more messages than this.
PORTION_S = 0.5  # A slow pass costs as much as a thousand fast ones, and must not delay commits.
_SLICE = 128  # The clock is checked after this many messages.

_Read = tuple[Record, PackedCdm | Rejection, bytes]  # The bytes are the message's digest.


class Router(Protocol):
    """Adds records that are stored together with a CDM's events, such as a private request."""

    def route_alerts(
        self, alerts: list[Outgoing], cdm: PackedCdm, origin: events.Origin, arrival: str
    ) -> list[Outgoing]:
        """Return what to store in place of these alerts. `arrival` names this copy of the CDM."""

    def copy_rejection(self, rejection: Outgoing, designators: Iterable[str]) -> list[Outgoing]:
        """Return the further copies to store of a rejection that names these objects."""


@dataclass
class Portion:
    """The events for a bounded number of messages, and what to count once they are stored."""

    outgoing: list[Outgoing] = field(default_factory=list)
    levels: list[str] = field(default_factory=list)
    timestamps_ms: list[int] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    problems: int = 0
    iterations: float = 0
    is_last: bool = False
    done_to: Offsets = field(default_factory=dict)  # Commit these once the portion is stored.


class Processor:
    """Reads and assesses CDMs, and builds an assessment or a rejection for every message."""

    def __init__(
        self, settings: KafkaSettings, policy: Policy, router: Router | None = None
    ) -> None:
        self._alerts, self._rejected = settings.name(topics.ALERTS), settings.name(topics.REJECTED)
        self._policy, self._policy_digest = policy, events.policy_digest(policy)
        self._router = router

    def portions(self, records: Sequence[Record]) -> Iterator[Portion]:
        """Yield the records' events in portions. The caller stops at the one with `is_last`."""
        readings = _readings(records)
        rejected_in: Counter[str] = Counter()
        while True:
            portion, due = Portion(), time.monotonic() + PORTION_S
            for _ in range(PORTION_MESSAGES // _SLICE):
                batch = list(islice(readings, _SLICE))
                self._add(portion, batch, rejected_in)
                portion.is_last = len(batch) < _SLICE
                if portion.is_last or time.monotonic() > due:
                    break
            portion.done_to = _offsets_before(records, None if portion.is_last else batch[-1][0])
            yield portion

    def _add(self, portion: Portion, batch: list[_Read], rejected_in: Counter[str]) -> None:
        cdms = [outcome for _, outcome, _ in batch if type(outcome) is PackedCdm]
        reports = iter(self._reports(cdms, portion))
        for record, outcome, digest in batch:
            if type(outcome) is PackedCdm:
                if report := next(reports):
                    self._add_alerts(portion, record, outcome, report, digest)
                    portion.timestamps_ms.append(record.timestamp)
                    continue
                outcome = _internal(record, "assessing", outcome)
            assert isinstance(outcome, Rejection)
            self._add_rejection(portion, record, outcome, rejected_in[outcome.source])
            rejected_in[outcome.source] += 1

    def _add_rejection(
        self, portion: Portion, record: Record, rejected: Rejection, number: int
    ) -> None:
        portion.outgoing.append(events.rejection(self._rejected, rejected, record, number))
        portion.rejections.append(rejected)
        named = [*filter(None, rejected.designators or [rejected.sole_designator])]
        if self._router and named:
            # The record may hold other operators' CDMs too, so a copy never echoes it.
            bare = events.rejection(self._rejected, rejected, record, number, may_echo=False)
            portion.outgoing += self._router.copy_rejection(bare, named)

    def _reports(self, cdms: list[PackedCdm], portion: Portion) -> Sequence[Report | None]:
        """Assess the CDMs. One that makes the computation raise gets None, and costs no other."""
        try:
            reports, steps = assess_batch(cdms, self._policy)
        except Exception:
            if len(cdms) > 1:
                return [self._reports([cdm], portion)[0] for cdm in cdms]
            log.exception("The assessment of %r failed.", cdms[0].message_id)
            return [None]
        portion.problems += len(steps)
        portion.iterations += steps.sum()
        return reports

    def _add_alerts(
        self, portion: Portion, record: Record, cdm: PackedCdm, report: Report, digest: bytes
    ) -> None:
        states = states_of(cdm)  # A clear pass needs them too: a burn for another may spoil it.
        origin = events.origin_of_cdm(record, digest.hex(), states)
        outgoing = events.alerts(self._alerts, report, digest + self._policy_digest, origin)
        if self._router:
            arrival = f"{events.source_of(record)} {record.timestamp}"
            outgoing = self._router.route_alerts(outgoing, cdm, origin, arrival)
        portion.outgoing += outgoing
        portion.levels.append(report.level)


def _offsets_before(records: Sequence[Record], unfinished: Record | None) -> Offsets:
    """Return the offsets that commit every record before the unfinished one."""
    done = takewhile(lambda record: record is not unfinished, records)
    ends = {(record.topic, record.partition): record.offset + 1 for record in done}
    return {Partition(*partition): end for partition, end in ends.items()}


def _readings(records: Sequence[Record]) -> Iterator[_Read]:
    """Yield each message with its digest, since the unpacked bytes could fill the memory."""
    for record in records:
        source = events.source_of(record)
        try:
            for outcome, raw in read_record(record.value or b"", source):
                yield record, outcome, events.content_digest(raw)
        except Exception:
            log.exception("Reading %s failed.", source)
            yield record, _internal(record, "reading"), b""


def _internal(record: Record, doing: str, cdm: PackedCdm | None = None) -> Rejection:
    """Build the rejection for a message that failed through a bug in safemargin itself."""
    error = f"safemargin failed while {doing} this message; the service's log has the cause"
    rejection = Rejection(error=error, source=events.source_of(record), cause="internal")
    if cdm is None:
        return rejection
    names = "message_id", "designators", "tca", "created", "originator"
    legible = {name: getattr(cdm, name) for name in names}
    legible["ephemeris_names"] = tuple(body.ephemeris_name for body in cdm.objects)
    return rejection.model_copy(update=legible)
