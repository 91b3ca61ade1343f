"""Joins private sessions to the service: it makes the requests, and starts what answers them.

`routing.py` makes a request of each CDM with a registered object. `consumer.py` reads those into
a schedule, `runner.py` holds a session for each batch, and `alerts.py` makes the events.
"""

from safemargin.errors import SetupError
from safemargin.private.coordinator.alerts import PrivateAlerts
from safemargin.private.coordinator.consumer import GROUP, RequestConsumer
from safemargin.private.coordinator.host import SessionHost
from safemargin.private.coordinator.routing import RegistryRouter
from safemargin.private.coordinator.runner import BatchRunner
from safemargin.private.coordinator.settings import PrivateSettings
from safemargin.private.keys import SERVICE
from safemargin.private.metrics import PrivateMetrics
from safemargin.private.reloader import IdentityReloader
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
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
        self.router = RegistryRouter(service.settings, self._identity, self.alerts.operator_topics)

    async def prepare(self, connection: Connection) -> None:
        """Make the operators' own topics ready for the router."""
        await self.alerts.operator_topics.prepare(connection)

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
            own_topics = self.alerts.operator_topics.maintain(connection)
            await first_of(requests.run(), self._reloader.run(), own_topics)
