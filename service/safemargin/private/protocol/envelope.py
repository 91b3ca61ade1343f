"""Encrypts a record for one party, and binds it to its session, sender and place in line.

A record is a line of JSON that routes it, then a NaCl box. The box holds a line of JSON with the
full header, then the payload. Only what is inside the box is trusted.
"""

import secrets
from typing import Literal, NamedTuple

from nacl.exceptions import CryptoError
from pydantic import BaseModel, ValidationError

from safemargin.private.keys import Identity

DropCause = Literal["malformed", "forged", "replayed", "repeated"]
Kind = Literal[
    "invite", "close", "news", "alive", "decline", "result",
    "brief", "hello", "round", "progress",
    "sealed_brief", "seed", "masked", "tags",
]  # fmt: skip


class Dropped(Exception):
    def __init__(self, cause: DropCause) -> None:
        super().__init__(cause)
        self.cause = cause


class Restarted(Dropped):
    """The sender has joined this session a second time, so it has lost its state."""


class Route(BaseModel):
    version: Literal[1]
    sender: str
    recipient: str


class Header(Route):
    session: str
    run: str  # random, for each time that a party joins a session
    sequence: int  # counts from 0 for each sender and recipient
    kind: Kind


class IncomingMessage(NamedTuple):
    header: Header
    payload: bytes


class OutgoingMessage(NamedTuple):
    """What a party wants to send."""

    recipient: str
    kind: Kind
    payload: bytes = b""


def seal(identity: Identity, header: Header, payload: bytes) -> bytes:
    route = header.model_dump_json(include=set(Route.model_fields)).encode()
    inside = header.model_dump_json().encode() + b"\n" + payload
    return route + b"\n" + identity.boxes[header.recipient].encrypt(inside)


def unseal(identity: Identity, record: bytes | None) -> IncomingMessage | None:
    """None if the record is for another party."""
    try:
        line, _, box = (record or b"").partition(b"\n")
        route = Route.model_validate_json(line)
        if route.recipient != identity.name:
            return None
        line, _, payload = identity.boxes[route.sender].decrypt(box).partition(b"\n")
        header = Header.model_validate_json(line)
    except ValidationError:
        raise Dropped("malformed") from None
    except (KeyError, CryptoError):
        raise Dropped("forged") from None
    # A box opens from both ends, so our own record could be sent back to us.
    if (header.sender, header.recipient) != (route.sender, route.recipient):
        raise Dropped("forged")
    return IncomingMessage(header, payload)


class Channel:
    """One party's end of one session."""

    def __init__(self, identity: Identity, session: str, others: tuple[str, ...]) -> None:
        self.identity, self.session = identity, session
        self._run = secrets.token_hex(8)
        self._sent = dict.fromkeys(others, 0)
        self._received = dict.fromkeys(others, 0)
        self._runs: dict[str, str] = {}

    def seal(self, recipient: str, kind: Kind, payload: bytes = b"") -> bytes:
        header = Header(
            version=1,
            sender=self.identity.name,
            recipient=recipient,
            session=self.session,
            run=self._run,
            sequence=self._sent[recipient],
            kind=kind,
        )
        self._sent[recipient] += 1
        return seal(self.identity, header, payload)

    def unseal(self, record: bytes | None) -> IncomingMessage | None:
        """The next message in line. Call `accept` once its payload has proved sound."""
        message = unseal(self.identity, record)
        if message is None:
            return None
        header = message.header
        if header.sender not in self._received:
            raise Dropped("forged")
        if header.session != self.session:
            raise Dropped("replayed")
        if self._runs.get(header.sender, header.run) != header.run:
            raise Restarted("replayed")
        if header.sequence != self._received[header.sender]:
            raise Dropped(
                "repeated" if header.sequence < self._received[header.sender] else "malformed"
            )
        return message

    def accept(self, header: Header) -> None:
        self._runs[header.sender] = header.run
        self._received[header.sender] += 1
