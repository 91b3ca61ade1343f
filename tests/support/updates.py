"""Updates of one conjunction, at a chosen level and time, and a tracker without Kafka."""

import hashlib
import json
import shutil
import tempfile
import weakref
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import select

import safemargin
from benchmarks.rig.cdms import assessed, crossing, kvn
from safemargin.stream import events
from safemargin.tracking.arrivals import arrival_in
from safemargin.tracking.database.database import Database
from safemargin.tracking.database.tables import conjunctions
from safemargin.tracking.handling.actions import ActionRequest
from safemargin.tracking.paging.policy import PagingPolicy
from safemargin.tracking.settings import TrackSettings
from safemargin.tracking.state import queries, timers
from safemargin.tracking.state.acting import take_action
from safemargin.tracking.state.batch import add_arrivals

START = datetime(2031, 3, 1, tzinfo=UTC)  # hour 0; the TCA is at hour 60.5
IN_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None  # No test waits for a disk there.
GEOMETRY = {
    "concern": {"height_m": 50},
    "watch": {"height_m": 104},
    "clear": {"height_m": 400},
    "unknown": {
        "sigmas1": None,
        "height_m": 700,
    },  # With the same states it would yield to `clear`.
}


def at(hour):
    return START + timedelta(hours=hour)


def cdm(level, hour, **changes):
    """Return the flat keys of a CDM at this level. Without an hour, the CDM has no date."""
    created = None if hour is None else f"{at(hour):%Y-%m-%dT%H:%M:%S}"
    return crossing(
        **{"MESSAGE_ID": f"{level}@{hour}", "CREATION_DATE": created} | GEOMETRY[level] | changes
    )


@cache
def update(level, hour, **changes):
    return assessed(cdm(level, hour, **changes))


def with_pc(hour, pc, level="concern", **changes):
    """Return an update whose only Pc is this one. A concern is then one by its margins alone."""
    made = update(level, 0, **changes)
    numbers = {"pc": pc, "pc_max": None, "curved": None}
    reasons = [reason for reason in made.reasons if level != "concern" or reason != "pc"]
    label = {"created": at(hour), "message_id": f"{level}@{hour}"}
    return made.model_copy(update=numbers | label | {"reasons": reasons})


class Sent(NamedTuple):
    """An event's body, and what its headers say."""

    body: safemargin.Assessment | safemargin.Rejection
    origin: events.Origin = events.Origin()


def digest_of(public):
    return hashlib.sha256(public.model_dump_json().encode()).hexdigest()


def sent(public, **origin):
    return Sent(public, events.Origin(**{"cdm_digest": digest_of(public)} | origin))


def owed(public):
    return sent(public, is_private_owed=True)


def private(level, public, *flags, hour=None, reasons=None):
    """Return the private result for a public one, from a session at this hour."""
    numbers = update(level, 0)
    body = public.model_copy(
        update={
            **dict.fromkeys(("encounter_plane", "pc", "critical_sigma", "curved", "pc_max")),
            "mode": "private",
            "level": level,
            "margins": (update("unknown", 0) if "sealed" in flags else numbers).margins,
            "reasons": reasons or (["agent_timeout"] if level == "unknown" else numbers.reasons),
            "flags": list(flags),
        }
    )
    return Sent(body, events.Origin(digest_of(public), time=at(hour or 0)))


def of_first_release(item):
    """Return an event as release 0.1 sent it, without any header of ours."""
    return Sent(item.body if isinstance(item, Sent) else item)


def rejected(hour, **changes):
    (rejection,) = safemargin.assess(kvn(cdm("clear", hour, SAT2_X="far", **changes)))
    return Sent(rejection)


class Record(NamedTuple):
    value: bytes
    headers: list
    timestamp: int
    offset: int
    partition: int = 0
    topic: str = "alerts"


@cache
def empty_database():
    """Return the bytes of a new SQLite database. A copy is much quicker than a migration."""
    with tempfile.TemporaryDirectory() as folder:
        database = Database(f"sqlite:///{folder}/empty")
        database.open("offline", "test")
        database.close()
        return Path(folder, "empty").read_bytes()


class Offline:
    """The tracker's database and policy, on a clock that the test moves."""

    def __init__(self, hour=30, database=None, **settings):
        self.settings = TrackSettings.exactly(**{"webhook": "http://127.0.0.1/hook"} | settings)
        self.policy, self.now, self.log = PagingPolicy(self.settings), at(hour), []
        self.url = database
        if database is None:
            folder = tempfile.mkdtemp(prefix="safemargin-offline-", dir=IN_MEMORY)
            Path(folder, "tracker.sqlite").write_bytes(empty_database())
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            self.url = f"sqlite:///{folder}/tracker.sqlite"
        self.database = Database(self.url)
        self.database.open("offline", "test")
        weakref.finalize(self, self.database.close)

    def record_of(self, item, published=None):
        body, origin = item if isinstance(item, Sent) else sent(item)
        kind = events.REJECTION if isinstance(body, safemargin.Rejection) else events.MARGIN
        stamp_ms = int(1000 * (published or self.now).timestamp())
        headers = [("ce_type", kind), *origin.headers()]
        self.log.append(Record(body.model_dump_json().encode(), headers, stamp_ms, len(self.log)))
        return self.log[-1]

    def send(self, *items, published=None):
        for item in items:
            self.now += timedelta(milliseconds=10)
            self.read(self.record_of(item, published))
        return self

    def read(self, *records):
        arrivals = filter(None, (arrival_in(r, self.settings, self.now) for r in records))
        self.write(add_arrivals, self.policy, list(arrivals), self.now)

    def wait(self, **span):
        self.now += timedelta(**span)
        self.write(timers.review_due, self.policy, self.now)
        return self

    def act(self, action, on=None, user="duty", **fields):
        """Take an action on the conjunction with the id `on`, or else on the only one."""
        self.now += timedelta(milliseconds=10)
        request = ActionRequest.parse(json.dumps({"action": action, **fields}, default=str))
        self.write(take_action, self.policy, on or self.only.id, user, request, self.now)
        return self

    def write(self, change, *arguments):
        with self.database.writing() as connection:
            return change(connection, *arguments)

    def ask(self, query, *arguments, **options):
        with self.database.reading() as connection:
            return query(connection, *arguments, **options)

    @property
    def only(self):
        (only_id,) = self.ask(
            lambda connection: connection.scalars(select(conjunctions.c.id)).all()
        )
        return self.ask(queries.get, only_id)

    @property
    def posts(self):
        """Return each queued post's kind, or its level if it is a change of level."""
        return [c.status.level if c.kind == "level" else c.kind for c in self.only.unsent]

    def listed(self, *filters, **more):
        return list(map(json.loads, self.ask(queries.listing, self.now, *filters, **more)[0]))


def tracked(*items):
    return Offline().send(*items).only
