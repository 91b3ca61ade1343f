"""Works out when a provider may next be polled, and when the next request may be sent.

Nothing here does I/O. All times are Unix times, in seconds.
"""

from typing import NamedTuple, Self

from safemargin.feeds.cursors import CursorRecord

_FIRST_RETRY_S, _RETRY_GROWTH = 5, 4
MAX_EARLY_POLLS = 20  # More than this in one interval comes from a loop, not from a person.
# A strict provider's few daily queries allow one retry. After that the full interval is waited.
_MAX_FAILED_QUERIES = 2


class RateLimit(NamedTuple):
    """Allows this many requests in any period of this length."""

    requests: int
    seconds: float


class PollingRules(NamedTuple):
    """States how often a provider may be polled and retried."""

    interval_s: float  # the time from one poll to the next
    longest_retry_s: float
    limits: tuple[RateLimit, ...] = ()
    is_strict: bool = False  # whether polling sooner can cost the account


class PollSchedule(CursorRecord):
    """Records a feed's recent polls and requests.

    It is stored before each request, so that no restart resets it. The methods that name an event
    return the schedule after that event.
    """

    tried_at: float = 0
    succeeded_at: float = 0
    # This counts the polls in a row that failed without bringing a CDM. A poll counts from its
    # start, so that one which kills the process counts too.
    failures: int = 0
    held_until: float = 0  # The provider asked for no request before this time.
    failed_queries: int = 0  # those of the failed polls that cost a strict provider's query
    no_retry_until: float = 0  # Unlike `held_until`, this does not stop --once.
    requests_at: tuple[float, ...] = ()
    early_polls_at: tuple[float, ...] = ()

    def next_poll_at(self, rules: PollingRules) -> float:
        """Return when the next poll is due. Retries come sooner, with exponential backoff."""
        wait_s = rules.interval_s
        if self.failures:
            growth = _RETRY_GROWTH ** min(self.failures - 1, 20)
            wait_s = min(_FIRST_RETRY_S * growth, rules.longest_retry_s)
        return max(self.tried_at + wait_s, self.held_until, self.no_retry_until)

    def next_request_at(self, rules: PollingRules) -> float:
        """Return the earliest time at which one more request breaks no rate limit."""
        full = (limit for limit in rules.limits if len(self.requests_at) >= limit.requests)
        return max((self.requests_at[-limit.requests] + limit.seconds for limit in full), default=0)

    def early_polls(self, rules: PollingRules, now: float) -> tuple[float, ...]:
        """Return the times within the last interval at which --once polled before it was due."""
        return tuple(at for at in self.early_polls_at if at > now - rules.interval_s)

    def polling_early(self, rules: PollingRules, now: float) -> Self:
        return self._with(early_polls_at=(*self.early_polls(rules, now), now))

    def polling(self, now: float) -> Self:
        return self._with(tried_at=now, failures=self.failures + 1)

    def requesting(self, rules: PollingRules, now: float) -> Self:
        oldest = now - max((limit.seconds for limit in rules.limits), default=0)
        return self._with(requests_at=(*(at for at in self.requests_at if at > oldest), now))

    def progressed(self, now: float) -> Self:
        """Record that a poll has brought new CDMs, though it is not finished yet."""
        return self._with(
            tried_at=now, succeeded_at=now, failures=1, failed_queries=0, no_retry_until=0.0
        )

    def finished(self, now: float) -> Self:
        return self.progressed(now)._with(failures=0)

    def failed(self, now: float) -> Self:
        return self._with(tried_at=now)

    def query_failed(self, rules: PollingRules, now: float, is_retriable: bool) -> Self:
        """Record a poll that failed after it had sent a query, and so spent one."""
        if not rules.is_strict:
            return self.failed(now)
        count = self.failed_queries + 1
        may_retry = is_retriable and count < _MAX_FAILED_QUERIES
        until = 0.0 if may_retry else now + rules.interval_s
        return self._with(tried_at=now, failed_queries=count, no_retry_until=until)

    def held(self, until: float) -> Self:
        return self._with(held_until=max(until, self.held_until))

    def as_of(self, now: float) -> Self:
        """Pull back times that lie in the future, so that a clock once wrong silences no feed."""
        ahead_s = max(self.tried_at, *self.requests_at[-1:], now) - now
        if not ahead_s:
            return self
        return self._with(
            tried_at=min(self.tried_at, now),
            succeeded_at=min(self.succeeded_at, now),
            held_until=self.held_until - ahead_s,
            no_retry_until=self.no_retry_until - ahead_s,
            requests_at=tuple(min(at, now) for at in self.requests_at),
            early_polls_at=tuple(min(at, now) for at in self.early_polls_at),
        )

    def _with(self, **changes: object) -> Self:
        return self.model_copy(update=changes)
