"""The types of Kafka records, partitions and offsets that the rest of safemargin uses."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol


class Record(Protocol):
    """A record that was read. aiokafka's own records fit this protocol, so none is copied."""

    @property
    def topic(self) -> str: ...

    @property
    def partition(self) -> int: ...

    @property
    def offset(self) -> int: ...

    @property
    def timestamp(self) -> int:
        """The record's time, in milliseconds since 1970."""

    @property
    def key(self) -> bytes | None: ...

    @property
    def value(self) -> bytes | None: ...

    @property
    def headers(self) -> Sequence[tuple[str, bytes | None]]: ...


class Outgoing(NamedTuple):
    """A record to be written."""

    topic: str
    key: bytes  # An empty key goes to the first partition, however many there are.
    value: bytes | None
    headers: Sequence[tuple[str, bytes]] = ()


class Partition(NamedTuple):
    topic: str  # This name includes the prefix.
    partition: int


Offsets = dict[Partition, int]  # Each offset is that of the next record to read.
Fetched = dict[Partition, list[Record]]


def records_in(fetched: Fetched) -> Iterator[Record]:
    for records in fetched.values():
        yield from records


def header_of(record: Record, name: str) -> bytes | None:
    """Return the value of a record's first header of this name, or None if it has none."""
    return next((value for key, value in record.headers or () if key == name), None)
