"""Chooses, from the service's alerts, the conjunctions that deserve a poll of their own."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from safemargin.assessment.model import SAME_CONJUNCTION, Assessment

HORIZON = timedelta(hours=72)  # A conjunction is polled only this close to its TCA.
# One newer `clear` may be a what-if, or from another source. So the polls end only after a
# day of them.
_QUIET_PERIOD = timedelta(hours=24)


@dataclass
class AtRiskConjunction:
    """A conjunction that has been a concern or unknown at least once."""

    designators: tuple[str, str]
    tca: datetime
    last_alarm: datetime  # the creation time of the newest concern or unknown
    last_cdm: datetime  # the creation time of the newest CDM of any level
    was_concern: bool = False

    @property
    def name(self) -> str:
        return f"{':'.join(self.designators)}@{self.tca:%Y-%m-%dT%H:%M}"

    def is_at_risk(self, now: datetime) -> bool:
        return now < self.tca <= now + HORIZON and self.last_cdm - self.last_alarm < _QUIET_PERIOD


class AtRiskConjunctions:
    """Collects the conjunctions that are at risk, and ranks them for polling."""

    def __init__(self) -> None:
        self._by_pair: dict[str, list[AtRiskConjunction]] = {}

    def note(self, alert: Assessment, now: datetime) -> None:
        """Update the conjunction that an alert is about, or add it if the alert is alarming."""
        first, second = sorted(body.designator for body in alert.objects)
        if alert.tca <= now or not (first + second).isalnum():  # The names go into a query.
            return
        created = min(alert.created or now, now)
        known = self._by_pair.get(alert.pair, [])
        event = next((e for e in known if abs(e.tca - alert.tca) <= SAME_CONJUNCTION), None)
        if alert.level in ("concern", "unknown"):
            if event is None:
                event = AtRiskConjunction((first, second), alert.tca, created, created)
                self._by_pair[alert.pair] = [*known, event]
            event.last_alarm = max(event.last_alarm, created)
            event.was_concern |= alert.level == "concern"
        if event:
            event.last_cdm = max(event.last_cdm, created)

    def by_priority(self, polled_at: Mapping[str, float], now: datetime) -> list[AtRiskConjunction]:
        """Return the conjunctions at risk now, and forget those that have passed.

        Concerns come first. Ties go to the one longest without a poll, and then to the earliest
        TCA.
        """
        self._by_pair = {
            pair: ahead
            for pair, events in self._by_pair.items()
            if (ahead := [event for event in events if event.tca > now])
        }
        at_risk = (e for events in self._by_pair.values() for e in events if e.is_at_risk(now))
        return sorted(at_risk, key=lambda e: (not e.was_concern, polled_at.get(e.name, 0), e.tca))
