"""The rules for an operator whose renewals go out at fixed times, with `renew_every_s`.

Its renewal is still solved at once, since only the result tells whether a level rises. A result
that raises no level is dropped, and the renewal is made again at the next fixed time. So no result
ever waits in memory, where a crash could lose it.
"""

from safemargin.assessment.model import LEVELS, Level
from safemargin.private.protocol.messages import Request

_MOST_LEVELS = 200_000


def next_time_unix_s(now_unix_s: float, every_s: float) -> float:
    """Return the next multiple of the interval since 1970, which no change of plans can shift."""
    return (now_unix_s // every_s + 1) * every_s


class PublishedLevels:
    """Remembers the last private level of each CDM on each topic, to tell which results raise it.

    A level that is not remembered counts as `clear`. So forgetting can only publish a result early.
    """

    def __init__(self) -> None:
        self._last: dict[tuple[object, ...], tuple[Level, str | None]] = {}

    def must_publish(self, topic: str, request: Request, level: Level) -> bool:
        """Return True if this result raises the level, or its renewal has shown itself already.

        The second case covers the result after a withdrawal, and the retry of a failed write.
        """
        last, arrival = self._last.get(_key(topic, request), ("clear", None))
        return LEVELS.index(level) < LEVELS.index(last) or arrival == request.arrival

    def note(self, topic: str, request: Request, level: Level) -> None:
        """Remember a result that is being published."""
        if len(self._last) >= _MOST_LEVELS:
            self._last.clear()
        # After a failure a tracker may show any level, so the lowest is assumed.
        shown: Level = "clear" if level == "unknown" else level
        self._last[_key(topic, request)] = shown, request.arrival


def _key(topic: str, request: Request) -> tuple[object, ...]:
    return topic, request.digest, request.source_tag, request.is_hypothetical
