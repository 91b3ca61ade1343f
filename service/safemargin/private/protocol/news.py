"""What an agent tells the service unasked: which of its objects have other ephemerides now."""

import secrets
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from safemargin.private.keys import SERVICE, Identity
from safemargin.private.protocol.envelope import Dropped, Header, seal, unseal
from safemargin.private.protocol.messages import Payload, parsed

_SESSION = "news"  # no session has this id


class Edition(NamedTuple):
    """One object's set of ephemeris files."""

    digest: Annotated[str, Field(max_length=64)]  # of their names, sizes and dates; empty if none
    since_unix_s: float  # requests that were queued after this have seen these files


class News(Payload):
    """Times are by the agent's clock."""

    version: Literal[1]
    sent_unix_s: float
    editions: dict[Annotated[str, Field(max_length=64)], Edition] = Field(
        description="By catalogue number or international designator."
    )
    others_gone_unix_s: float | None = Field(
        None, description="If given, every other object has had no ephemeris since then."
    )


def seal_news(identity: Identity, news: News) -> bytes:
    header = Header(
        version=1,
        sender=identity.name,
        recipient=SERVICE,
        session=_SESSION,
        run=secrets.token_hex(8),
        sequence=0,
        kind="news",
    )
    return seal(identity, header, news.to_bytes())


def unseal_news(identity: Identity, record: bytes | None) -> tuple[str, News]:
    """The operator who sent it, and the news. Raises Dropped."""
    message = unseal(identity, record)
    if message is None or (message.header.kind, message.header.session) != ("news", _SESSION):
        raise Dropped("malformed")
    return message.header.sender, parsed(News, message.payload)
