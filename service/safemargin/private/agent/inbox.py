"""Tracks which sessions an agent is invited to, from the records of the invitations topic."""

from safemargin.private.keys import SERVICE, Identity
from safemargin.private.protocol.envelope import Dropped, unseal
from safemargin.private.protocol.messages import Closing, Invitation, parsed

CLOCK_SKEW_S = 120


class Inbox:
    """Tracks the open invitations. It accepts each authentic and fresh invitation once."""

    def __init__(self, identity: Identity) -> None:
        self._identity = identity
        self._expiry_of: dict[str, float] = {}
        self.open: dict[str, Invitation] = {}

    def receive(self, record: bytes | None, now_unix_s: float) -> tuple[str, ...]:
        """Open or close a session for one record, or raise Dropped.

        Return the service's notes on what went wrong in a session that it closes.
        """
        message = unseal(self._identity, record)
        if message is None:
            return ()
        header, payload = message
        if header.sender != SERVICE:
            raise Dropped("forged")
        if header.kind == "close":
            self.open.pop(header.session, None)
            return parsed(Closing, payload or b"{}").notes
        invitation = parsed(Invitation, payload)
        if header.kind != "invite" or self._identity.name not in invitation.operators:
            raise Dropped("malformed")
        expiry = invitation.sent_unix_s + invitation.timeout_s + CLOCK_SKEW_S
        if expiry < now_unix_s:
            raise Dropped("replayed")
        if header.session in self._expiry_of:
            raise Dropped("repeated")
        while self._expiry_of and next(iter(self._expiry_of.values())) < now_unix_s:
            del self._expiry_of[next(iter(self._expiry_of))]
        self._expiry_of[header.session], self.open[header.session] = expiry, invitation
        return ()
