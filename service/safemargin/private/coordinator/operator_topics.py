"""Creates the topics of operators that have `own_alerts`, and knows which of them can be written.

One operator's missing ACL must not stop everyone's alerts. So the broker is asked for our rights
before anything is written, and work goes on without a topic that we may not use. The service is
then not ready, and says why. Requests record whom they missed, so renewals make up for it later.
"""

import asyncio
import logging
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence

from safemargin.errors import SetupError
from safemargin.private import news_topic
from safemargin.private.keys import Identity, Registry
from safemargin.private.protocol.delivery import Audience
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.faults import ReconnectNeeded
from safemargin.stream.kafka.metadata import Operation
from safemargin.stream.kafka.records import Outgoing
from safemargin.stream.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)

RETRY_S = 3
MOST_HELD = 10_000  # This many public events wait for one topic. The common topics keep them all.


class OperatorTopics:
    """Says where each operator's events go. It outlives a connection to Kafka."""

    def __init__(self, settings: KafkaSettings, identity: Identity) -> None:
        self._settings, self._identity = settings, identity
        # This keeps a topic that its operator has given up, which is still owed a last notice.
        self.writable: frozenset[str] = frozenset()
        self._held: dict[str, deque[Outgoing]] = defaultdict(lambda: deque(maxlen=MOST_HELD))
        self._checked: tuple[Connection, Registry] | None = None
        self._failing: set[str] = set()
        self._checking = asyncio.Lock()

    def name_for(self, reader: str | None) -> str:
        """Return the name of an operator's alerts topic, or for None that of the common one."""
        topic = topics.ALERTS if reader is None else topics.alerts_of(reader)
        return self._settings.name(topic)

    def audience_of(self, party: Sequence[str], registry: Registry) -> Audience:
        """Return where these operators read their alerts now. One that has left reads nowhere."""
        members = [name for name in party if name in registry.operators]
        own = tuple(name for name in members if registry.operators[name].own_alerts)
        unreached = tuple(name for name in own if name not in self.writable)
        return Audience(has_common=len(own) < len(members), own=own, unreached=unreached)

    def hold(self, operator: str, events: Iterable[Outgoing]) -> None:
        """Keep copies of public events until the operator's topic can be written."""
        self._held[operator].extend(events)

    async def prepare(self, connection: Connection) -> None:
        """Check the topics, unless that has been done for this connection and this registry."""
        if self._is_checked(connection):
            return
        async with self._checking:
            if not self._is_checked(connection):
                registry = self._identity.registry
                own = {name for name, one in registry.operators.items() if one.own_alerts}
                await self._check(connection, own | self.writable | self._failing, registry)
                self._checked = connection, registry

    async def maintain(self, connection: Connection) -> None:
        """Follow the registry, retry the topics that fail, and send the held events, for ever."""
        while True:
            await self.prepare(connection)
            if self._failing:
                async with self._checking:
                    await self._check(connection, set(self._failing), self._identity.registry)
            for operator in self.writable:
                if held := self._held.get(operator):
                    await self._send_held(connection, held)
            await asyncio.sleep(RETRY_S if self._failing else 0.5)

    def _is_checked(self, connection: Connection) -> bool:
        checked = self._checked
        return bool(checked and checked[0] is connection and checked[1] is self._identity.registry)

    async def _check(self, connection: Connection, operators: set[str], registry: Registry) -> None:
        """Create these operators' topics if they still want them, and report each that fails."""
        for name in sorted(operators):
            alerts, faults = topics.alerts_of(name), []
            if name in registry.operators and registry.operators[name].own_alerts:
                alerts_fault = await _fault_of(connection, alerts, Operation.WRITE)
                news_fault = await _fault_of(connection, news_topic.of(name), Operation.READ)
                faults, may_write = [*filter(None, (alerts_fault, news_fault))], not alerts_fault
            else:
                self._held.pop(name, None)
                connection.needed -= {self.name_for(name), self._settings.name(news_topic.of(name))}
                may_write = await connection.admin.allows(self.name_for(name), Operation.WRITE)
            self.writable = self.writable | {name} if may_write else self.writable - {name}
            self._report(connection, name, faults)

    def _report(self, connection: Connection, operator: str, faults: list[str]) -> None:
        place = "operator", operator
        if faults:
            self._failing.add(operator)
            why = (
                f"{operator} has own_alerts, but {faults[0]}. The service needs Read, Write and "
                f"Create on the prefix {self._settings.name(topics.OPERATOR)} and will then send "
                f"what {operator} has missed"
            )
            connection.kafka_health.mark_stuck("writing", place, why)
        else:
            self._failing.discard(operator)
            connection.kafka_health.mark_working("writing", place)

    async def _send_held(self, connection: Connection, held: deque[Outgoing]) -> None:
        events = list(held.copy())  # Another thread may be adding to it.
        async with connection.publisher() as publisher:
            await publisher.send(events)
        for _ in events:
            held.popleft()
        log.info("Sent %d events that were waiting for %s.", len(events), events[0].topic)
        if len(events) == MOST_HELD:
            log.warning("Older ones were not kept. `safemargin replay cdm` sends those too.")


async def _fault_of(connection: Connection, topic: topics.Topic, need: Operation) -> str | None:
    """Create a topic if it is missing. Return why we cannot use it, or None if we can."""
    name = connection.settings.name(topic)
    try:
        await topics.ensure(connection, topic)
    except (SetupError, ReconnectNeeded, TimeoutError) as error:
        connection.needed.discard(name)
        return str(error).rstrip(".") or f"the topic {name} does not appear"
    if await connection.admin.allows(name, need):
        return None
    return f"an ACL for {need.name.title()} on the topic {name} is missing"
