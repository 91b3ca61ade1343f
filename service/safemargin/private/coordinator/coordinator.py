"""Joins private sessions to the service: it makes the requests, and starts what answers them.

A CDM with a registered object becomes a request on Kafka. `consumer.py` reads the requests into
a schedule, `runner.py` holds a session for each batch, and `alerts.py` makes the events.
"""

from safemargin.cdm import Cdm, PackedCdm
from safemargin.errors import SetupError
from safemargin.private.coordinator.alerts import PrivateAlerts
from safemargin.private.coordinator.consumer import GROUP, RequestConsumer
from safemargin.private.coordinator.host import SessionHost
from safemargin.private.coordinator.runner import BatchRunner
from safemargin.private.coordinator.settings import PrivateSettings
from safemargin.private.keys import SERVICE
from safemargin.private.metrics import PrivateMetrics
from safemargin.private.protocol.messages import Request
from safemargin.private.reloader import IdentityReloader
from safemargin.stream import events
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.records import Outgoing
from safemargin.stream.kafka.topics import Topic
from safemargin.stream.service import Service
from safemargin.stream.supervisor import first_of

__all__ = ["Coordinator", "PrivateSettings"]


class Coordinator:
    """Holds what outlives a connection to Kafka. All else is made anew by `run`."""

    topics: tuple[Topic, ...] = (topics.REQUESTS, topics.INVITATIONS)

    def __init__(self, service: Service, settings: PrivateSettings) -> None:
        if not (settings.registry and settings.key):
            raise SetupError("private sessions need both --registry and --key")
        self._service, self._settings = service, settings
        metrics = service.health.registry
        self._reloader = IdentityReloader(SERVICE, settings.key, settings.registry, metrics)
        self._identity, self._metrics = self._reloader.identity, PrivateMetrics(metrics)
        self.alerts = PrivateAlerts(service, self._identity, settings)

    def request_for(self, cdm: PackedCdm, origin: events.Origin, arrival: str) -> Outgoing | None:
        """Return the request for a private result, or None if neither object is registered."""
        if not (party := self._identity.registry.operators_of(cdm.designators)):
            return None
        request = Request(
            version=1,
            digest=origin.cdm_digest,
            cdm=Cdm.unpack(cdm),
            is_hypothetical=origin.is_hypothetical,
            arrival=arrival,
            source_tag=origin.source_tag,
        )
        # The key is the party, so that one instance sees all that a session could carry.
        topic = self._service.settings.name(topics.REQUESTS)
        return Outgoing(topic, "+".join(party).encode(), request.to_bytes())

    async def run(self, connection: Connection) -> None:
        """Answer requests over this connection, until it fails or the task is cancelled."""
        service, settings, identity = self._service, self._settings, self._identity
        async with (
            connection.publisher() as publisher,
            connection.group_consumer(GROUP) as consumer,
        ):
            timeout_s = settings.session_timeout_s
            host = SessionHost(connection, publisher, identity, self._metrics, timeout_s)
            runner = BatchRunner(service, settings, host, self.alerts)
            requests = RequestConsumer(service, settings, consumer, host, runner)
            await first_of(requests.run(), self._reloader.run())
