"""Decides what a CDM's public events become, once the registry is taken into account.

A CDM with a registered object gets a request for a private result. An operator that has a topic of
its own gets a copy of each event. An alert promises a result only on the topics that will get one.
"""

from collections.abc import Iterable

from safemargin.cdm import Cdm, PackedCdm
from safemargin.private.coordinator.operator_topics import OperatorTopics
from safemargin.private.keys import Identity
from safemargin.private.protocol.delivery import Audience, Delivery
from safemargin.private.protocol.messages import Request
from safemargin.stream import events
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.records import Outgoing
from safemargin.stream.kafka.settings import KafkaSettings


class RegistryRouter:
    """Routes public events by the registry. The service calls it from its worker thread."""

    def __init__(
        self, settings: KafkaSettings, identity: Identity, operator_topics: OperatorTopics
    ) -> None:
        self._settings, self._identity, self._operator_topics = settings, identity, operator_topics

    def route_alerts(
        self, alerts: list[Outgoing], cdm: PackedCdm, origin: events.Origin, arrival: str
    ) -> list[Outgoing]:
        """Return the records to store for one assessment: its alerts, copies and request."""
        registry = self._identity.registry
        if not (party := registry.operators_of(cdm.designators)):
            return alerts
        audience = self._operator_topics.audience_of(party, registry)
        self._hold_for_unreached(audience, alerts)
        if origin.is_withdrawn:  # A withdrawn CDM gets no private result.
            return [*alerts, *self._copies(audience, alerts)]
        request = Request(
            version=1,
            digest=origin.cdm_digest,
            cdm=Cdm.unpack(cdm),
            is_hypothetical=origin.is_hypothetical,
            arrival=arrival,
            source_tag=origin.source_tag,
            delivery=Delivery(audience=audience),
        )
        promises = [alert._replace(headers=[*alert.headers, events.OWED]) for alert in alerts]
        return [
            *(promises if audience.has_common else alerts),
            *self._copies(audience, promises),
            request_record(self._settings, party, request),
        ]

    def copy_rejection(self, rejection: Outgoing, designators: Iterable[str]) -> list[Outgoing]:
        """Return a copy of a rejection for each own topic whose operator's object it names."""
        registry = self._identity.registry
        audience = self._operator_topics.audience_of(registry.operators_of(designators), registry)
        self._hold_for_unreached(audience, [rejection])
        return self._copies(audience, [rejection])

    def _copies(self, audience: Audience, originals: list[Outgoing]) -> list[Outgoing]:
        reached = (name for name in audience.own if name not in audience.unreached)
        return [copy for name in reached for copy in self._addressed_to(name, originals)]

    def _hold_for_unreached(self, audience: Audience, originals: list[Outgoing]) -> None:
        for name in audience.unreached:
            self._operator_topics.hold(name, self._addressed_to(name, originals))

    def _addressed_to(self, operator: str, originals: list[Outgoing]) -> list[Outgoing]:
        topic = self._operator_topics.name_for(operator)
        return [event._replace(topic=topic) for event in originals]


def request_record(settings: KafkaSettings, party: Iterable[str], request: Request) -> Outgoing:
    """Build a request's record. Its key is the party, so one instance sees all of a session's."""
    return Outgoing(settings.name(topics.REQUESTS), "+".join(party).encode(), request.to_bytes())
