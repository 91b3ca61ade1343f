"""What the loop needs of a provider: pages of CDMs, each with the marks that follow it."""

import asyncio
import hashlib
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple

from safemargin.feeds.cursors import Changes, Cursor
from safemargin.feeds.pace import Rules
from safemargin.stream.kafka.connection import Connection

Cause = Literal["unreachable", "rate_limit", "denied", "status", "cut_short", "not_data", "file"]


class Fault(Exception):
    """A failure that may pass. What only the user can put right is a `SetupError`."""

    def __init__(self, cause: Cause, problem: str, wait_s: float = 0) -> None:
        super().__init__(problem)
        self.cause, self.wait_s = cause, wait_s


class Delivery(NamedTuple):
    """One CDM as the provider sent it, and what the provider knows beside it."""

    raw: bytes
    is_hypothetical: bool = False


@dataclass(frozen=True)
class Page:
    """The next page is asked for only once these CDMs, and then these marks, are stored."""

    cdms: Sequence[Delivery] = ()
    marks: Changes = field(default_factory=dict)
    faults: Sequence[Fault] = ()  # those that hold up no other CDM


Pages = AsyncGenerator[Page, None]
Permit = Callable[[], Awaitable[None]]  # returns once one more request is within the limits


class Provider(ABC):
    name: ClassVar[str]
    rules: ClassVar[Rules]
    account: str  # tells the cursors of one provider apart

    @abstractmethod
    def poll(self, cursor: Cursor, permit: Permit) -> Pages:
        """All that is new."""

    def between_polls(self, cursor: Cursor, permit: Permit, polled_at: float) -> Pages | None:
        """A smaller poll, if the provider allows one now."""
        return None

    async def listen(self, connection: Connection) -> None:
        """Follow whatever `between_polls` needs to know, until cancelled."""
        await asyncio.Event().wait()


def fingerprint(content: bytes) -> str:
    return hashlib.sha256(content.strip()).hexdigest()[:16]
