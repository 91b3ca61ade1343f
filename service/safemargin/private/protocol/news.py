"""Defines the message in which an agent tells the service whose ephemerides have changed."""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from safemargin.private.keys import SERVICE, Identity
from safemargin.private.protocol.envelope import Channel, Dropped, unseal
from safemargin.private.protocol.messages import Payload, parsed

_SESSION = "news"  # No real session has this id.


class Edition(NamedTuple):
    """Identifies one version of an object's set of ephemeris files."""

    digest: Annotated[str, Field(max_length=64)]  # of their names, sizes and dates; empty if none
    since_unix_s: float  # Requests that were queued after this time have seen these files.


class News(Payload):
    """The editions that have changed. Its times are by the agent's clock."""

    version: Literal[1]
    sent_unix_s: float
    editions: dict[Annotated[str, Field(max_length=64)], Edition] = Field(
        description="By catalogue number or international designator."
    )
    others_gone_unix_s: float | None = Field(
        None, description="If given, every other object has had no ephemeris since then."
    )


def seal_news(identity: Identity, news: News) -> bytes:
    """Encrypt the news for the service, and return the record."""
    return Channel(identity, _SESSION, (SERVICE,)).seal(SERVICE, "news", news.to_bytes())


def unseal_news(identity: Identity, record: bytes | None) -> tuple[str, News]:
    """Return the operator who sent a record and its news, or raise Dropped."""
    message = unseal(identity, record)
    if message is None or (message.header.kind, message.header.session) != ("news", _SESSION):
        raise Dropped("malformed")
    return message.header.sender, parsed(News, message.payload)
