"""Notices when CDMs still arrive but all are rejected, as after a provider changes its format.

Their passes show as `unknown`, which wakes nobody, and their feed still polls well. So nothing
else would page. Rejections that name no pass are left to `orphans`.
"""

from collections.abc import Iterable
from typing import Literal

from pydantic import BaseModel
from sqlalchemy import Connection

from safemargin.stream.kafka.records import Record
from safemargin.tracking.arrivals import names_its_pass, rejection_in
from safemargin.tracking.faults.ledger import Symptom
from safemargin.tracking.faults.records import read_record, write_record
from safemargin.tracking.state import rows

_RECORD = "rejection_streak"
_LEAST_COUNT = 3  # One or two faulty CDMs in a row happen on a sound feed.
_SAME_BATCH_S = 1  # Within one batch of `serve`, the events' times do not show the CDMs' order.


class RejectionStreak(BaseModel):
    """The CDMs that have been rejected since the last one that was assessed."""

    version: Literal[1] = 1
    first_s: float  # This is the Unix time of the first rejection's record.
    count: int

    def symptoms(self, now_s: float, after_s: float) -> list[Symptom]:
        """Return the streak's symptom, or nothing while the streak is still short."""
        text = (
            f"The last {self.count} CDMs were all rejected, so their passes are unknown. "
            "The rejected topic and the log of serve say what is wrong."
        )
        recovery = "CDMs are assessed again. Those that were rejected are still not assessed."
        symptom = Symptom("rejected", "all", now_s - self.first_s >= after_s, text, recovery)
        return [symptom] if self.count >= _LEAST_COUNT else []


def read_streak(connection: Connection) -> RejectionStreak | None:
    """Return the stored streak, or None if there is none or a CDM has been assessed since."""
    body = read_record(connection, _RECORD)
    streak = RejectionStreak.model_validate_json(body) if body else None
    return streak if streak and streak.first_s > _assessed_until_s(connection) else None


def note_streak(connection: Connection, records: Iterable[Record]) -> None:
    """Add the rejections among these records to the streak, or begin a new one with them."""
    times_s = [
        record.timestamp / 1000
        for record in records
        if (rejection := rejection_in(record)) and names_its_pass(rejection)
    ]
    if not times_s:
        return
    assessed_s = _assessed_until_s(connection)
    if later_s := [time_s for time_s in times_s if time_s > assessed_s]:
        streak = read_streak(connection) or RejectionStreak(first_s=min(later_s), count=0)
        streak.count += len(later_s)
        write_record(connection, _RECORD, streak.model_dump_json())


def _assessed_until_s(connection: Connection) -> float:
    """Return the Unix time until which a rejection may have come before the last assessment."""
    newest = rows.read_time(connection, "newest_assessed_s")
    return newest.timestamp() + _SAME_BATCH_S if newest else 0
