"""Defines what a provider gives the feed's loop: pages of CDMs, each with a move of the cursor."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple

from safemargin.feeds.cursors import Cursor, CursorChanges
from safemargin.feeds.schedule import PollingRules
from safemargin.stream.kafka.connection import Connection

ErrorCause = Literal[
    "unreachable", "rate_limit", "denied", "status", "cut_short", "not_data", "file"
]


class FeedError(Exception):
    """A failure that may pass, such as an outage. One that the user must mend is a `SetupError`.

    The message is logged, so it must hold no secret. `wait_s` is a pause that the provider asked
    for.
    """

    def __init__(
        self, cause: ErrorCause, problem: str, wait_s: float = 0, *, is_retriable: bool = True
    ) -> None:
        super().__init__(problem)
        self.cause, self.wait_s = cause, wait_s
        self.is_retriable = is_retriable  # whether the same request may succeed a moment later


class OutgoingCdm(NamedTuple):
    """Holds a CDM to publish, as the provider sent it, with the provider's marks on it."""

    raw: bytes
    is_hypothetical: bool = False
    source_tag: str | None = None  # It sets apart CDMs made from other data than the usual.
    is_withdrawn: bool = False  # The provider has withdrawn this CDM, which was sent before.
    metadata: Mapping[str, Any] = {}  # It is for the provider's own use, and is not published.


@dataclass(frozen=True)
class CdmPage:
    """Some CDMs to publish, and the changes to make to the cursor once they are stored.

    The loop asks for the next page only after it has done both.
    """

    cdms: Sequence[OutgoingCdm] = ()
    changes: CursorChanges = field(default_factory=dict)
    errors: Sequence[FeedError] = ()  # These are reported, but do not end the poll.
    problem: str | None = None  # Each poll repeats this until it is put right, and is no good poll.


CdmPages = AsyncGenerator[CdmPage, None]
Throttle = Callable[[], Awaitable[None]]  # It returns once another request is within the limits.


class Provider(ABC):
    """A place that CDMs come from. A subclass needs a name, rules, an account and `poll`."""

    name: ClassVar[str]
    rules: ClassVar[PollingRules]
    account: str  # Each account of a provider has a cursor of its own.

    @abstractmethod
    def poll(self, cursor: Cursor, throttle: Throttle) -> CdmPages:
        """Yield every CDM that is past the cursor, awaiting `throttle` before each request."""

    def between_polls(
        self, cursor: Cursor, throttle: Throttle, polled_at: float
    ) -> CdmPages | None:
        """Return the pages of a small extra poll, or None if the provider allows none now."""
        return None

    async def listen(self, connection: Connection) -> None:
        """Read from Kafka whatever `between_polls` needs to know, until cancelled."""
        await asyncio.Event().wait()
