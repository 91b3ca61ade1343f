"""Plays the service's part in a plain session, in which the agents report bounds on each margin."""

from safemargin.private.coordinator.verifier import SessionVerifier
from safemargin.private.protocol.envelope import Dropped, Kind, OutgoingMessage
from safemargin.private.protocol.messages import PlainFinding, Progress, Result, parsed

_AGREEMENT_M = 1e-6


class PlainVerifier(SessionVerifier[PlainFinding]):
    """Verifies a plain session, whose agents may report some findings before their result."""

    def briefs(self) -> list[bytes]:
        payload = self.brief.to_bytes()
        return [self._channel.seal(name, "brief", payload) for name in self.operators]

    def _read(self, sender: str, kind: Kind, payload: bytes) -> list[OutgoingMessage]:
        if kind == "progress":
            self._store(sender, parsed(Progress, payload).findings)
        elif kind == "result":
            result = parsed(Result, payload)
            self._store_all(sender, result.findings)
            self.rounds = max(self.rounds or 0, result.rounds)
        else:
            raise Dropped("malformed")
        return []

    def _is_sound(self, finding: PlainFinding) -> bool:
        lower, upper = finding.lower_m, finding.upper_m
        return (
            (finding.curved is None or len(self.operators) == 1)
            and len(lower) == len(upper) in (0, self.brief.problems_each)
            and all(a <= b < 1e100 for a, b in zip(lower, upper, strict=True))
        )

    def _agreed(self, first: PlainFinding, last: PlainFinding) -> PlainFinding | None:
        if not first.lower_m or not last.lower_m:
            return None
        pairs = zip(first.lower_m + first.upper_m, last.lower_m + last.upper_m, strict=True)
        if any(abs(a - b) > _AGREEMENT_M for a, b in pairs):
            return None
        differences_m = filter(None, (first.state_difference_m, last.state_difference_m))
        return first.model_copy(update={"state_difference_m": max(differences_m, default=None)})
