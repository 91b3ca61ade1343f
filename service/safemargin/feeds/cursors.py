"""Stores how far each feed has come, as small versioned records in a compacted topic."""

from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import Literal, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from safemargin.errors import SetupError
from safemargin.stream.feed_status import FeedStatus, status_key, update_statuses
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.publisher import Publisher
from safemargin.stream.kafka.records import Outgoing
from safemargin.stream.kafka.topic_reader import TopicReader


class CursorRecord(BaseModel):
    """The base of every record in a cursor. Its defaults describe a feed that has never run."""

    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1


class KeptCdm(CursorRecord):
    """The base of the records that hold a whole CDM, because it may have to be sent again."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    raw: bytes = b""
    tca: datetime = datetime.min.replace(tzinfo=UTC)


RecordT = TypeVar("RecordT", bound=CursorRecord)
CursorChanges = Mapping[str, CursorRecord | None]  # New records by name. None deletes one.


class Cursor:
    """Holds the records of one feed in memory, by name."""

    def __init__(self, feed: str) -> None:
        self.feed = feed
        self._stored: dict[str, bytes] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def get(self, name: str, kind: type[RecordT], **initial: object) -> RecordT:
        """Return the named record. If none is stored, return a new one with `initial` in it."""
        if name not in self._stored:
            return kind.model_validate(initial)
        try:
            return kind.model_validate_json(self._stored[name])
        except ValidationError:
            raise SetupError(
                f"the record {self.feed}/{name} in the cursors topic is damaged, or from a later "
                "release; upgrade safemargin, or delete that record to fetch its CDMs again"
            ) from None

    def under(self, prefix: str, kind: type[RecordT]) -> dict[str, RecordT]:
        """Return the records whose names start with `prefix`, by name."""
        return {name: self.get(name, kind) for name in self if name.startswith(prefix)}

    def differences(self, changes: CursorChanges) -> dict[str, bytes | None]:
        """Encode the changes, and return those that differ from what is stored."""
        values = {
            name: record.model_dump_json().encode() if record else None
            for name, record in changes.items()
        }
        return {name: value for name, value in values.items() if value != self._stored.get(name)}

    def apply(self, values: Mapping[str, bytes | None]) -> None:
        """Store encoded records in memory. A value of None deletes its record."""
        for name, value in values.items():
            if value is None:
                self._stored.pop(name, None)
            else:
                self._stored[name] = value


class StoredCursor(Cursor):
    """A cursor that is read from the cursors topic, and written back to it."""

    def __init__(self, feed: str, topic: str, reader: TopicReader, publisher: Publisher) -> None:
        super().__init__(feed)
        self._topic, self._prefix = topic, f"{feed}/".encode()
        self._reader, self.publisher = reader, publisher
        self.statuses: dict[str, FeedStatus] = {}  # Every feed's status is in the same topic.

    async def refresh(self) -> None:
        """Read the topic to its end, since another run of this feed may have moved the cursor."""
        async for records in self._reader.to_end():
            update_statuses(self.statuses, records)
            self.apply(
                {
                    key.removeprefix(self._prefix).decode(errors="replace"): record.value
                    for record in records
                    if (key := record.key or b"").startswith(self._prefix)
                }
            )

    async def save(self, changes: CursorChanges) -> None:
        """Write the changes to the topic, and apply them once Kafka has acknowledged them."""
        changed = self.differences(changes)
        await self.publisher.send(
            Outgoing(self._topic, self._prefix + name.encode(), value)
            for name, value in changed.items()
        )
        self.apply(changed)

    async def save_status(self, status: FeedStatus | None) -> None:
        """Write the feed's status. None deletes it."""
        value = status.model_dump_json().encode() if status else None
        await self.publisher.send([Outgoing(self._topic, status_key(self.feed), value)])


@asynccontextmanager
async def open_cursor(connection: Connection, feed: str) -> AsyncIterator[StoredCursor]:
    """Open the named feed's cursor, as the cursors topic holds it now."""
    await topics.ensure(connection, topics.CURSORS)
    async with (
        connection.publisher() as publisher,
        connection.topic_reader(topics.CURSORS) as reader,
    ):
        cursor = StoredCursor(feed, connection.settings.name(topics.CURSORS), reader, publisher)
        await cursor.refresh()
        yield cursor
