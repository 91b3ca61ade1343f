"""Encrypts a message for one party, and binds it to its session, sender and sequence number.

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
    """Raised for a record that must be ignored. Its cause is counted in a metric."""

    def __init__(self, cause: DropCause) -> None:
        super().__init__(cause)
        self.cause = cause


class Restarted(Dropped):
    """The sender has joined this session a second time, so it has lost its state."""


class Route(BaseModel):
    """The unencrypted first line of a record, which says who is to open it."""

    version: Literal[1]
    sender: str
    recipient: str


class Header(Route):
    session: str
    run: str  # random, for each time that a party joins a session
    sequence: int  # counts from 0 for each sender and recipient
    kind: Kind


class IncomingMessage(NamedTuple):
    """A message that was decrypted, and so is known to be from its sender."""

    header: Header
    payload: bytes


class OutgoingMessage(NamedTuple):
    """A message that a party wants to send, before it is numbered and encrypted."""

    recipient: str
    kind: Kind
    payload: bytes = b""


def seal(identity: Identity, header: Header, payload: bytes) -> bytes:
    """Encrypt a message for the recipient in its header, and return the record."""
    route = header.model_dump_json(include=set(Route.model_fields)).encode()
    inside = header.model_dump_json().encode() + b"\n" + payload
    return route + b"\n" + identity.boxes[header.recipient].encrypt(inside)


def unseal(identity: Identity, record: bytes | None) -> IncomingMessage | None:
    """Decrypt a record. Return None if it is for another party, or raise Dropped."""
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
    """One party's end of one session. It numbers what it sends, and checks what it receives."""

    def __init__(self, identity: Identity, session: str, others: tuple[str, ...]) -> None:
        self.identity, self.session = identity, session
        self._run = secrets.token_hex(8)
        self._sent = dict.fromkeys(others, 0)
        self._received = dict.fromkeys(others, 0)
        self._runs: dict[str, str] = {}

    def seal(self, recipient: str, kind: Kind, payload: bytes = b"") -> bytes:
        """Return the record for the next message to this recipient."""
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
        """Decrypt the next message in sequence. Call `accept` once its payload proves sound."""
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
        """Count a message as received, so that the one after it is expected next."""
        self._runs[header.sender] = header.run
        self._received[header.sender] += 1
