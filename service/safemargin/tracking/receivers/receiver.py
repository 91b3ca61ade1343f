"""Defines a post, and the base class of everything that posts are sent to."""

import logging
import time
from abc import ABC, abstractmethod
from collections import Counter
from typing import Literal, NamedTuple

import aiohttp

from safemargin.tracking.conjunction import Change
from safemargin.tracking.paging.notification import Notification
from safemargin.tracking.priority import Priority
from safemargin.tracking.receivers.http import DeliveryFailure

log = logging.getLogger(__name__)

Severity = Literal["critical", "warning", "info"]
SEVERITY_OF: dict[Priority, Severity] = {"act": "critical", "prepare": "warning", "monitor": "info"}
FIRST_RETRY_S, LONGEST_RETRY_S = 0.5, 60.0
_SAME_OUTAGE_S = 200  # Failures that are further apart than this are not one outage.


class Post(NamedTuple):
    """A notification, with what a service that keeps incidents needs to know about it."""

    body: Notification
    title: str
    severity: Severity
    opens: str | None = None  # This is the key of the incident that the post starts or renews.
    resolves: str | None = None


class FailureStreak(NamedTuple):
    """The failures of a receiver since it last took a post. Times are on the monotonic clock."""

    why: str
    began_s: float
    known_until_s: float  # This is the last failure, or the end of the pause that it asked for.


class Receiver(ABC):
    """Somewhere that posts are sent to. It remembers how its recent posts have fared."""

    # A pager has an incident open for each conjunction from this priority up; see `incidents.py`.
    least_priority: Priority | None = None

    def __init__(self, name: str, interval_s: float) -> None:
        self.name = name  # It keys the queue and appears in logs, so it holds no secret.
        self.interval_s = interval_s  # This is the least time between two posts.
        self.attempts: Counter[str] = Counter(delivered=0, failed=0)
        self.streak: FailureStreak | None = None

    def wants(self, change: Change) -> bool:
        """Return True if a change of a conjunction should join this receiver's queue."""
        return True

    async def deliver(self, http: aiohttp.ClientSession, post: Post) -> DeliveryFailure | None:
        """Try once to deliver a post, in a bounded time. Return None if it was taken."""
        return self._note(await self._send(http, post), f"post {post.body.id}")

    @abstractmethod
    async def _send(self, http: aiohttp.ClientSession, post: Post) -> DeliveryFailure | None: ...

    def _note(self, failure: DeliveryFailure | None, what: str) -> DeliveryFailure | None:
        """Count and log the outcome of an attempt, and return it."""
        self.attempts["failed" if failure else "delivered"] += 1
        earlier, self.streak, now_s = self.streak, None, time.monotonic()
        if failure:
            asked_s = failure.retry_after_s
            goes_on = earlier and now_s - earlier.known_until_s < _SAME_OUTAGE_S
            began_s = earlier.began_s if earlier and goes_on else now_s
            self.streak = FailureStreak(failure.why, began_s, now_s + asked_s)
            why = failure.why + (f"; it asks for a pause of {asked_s:.0f} s" if asked_s else "")
            log.warning("The receiver %s did not take %s (%s).", self.name, what, why)
        return failure


def longer_retry_s(last_s: float) -> float:
    """Return the pause after a failure, given the pause before it, or 0 if there was none."""
    return min(max(2 * last_s, FIRST_RETRY_S), LONGEST_RETRY_S)


class Backoff:
    """Spaces out a series of attempts while they fail."""

    def __init__(self) -> None:
        self._retry_s = 0.0

    def pause_s(self, failure: DeliveryFailure | None) -> float:
        """Return the pause after an attempt: 0 for a success, and at least what was asked for."""
        self._retry_s = longer_retry_s(self._retry_s) if failure else 0.0
        return max(self._retry_s, failure.retry_after_s) if failure else 0.0
