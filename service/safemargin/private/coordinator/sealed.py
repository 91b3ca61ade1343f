"""Plays the service's part in a sealed session: matches masked numbers, and learns two bits."""

import secrets

from safemargin.private.coordinator.verifier import SessionVerifier
from safemargin.private.keys import Identity
from safemargin.private.protocol import comparison
from safemargin.private.protocol.brief import padded
from safemargin.private.protocol.envelope import Dropped, Kind, OutgoingMessage
from safemargin.private.protocol.messages import (
    Brief,
    Greeting,
    SealedFinding,
    SealedResult,
    parsed,
)


class SealedVerifier(SessionVerifier[SealedFinding]):
    """Verifies a sealed session, in which it also does the third party's share of comparing."""

    def __init__(
        self, identity: Identity, session: str, operators: tuple[str, ...], brief: Brief
    ) -> None:
        super().__init__(identity, session, operators, brief)
        self._keys = {name: secrets.token_bytes(comparison.SECRET_BYTES) for name in operators}
        self._masked: dict[str, bytes] = {}

    def briefs(self) -> list[bytes]:
        """Return the sealed briefs. An agent that is too old cannot read one, so it idles."""
        brief = padded(self.brief)
        return [
            self._channel.seal(name, "sealed_brief", key + brief)
            for name, key in self._keys.items()
        ]

    def _greet(self, sender: str, greeting: Greeting) -> None:
        super()._greet(sender, greeting)
        if "sealed" not in greeting.abilities:
            self._decline(sender, "sealed_unsupported")

    def _read(self, sender: str, kind: Kind, payload: bytes) -> list[OutgoingMessage]:
        is_alone = len(self.operators) == 1
        if kind == "masked" and not is_alone and sender not in self._masked:
            return self._compare(sender, payload)
        if kind != "result" or not (is_alone or len(self._masked) == 2):
            raise Dropped("malformed")
        self._store_all(sender, parsed(SealedResult, payload).findings)
        if self.settled:
            self.rounds = 0 if is_alone else comparison.ROUNDS
        return []

    def _compare(self, sender: str, masked: bytes) -> list[OutgoingMessage]:
        """Store one agent's masked numbers. Once both are here, send each agent its tags."""
        if len(masked) != (len(self.brief.cdms) + comparison.CONTROLS) * comparison.MASKED_BYTES:
            raise Dropped("malformed")
        self._masked[sender] = masked
        if len(self._masked) < 2:
            return []
        matches = comparison.matches(*self._masked.values())
        # Each agent gets hashes under its peer's key, so it can only test them for equality.
        return [
            OutgoingMessage(name, "tags", comparison.tags(self._keys[other], matches))
            for name, other in (self.operators, self.operators[::-1])
        ]

    def _agreed(self, first: SealedFinding, last: SealedFinding) -> SealedFinding | None:
        is_same = (first.is_apart, first.is_proven) == (last.is_apart, last.is_proven)
        return first if is_same else None
