"""Encrypts a message for one party, and binds it to its session, sender and sequence number.

A record is a line of JSON that routes it, then a NaCl box. The box holds a line of JSON with the
full header, then the payload. Only what is inside the box is trusted.
"""

import secrets
from contextlib import suppress
from itertools import product
from typing import Annotated, Literal, NamedTuple

from nacl.exceptions import CryptoError
from pydantic import BaseModel, Field, ValidationError

from safemargin.private.keys import KEY_ID_LENGTH, Identity, key_id
from safemargin.private.registry import NAME_PATTERN

KeyId = Annotated[str, Field(pattern=f"^[A-Za-z0-9+/]{{{KEY_ID_LENGTH}}}$")]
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


class KeyedRoute(Route):
    """A route that also names its keys, as releases after 0.2 write it.

    Anyone can write these fields, so they serve only to explain why a record does not open.
    """

    sender: str = Field(pattern=f"^@?{NAME_PATTERN}$")
    sender_key: KeyId
    recipient_key: KeyId
    invites: str | None = Field(None, pattern="^[A-Za-z0-9-]{1,100}$")  # an invitation's session


class KeysDiffer(Dropped):
    """A record does not open, and its route names a key that we do not list or do not hold."""

    def __init__(self, route: KeyedRoute, is_sender_key_listed: bool) -> None:
        super().__init__("forged")
        self.route, self.is_sender_key_listed = route, is_sender_key_listed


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
    own_key = identity.writing_key
    their_key = identity.registry.parties[header.recipient].public_key
    route = KeyedRoute.model_construct(
        **header.model_dump(include=set(Route.model_fields)),
        sender_key=key_id(own_key),
        recipient_key=key_id(their_key),
        invites=header.session if header.kind == "invite" else None,
    )
    inside = header.model_dump_json().encode() + b"\n" + payload
    box = identity.box(own_key, their_key).encrypt(inside)
    return route.model_dump_json(exclude_none=True).encode() + b"\n" + box


def unseal(identity: Identity, record: bytes | None) -> IncomingMessage | None:
    """Decrypt a record. Return None if it is for another party, or raise Dropped."""
    try:
        line, _, box = (record or b"").partition(b"\n")
        route = Route.model_validate_json(line)
        if route.recipient != identity.name:
            return None
        if (inside := _decrypted(identity, route.sender, box)) is None:
            raise _why_unreadable(identity, line)
        line, _, payload = inside.partition(b"\n")
        header = Header.model_validate_json(line)
    except ValidationError:
        raise Dropped("malformed") from None
    # A box opens from both ends, so our own record could be sent back to us.
    if (header.sender, header.recipient) != (route.sender, route.recipient):
        raise Dropped("forged")
    return IncomingMessage(header, payload)


def _listed_keys(identity: Identity, sender: str) -> list[str]:
    entry = identity.registry.parties.get(sender)
    return entry.public_keys if entry and sender != identity.name else []


def _decrypted(identity: Identity, sender: str, box: bytes) -> bytes | None:
    """Try each of our keys with each that the registry lists for the sender."""
    for own_key, their_key in product(identity.secret_keys, _listed_keys(identity, sender)):
        with suppress(CryptoError):
            return identity.box(own_key, their_key).decrypt(box)
    return None


def _why_unreadable(identity: Identity, route_line: bytes) -> Dropped:
    """Return the error for a record that does not open, with its keys if those explain it."""
    with suppress(ValidationError):
        route = KeyedRoute.model_validate_json(route_line)
        is_listed = route.sender_key in map(key_id, _listed_keys(identity, route.sender))
        if not (is_listed and route.recipient_key in map(key_id, identity.secret_keys)):
            return KeysDiffer(route, is_listed)
    return Dropped("forged")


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
