"""Makes the events that carry private results, and decides which topic gets how much of each.

A topic gets the whole result only if everyone whose data is in it has agreed to that topic's
readers. Any other topic that an operator of the CDM reads gets the level alone.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property

from msgspec.json import encode

from safemargin.assessment import Level, Policy, Report, assess_batch
from safemargin.assessment.states import states_of
from safemargin.private.coordinator.backlog import Party
from safemargin.private.coordinator.fixed_times import PublishedLevels
from safemargin.private.coordinator.level_only import (
    level_only,
    moved_notice,
    readable_by_release_0_1,
)
from safemargin.private.coordinator.open_concerns import OpenConcerns
from safemargin.private.coordinator.operator_topics import OperatorTopics
from safemargin.private.coordinator.reports import (
    WITHDRAWAL,
    LoneAnswer,
    of_a_what_if,
    private_reports,
)
from safemargin.private.coordinator.routing import request_record
from safemargin.private.coordinator.settings import PrivateSettings
from safemargin.private.coordinator.verifier import Answer
from safemargin.private.keys import Identity
from safemargin.private.protocol.delivery import Audience, Delivery
from safemargin.private.protocol.messages import Request
from safemargin.stream import events
from safemargin.stream.kafka.records import Outgoing
from safemargin.stream.service import Service


@dataclass(frozen=True)
class _Result:
    """One request's private assessment, and what is needed to address it."""

    request: Request
    report: Report
    sources: Party  # the operators whose data is in it
    audience: Audience  # This is today's. The request has the one from when it was queued.
    policy: Policy

    @cached_property
    def public(self) -> Report:
        """The CDM's public assessment, which only a copy of the result needs."""
        return assess_batch([self.request.cdm.pack()], self.policy).reports[0]

    def is_whole_for(self, reader: str | None) -> bool:
        """Return True if a reader may see the numbers. None stands for the common topic."""
        if reader is None:
            return not (self.audience.own or self.request.delivery.audience.own)
        return reader in self.sources


class PrivateAlerts:
    """Turns answers into events, by the service's policy and the registry."""

    def __init__(self, service: Service, identity: Identity, settings: PrivateSettings) -> None:
        self._service, self._identity, self._settings = service, identity, settings
        self._policy_digest = events.policy_digest(service.policy)
        self.operator_topics = OperatorTopics(service.settings, identity)
        self._published, self._concerns = PublishedLevels(), OpenConcerns(service.policy)

    def forget_levels(self) -> None:
        """Forget what we have published, since another instance may have published since."""
        self._published = PublishedLevels()

    def events_for(
        self, party: Party, requests: Sequence[Request], answers: Sequence[Answer | LoneAnswer]
    ) -> tuple[list[Outgoing], list[Level]]:
        """Return the records for these answers, and the level of each assessment among them."""
        if not any(one.renew_every_s for one in self._identity.registry.operators.values()):
            self.forget_levels()  # Nothing waits for a fixed time, so they need not pile up.
        published, outgoing, levels = self._published, list[Outgoing](), list[Level]()
        for result in self._results(party, requests, answers):
            outgoing += self._changes_of_topic(party, result)
            for reader in result.audience.readers:
                outgoing += self._events_to(reader, result, published)
            levels.append(result.report.level)
        return outgoing, levels

    def _results(
        self, party: Party, requests: Sequence[Request], answers: Sequence[Answer | LoneAnswer]
    ) -> list[_Result]:
        """Judge the answers, and leave out any withdrawal that has nothing to take back."""
        policy, registry = self._service.policy, self._identity.registry
        answers = [
            of_a_what_if(answer) if request.is_hypothetical else answer
            for request, answer in zip(requests, answers, strict=True)
        ]
        cdms, is_sealed = [one.cdm for one in requests], registry.seals(party)
        gap_m, require_checks = self._settings.session_gap_m, self._settings.require_checked_agents
        reports = private_reports(cdms, answers, policy, gap_m, is_sealed, require_checks)
        audience = self.operator_topics.audience_of(party, registry)
        results = []
        for request, answer, report in zip(requests, answers, reports, strict=True):
            if answer == WITHDRAWAL and report.level == "clear":
                continue  # No result can have lowered this level.
            if len(party) == 2 and not request.is_hypothetical:
                report = self._concerns.applied_to(report, request.cdm)
            lone = answer.operator if isinstance(answer, LoneAnswer) else None
            present = audience if audience.has_common or audience.own else self._promised(request)
            results.append(_Result(request, report, (lone,) if lone else party, present, policy))
        return results

    def _promised(self, request: Request) -> Audience:
        """Return the audience of a request whose operators have left, less any lost topic."""
        audience = request.delivery.audience
        own = tuple(name for name in audience.own if name in self.operator_topics.writable)
        return Audience(has_common=audience.has_common, own=own)

    def _events_to(
        self, reader: str | None, result: _Result, published: PublishedLevels
    ) -> list[Outgoing]:
        """Return one reader's events for a result, or none if it must wait for a fixed time."""
        request, delivery, level = result.request, result.request.delivery, result.report.level
        topic = self.operator_topics.name_for(reader)
        may_wait = (
            delivery.delayed_until_unix_s is not None
            and (reader is None or reader != delivery.changed_by)
            and reader in delivery.settled_readers
        )
        if may_wait and not published.must_publish(topic, request, level):
            return []
        published.note(topic, request, level)
        if result.is_whole_for(reader):
            return self._private_events(topic, request, result.report)
        copy = level_only(result.report, result.public)
        shown = readable_by_release_0_1(copy, result.public) if reader is None else copy
        return self._private_events(topic, request, copy, shown)

    def _changes_of_topic(self, party: Party, result: _Result) -> list[Outgoing]:
        """Return what must go before a result if its readers are not those of the earlier ones."""
        request, readers = result.request, result.audience.readers
        delivery = request.delivery
        outgoing, operator_topics = list[Outgoing](), self.operator_topics
        # Without the public alert, a tracker could not go back to its level after a withdrawal.
        for reader in readers - delivery.settled_readers - {None}:
            outgoing += self._public_events(operator_topics.name_for(reader), result)
        # A topic that gets no more results must not keep an old `clear`, or wait for one.
        for reader in delivery.earlier_readers - readers:
            if reader is None or reader in operator_topics.writable:
                topic = operator_topics.name_for(reader)
                outgoing += self._private_events(topic, request, moved_notice(result.public))
        # A topic has been lost since the request was queued. A new request records whom we missed.
        if delivery.audience.readers.intersection(result.audience.unreached):
            again = request.model_copy(update={"delivery": Delivery(audience=result.audience)})
            outgoing.append(request_record(self._service.settings, party, again))
        return outgoing

    def _private_events(
        self, topic: str, request: Request, report: Report, shown: Report | None = None
    ) -> list[Outgoing]:
        """Build the events of a private report. If `shown` is given, that is their body."""
        # The agents' data may change and change back. So an event is a repeat only if it has the
        # same result for the same arrival of a CDM. The id must tell no more than the body does.
        result = hashlib.sha256(encode([request.arrival, report])).digest()
        digests = bytes.fromhex(request.digest) + self._policy_digest + result
        origin = events.Origin(
            request.digest,
            request.is_hypothetical,
            time=datetime.now(UTC),
            source_tag=request.source_tag,
        )
        return events.alerts(topic, shown or report, digests, origin)

    def _public_events(self, topic: str, result: _Result) -> list[Outgoing]:
        """Build a CDM's public alerts again, with the ids that they have on the common topic."""
        request = result.request
        origin = events.Origin(
            request.digest,
            request.is_hypothetical,
            is_private_owed=True,
            states=states_of(request.cdm.pack()),
            source_tag=request.source_tag,
        )
        digests = bytes.fromhex(request.digest) + self._policy_digest
        return events.alerts(topic, result.public, digests, origin)
