"""Makes the events that carry private results to the alerts topic."""

import hashlib
from collections.abc import Sequence
from datetime import UTC, datetime

from msgspec.json import encode

from safemargin.assessment import Level
from safemargin.private.coordinator.backlog import Party
from safemargin.private.coordinator.reports import (
    WITHDRAWAL,
    LoneAnswer,
    of_a_what_if,
    private_reports,
)
from safemargin.private.coordinator.settings import PrivateSettings
from safemargin.private.coordinator.verifier import Answer
from safemargin.private.keys import Identity
from safemargin.private.protocol.messages import Request
from safemargin.stream import events
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.records import Outgoing
from safemargin.stream.service import Service


class PrivateAlerts:
    """Turns answers into events, by the service's policy."""

    def __init__(self, service: Service, identity: Identity, settings: PrivateSettings) -> None:
        self._service, self._identity, self._settings = service, identity, settings

    def events_for(
        self, party: Party, requests: Sequence[Request], answers: Sequence[Answer | LoneAnswer]
    ) -> tuple[list[Outgoing], list[Level]]:
        """Return the events for these answers, and the level of each assessment among them."""
        policy, topic = self._service.policy, self._service.settings.name(topics.ALERTS)
        answers = [
            of_a_what_if(answer) if request.is_hypothetical else answer
            for request, answer in zip(requests, answers, strict=True)
        ]
        cdms, is_sealed = [one.cdm for one in requests], self._identity.registry.seals(party)
        gap_m, require_checks = self._settings.session_gap_m, self._settings.require_checked_agents
        reports = private_reports(cdms, answers, policy, gap_m, is_sealed, require_checks)
        alerts, levels = list[Outgoing](), list[Level]()
        settings_digest, now = events.policy_digest(policy), datetime.now(UTC)
        for request, answer, report in zip(requests, answers, reports, strict=True):
            if answer == WITHDRAWAL and report.level == "clear":
                continue  # No result can have lowered this level, so there is nothing to take back.
            # The agents' data may change and change back. So an event is a repeat only if it has
            # the same result for the same arrival of a CDM.
            result = hashlib.sha256(encode([request.arrival, report])).digest()
            digests = bytes.fromhex(request.digest) + settings_digest + result
            origin = events.Origin(
                request.digest, request.is_hypothetical, time=now, source_tag=request.source_tag
            )
            alerts += events.alerts(topic, report, digests, origin)
            levels.append(report.level)
        return alerts, levels
