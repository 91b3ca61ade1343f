"""A consumer that shares a topic's partitions with the other members of its group."""

import asyncio
from collections.abc import Iterable
from typing import Protocol

from aiokafka import ConsumerRebalanceListener

from safemargin.stream.kafka.consumer import Consumer
from safemargin.stream.kafka.faults import REQUEST_TIMEOUT_S


class Listener(Protocol):
    """Is told when a rebalance takes partitions away or assigns them."""

    async def on_revoked(self) -> None:
        """Handle the loss of all partitions, whose next owners start from the last commit."""

    async def on_assigned(self) -> None: ...


class GroupConsumer(Consumer):
    """Reads the partitions that its group assigns to it."""

    async def join(
        self, topic: str, listener: Listener | None = None, *, also: Iterable[str] = ()
    ) -> None:
        """Subscribe to topics, named without the prefix, and wait until the group has formed."""
        # A group that formed before its topics were known would get no partitions.
        await self._partitions_of([topic, *also])
        self._client.subscribe(self.topics, listener=_Rebalances(self, listener))
        try:
            with self._refusals_explained():
                async with asyncio.timeout(self._settings.group_timeout_s + 2 * REQUEST_TIMEOUT_S):
                    await self._client._subscription.wait_for_assignment()
        except TimeoutError:
            raise TimeoutError(f"the group {self.group} does not form") from None
        self.is_followed = True

    def start_over(self) -> None:
        """Forget our commits, since another member may have held the partitions in between."""
        self.committed, self._done = {}, {}


class _Rebalances(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, member: GroupConsumer, listener: Listener | None) -> None:
        self._member, self._listener = member, listener

    async def on_partitions_revoked(self, revoked: object) -> None:
        if self._listener:
            await self._listener.on_revoked()

    async def on_partitions_assigned(self, assigned: object) -> None:
        self._member.start_over()
        if self._listener:
            await self._listener.on_assigned()
