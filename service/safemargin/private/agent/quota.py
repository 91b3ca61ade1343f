"""Caps an agent's sealed answers per day, since each tells a little to whoever chose the CDM."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Literal

import prometheus_client
from pydantic import BaseModel, NonNegativeInt, ValidationError

from safemargin.errors import SetupError
from safemargin.folders import replace_file

log = logging.getLogger(__name__)

ANSWERS_PER_DAY = 1000
_ADVICE = "set SAFEMARGIN_SEALED_LEDGER to a file that the agent may write"


class Ledger(BaseModel):
    """The sealed answers given on one UTC day, by the designator of the operator's own object."""

    version: Literal[1]
    day: date
    answers: dict[str, NonNegativeInt]


class AnswerQuota:
    """Counts the sealed answers for each object, and refuses those beyond the daily cap.

    With a `path`, each answer is counted on disk before it is given, so a restart forgets none.
    """

    def __init__(
        self,
        per_day: int = ANSWERS_PER_DAY,
        path: Path | None = None,
        metrics: prometheus_client.CollectorRegistry | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._per_day, self._clock = per_day, clock
        answers = prometheus_client.Counter(
            "safemargin_agent_sealed_answers",
            "Conjunctions of sealed sessions that were answered, or withheld at the daily cap.",
            ["outcome"],
            registry=metrics,
        )
        self._given, self._withheld = answers.labels("given"), answers.labels("withheld")
        self._lock = threading.Lock()  # Sessions run side by side.
        self._ledger = Ledger(version=1, day=self._today(), answers={})
        self.path: Path | None = None
        if path:
            self.keep_in(path)

    def keep_in(self, path: Path) -> None:
        """Count in this file from now on, adding what was counted in memory to what it holds.

        If that raises a SetupError because the file cannot be written, answers are withheld.
        """
        with self._lock:
            stored = _read(path) or self._ledger.model_copy(update={"answers": {}})
            ledgers = [self._ledger, stored] if self._ledger.answers else [stored]
            day = max(one.day for one in ledgers)
            answers = sum((Counter(one.answers) for one in ledgers if one.day == day), Counter())
            self.path, self._ledger = path, Ledger(version=1, day=day, answers=answers)
            try:
                self._store(self._ledger)
            except OSError as error:
                raise SetupError(f"cannot write {path}: {error.strerror}; {_ADVICE}") from None

    def spend(self, questions: Sequence[Collection[str]]) -> list[bool]:
        """Count the questions that may be answered, and return True for each of those.

        A question is given as the operator's own objects that it is about.
        """
        with self._lock:
            allowed = self._spend(questions)
        self._given.inc(allowed.count(True))
        self._withheld.inc(allowed.count(False))
        return allowed

    def _spend(self, questions: Sequence[Collection[str]]) -> list[bool]:
        # A clock that is set back does not start a new day.
        day = max(self._today(), self._ledger.day)
        spent = Counter(self._ledger.answers if day == self._ledger.day else {})
        allowed, capped = [], set[str]()
        for objects in questions:
            at_cap = {item for item in objects if spent[item] >= self._per_day}
            allowed.append(not at_cap)
            capped |= at_cap
            spent.update(() if at_cap else objects)
        if capped:
            names = ", ".join(map(repr, sorted(capped)[:10]))
            log.warning(
                "The %d sealed answers of %s are used up for %s.", self._per_day, day, names
            )
        try:
            if any(allowed):
                self._store(Ledger(version=1, day=day, answers=spent))
        except OSError as error:
            log.error("Cannot write %s (%s), so nothing is answered.", self.path, error.strerror)
            return [False] * len(allowed)
        return allowed

    def _today(self) -> date:
        return datetime.fromtimestamp(self._clock(), UTC).date()

    def _store(self, ledger: Ledger) -> None:
        """Replace the ledger, on disk first and atomically."""
        if self.path:
            replace_file(self.path, ledger.model_dump_json().encode())
        self._ledger = ledger


def _read(path: Path) -> Ledger | None:
    """Read a ledger, or return None if there is no such file yet."""
    try:
        return Ledger.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        return None
    except OSError as error:
        raise SetupError(f"cannot read {path}: {error.strerror}; {_ADVICE}") from None
    except ValidationError:
        raise SetupError(
            f"{path} is not a ledger of sealed answers, version 1; remove it to count from 0"
        ) from None
