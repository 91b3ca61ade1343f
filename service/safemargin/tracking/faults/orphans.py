"""Notices rejected CDMs that name no conjunction, and that the board would therefore never show."""

from collections.abc import Iterable
from typing import Literal

from pydantic import BaseModel
from sqlalchemy import Connection

from safemargin.stream.kafka.records import Record
from safemargin.text import printable
from safemargin.tracking.arrivals import names_its_pass, rejection_in
from safemargin.tracking.faults.ledger import Symptom
from safemargin.tracking.faults.records import clear_record, read_record, write_record

_RECORD = "orphans"
_QUIET_FACTOR = 5  # The fault stays open for so many times FAULT_AFTER_S, for someone to wake up.
_LEAST_OPEN_S, _LONGEST_WAIT_S = 5, 3600


class Orphans(BaseModel):
    """The latest spell of such rejections. Times are the Unix times at which they were read."""

    version: Literal[1] = 1
    first_s: float
    last_s: float
    count: int
    example: str

    def is_over(self, opened_s: float, now_s: float, assessed_s: float, after_s: float) -> bool:
        """Return True once none has come for a while, and a later CDM has been assessed.

        CDMs can be hours apart, so the wait for a later one is limited.
        """
        quiet_s = now_s - max(self.last_s, opened_s) - max(_QUIET_FACTOR * after_s, _LEAST_OPEN_S)
        return quiet_s > 0 and (assessed_s >= self.last_s or quiet_s > _LONGEST_WAIT_S)

    def symptom(self, now_s: float, after_s: float) -> Symptom:
        many = "A rejected CDM belongs" if self.count == 1 else f"{self.count} rejected CDMs belong"
        return Symptom(
            "rejected",
            "",
            now_s - self.first_s >= after_s,
            f"{many} to no conjunction, so a pass may be missing from the board. The last is "
            f"{self.example}. The rejected topic and the log of serve say what is wrong.",
            "No more CDMs have been rejected unseen. Those that were are still not assessed.",
        )


def read_orphans(connection: Connection) -> Orphans | None:
    body = read_record(connection, _RECORD)
    return Orphans.model_validate_json(body) if body else None


def note_orphans(connection: Connection, records: Iterable[Record], now_s: float) -> None:
    """Add the orphans among these records to the spell, before their offsets are committed."""
    rejections = filter(None, map(rejection_in, records))
    found = [each for each in rejections if not names_its_pass(each)]
    if not found:
        return
    spell, last = read_orphans(connection), found[-1]
    # The error is left out, since it may quote a line of the CDM, such as a contact.
    example = ", ".join(filter(None, (last.message_id, f"from {last.source} ({last.cause})")))
    noted = Orphans(
        first_s=spell.first_s if spell else now_s,
        last_s=now_s,
        count=len(found) + (spell.count if spell else 0),
        example=printable(example)[-200:],
    )
    write_record(connection, _RECORD, noted.model_dump_json())


def forget_orphans(connection: Connection, spell: Orphans) -> None:
    """End a spell, unless it has grown in the meantime."""
    clear_record(connection, _RECORD, spell.model_dump_json())
