"""Knows whether assessments still arrive, and what else may make the board out of date."""

from collections.abc import Callable, Mapping
from datetime import datetime, timedelta

_LOSS_SHOWN_S = 24 * 3600  # Within a day, providers have sent each conjunction again.


class Freshness:
    """What one tracker knows about how current its board is."""

    def __init__(self, silent_after: timedelta, started: datetime) -> None:
        self._silent_after, self.started = silent_after, started
        self.newest: datetime | None = None  # The last public assessment, as the database has it.
        self.is_caught_up = False  # It has read the alerts that were waiting when it started.
        self.rejections_problem: str | None = None
        # It is True if the feeds and `serve` are watched, so that a silence needs no warning of its
        # own, and None while that is being found out.
        self.is_silence_explained: bool | None = False
        self.fault_warnings: Callable[[], list[str]] = list

    def age_s(self, now: datetime) -> float | None:
        return max((now - self.newest).total_seconds(), 0) if self.newest else None

    def is_silent(self, now: datetime) -> bool:
        """Return True if no CDM has come for too long, and no feed vouches that there is none."""
        is_long = now - (self.newest or self.started) > self._silent_after
        return is_long and self.is_silence_explained is False

    def describe_silence(self, now: datetime) -> str:
        span = _in_words(now - (self.newest or self.started))
        return f"No CDM has been assessed for {span}. Check the feed and the service."

    def warnings(self, now: datetime, lost_unix_s: Mapping[str, float]) -> list[str]:
        """Return the board's warnings. `lost_unix_s` says when each topic last lost records."""
        found = self.fault_warnings() + [
            f"Records of the topic {topic} were lost, so conjunctions may be missing here. "
            "Assess the stored CDMs again."
            for topic, unix_s in lost_unix_s.items()
            if now.timestamp() - unix_s < _LOSS_SHOWN_S
        ]
        if not self.is_caught_up:
            found.append("The tracker is still reading earlier alerts.")
        if self.is_silent(now):
            found.append(self.describe_silence(now))
        if self.rejections_problem:
            found.append(
                "The tracker cannot see rejected CDMs, so a level here may have missed an update "
                f"({self.rejections_problem})."
            )
        return found


def _in_words(duration: timedelta) -> str:
    seconds = int(duration.total_seconds())
    if seconds < 120:
        return f"{seconds} s"
    return f"{seconds // 60} min" if seconds < 7200 else f"{seconds // 3600} h"
