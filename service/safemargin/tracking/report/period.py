"""Gathers what a report says about one period. The HTML page and the CSV are both made from it."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import Connection

from safemargin.tracking.conjunction import CaseFile
from safemargin.tracking.handling.actions import Action
from safemargin.tracking.state import queries, rows

MOST_DAYS = 36500


class RecordedBurn(NamedTuple):
    """An action that marked a burn as done, with the conjunction on which it was marked."""

    case: CaseFile
    action: Action
    is_in_force: bool  # This is False once the burn has been corrected or taken back.


@dataclass(frozen=True)
class Period:
    """The conjunctions that were a concern or were acted on between two times, in order of TCA."""

    start: datetime
    end: datetime
    cases: list[CaseFile]
    newest_assessment: datetime | None

    @property
    def urgent(self) -> list[CaseFile]:
        """The conjunctions whose priority was `act` at some time."""
        return [case for case in self.cases if case.peak_priority == "act"]

    @property
    def unattended(self) -> list[CaseFile]:
        """The urgent conjunctions on which no user has taken any action."""
        return [case for case in self.urgent if not any(action.by for action in case.actions)]

    @property
    def notable(self) -> list[CaseFile]:
        """The conjunctions that were urgent or have a log, which the page shows in full."""
        return [case for case in self.cases if _is_notable(case)]

    @property
    def routine(self) -> list[CaseFile]:
        """The other conjunctions, which get one line each."""
        return [case for case in self.cases if not _is_notable(case)]

    @property
    def burns(self) -> list[RecordedBurn]:
        """The burns that were marked as done in the period, in the order of their marking."""
        burns = [
            RecordedBurn(case, action, any(burn.id == action.id for burn in case.burns))
            for case in self.cases
            for action in case.actions
            if action.action == "burn_done" and action.at >= self.start
        ]
        return sorted(burns, key=lambda burn: burn.action.at)

    def file_name(self, extension: str) -> str:
        return f"safemargin-report-{self.start:%Y-%m-%d}-to-{self.end:%Y-%m-%d}.{extension}"


def _is_notable(case: CaseFile) -> bool:
    return case.peak_priority == "act" or bool(case.actions)


def read_period(connection: Connection, end: datetime, days: float) -> Period:
    """Read the period that lasts so many days, up to `end`."""
    start = end - timedelta(days=days)
    newest = rows.read_time(connection, "newest_assessed_s")
    return Period(start, end, queries.period(connection, start, end), newest)
