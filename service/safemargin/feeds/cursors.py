"""How far a feed has come. It lives in a compacted topic, as small records with a version."""

from collections.abc import Iterator, Mapping
from typing import Literal, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from safemargin.errors import SetupError
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.publisher import Publisher
from safemargin.stream.kafka.records import Outgoing
from safemargin.stream.kafka.topic_reader import TopicReader


class Mark(BaseModel):
    """One record of a cursor. Its defaults are those of a feed that has never run."""

    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1


Kind = TypeVar("Kind", bound=Mark)
Changes = Mapping[str, Mark | None]  # by name; None forgets one


class Cursor:
    """A feed's marks, by name."""

    def __init__(self, feed: str) -> None:
        self.feed = feed
        self._stored: dict[str, bytes] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def get(self, name: str, kind: type[Kind]) -> Kind:
        try:
            return kind.model_validate_json(self._stored.get(name, b"{}"))
        except ValidationError:
            raise SetupError(
                f"the record {self.feed}/{name} in the cursors topic is damaged, or from a later "
                "release; upgrade safemargin, or delete that record to fetch its CDMs again"
            ) from None

    def news_in(self, changes: Changes) -> dict[str, bytes | None]:
        values = {
            name: mark.model_dump_json().encode() if mark else None
            for name, mark in changes.items()
        }
        return {name: value for name, value in values.items() if value != self._stored.get(name)}

    def take(self, values: Mapping[str, bytes | None]) -> None:
        for name, value in values.items():
            if value is None:
                self._stored.pop(name, None)
            else:
                self._stored[name] = value


class StoredCursor(Cursor):
    def __init__(
        self, feed: str, connection: Connection, topic_reader: TopicReader, publisher: Publisher
    ) -> None:
        super().__init__(feed)
        self._topic, self._prefix = connection.settings.name(topics.CURSORS), f"{feed}/".encode()
        self._follower, self._publisher = topic_reader, publisher

    async def refresh(self) -> None:
        """Take in what is stored, which another run of this feed may have moved."""
        async for records in self._follower.to_end():
            self.take(
                {
                    key.removeprefix(self._prefix).decode(errors="replace"): record.value
                    for record in records
                    if (key := record.key or b"").startswith(self._prefix)
                }
            )

    async def save(self, changes: Changes) -> None:
        news = self.news_in(changes)
        await self._publisher.send(
            Outgoing(self._topic, self._prefix + name.encode(), value)
            for name, value in news.items()
        )
        self.take(news)
