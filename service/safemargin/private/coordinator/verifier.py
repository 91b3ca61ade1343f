"""The service's side of one session, as a state machine that briefs agents and compares answers."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeVar

from safemargin.private import notes
from safemargin.private.keys import Identity
from safemargin.private.protocol import comparison
from safemargin.private.protocol.brief import padded
from safemargin.private.protocol.envelope import (
    Channel,
    Dropped,
    KeysDiffer,
    Kind,
    OutgoingMessage,
    Restarted,
)
from safemargin.private.protocol.messages import (
    Brief,
    Closing,
    Decline,
    Greeting,
    Invitation,
    Outcome,
    PlainFinding,
    Progress,
    Result,
    SealedFinding,
    SealedResult,
    parsed,
)

Answer = PlainFinding | SealedFinding | str  # what the agents agree on, or why there is nothing

AnyFinding = TypeVar("AnyFinding", PlainFinding, SealedFinding)

_AGREEMENT_M = 1e-6
_REASON = {
    "declined": "agent_declined",
    "timeout": "agent_timeout",
    "interrupted": "session_failed",
}


class Unsettled(NamedTuple):
    """Says why a session gave no finding for a conjunction, and who may give one alone."""

    reason: str
    note: str | None  # who was missing and why, as a sentence for people
    available: list[str]  # the operators to ask for a lone answer


class SessionVerifier(ABC):
    """Checks the agents' messages in one session, and settles what they agree on.

    This base class has what plain and sealed sessions share.
    """

    def __init__(
        self, identity: Identity, session: str, operators: tuple[str, ...], brief: Brief
    ) -> None:
        self.session, self.operators, self.brief = session, operators, brief
        self._channel = Channel(identity, session, operators)
        self._notices = Channel(identity, session, operators)  # on the invitations topic
        self._finished: set[str] = set()
        self._notes: list[str] = []  # why the session was declined
        self._unreadable: dict[str, str] = {}  # why the records in an agent's name do not open
        self._failures: dict[int, dict[str, str]] = {}  # each agent's own, by place in the brief
        self.greetings: dict[str, Greeting] = {}
        self.settled: dict[int, Answer] = {}  # by place in the brief; it only grows
        self.outcome: Outcome | None = None
        self.refusal: str | None = None  # a closer reason for the outcome `declined`
        self.rounds: int | None = None
        self.accepted_count = 0  # The caller sees progress by this count of messages.

    @abstractmethod
    def briefs(self) -> list[bytes]:
        """Return a record for each agent that tells it what to solve."""

    @abstractmethod
    def _read(self, sender: str, kind: Kind, payload: bytes) -> list[OutgoingMessage]:
        """Handle a message that is neither `alive` nor `decline`, and return the replies."""

    def invitations(self, now_unix_s: float, timeout_s: float) -> list[bytes]:
        """Return a record for the invitations topic for each agent."""
        invitation = Invitation(
            operators=self.operators, sent_unix_s=now_unix_s, timeout_s=timeout_s
        )
        return [
            self._notices.seal(name, "invite", invitation.to_bytes()) for name in self.operators
        ]

    def closings(self) -> list[bytes]:
        """Return the records that tell each agent that the session is over."""
        closing = Closing(notes=tuple(self.notes())).to_bytes()
        return [self._notices.seal(name, "close", closing) for name in self.operators]

    def receive(self, record: bytes | None) -> list[bytes]:
        """Return the records that answer this one. One that raises Dropped decides nothing."""
        if self.outcome:
            return []
        try:
            message = self._channel.unseal(record)
        except Restarted:
            self.outcome = "interrupted"
            return []
        except KeysDiffer as drop:  # Anyone could have written it, so it ends nothing.
            if drop.route.sender in self.operators:
                self._unreadable[drop.route.sender] = notes.unreadable(drop)
            raise
        if message is None:
            return []
        (header, payload), replies = message, []
        if header.sender in self._finished:
            raise Dropped("malformed")
        if header.kind == "alive":
            self._greet(header.sender, parsed(Greeting, payload or b"{}"))
        elif header.kind == "decline":
            self._decline(header.sender, parsed(Decline, payload or b"{}").reason)
        else:
            replies = self._read(header.sender, header.kind, payload)
        self._channel.accept(header)
        self.accepted_count += 1
        if header.kind == "result":
            self._finished.add(header.sender)
        if len(self._finished) == len(self.operators):
            self.outcome = (
                "disagreed" if "agents_disagree" in self.settled.values() else "completed"
            )
        return [self._channel.seal(*reply) for reply in replies]

    @property
    def failure(self) -> str:
        """The reason that is given for each conjunction which the session did not settle."""
        return self.refusal or _REASON.get(self.outcome or "", "session_failed")

    def failure_at(self, place: int | None) -> Unsettled:
        """Explain a place of the brief that has no finding, or with None the session's failure."""
        settled = None if place is None else self.settled.get(place)
        if place is not None and isinstance(settled, str):
            lacking = [
                name
                for name, failure in self._failures.get(place, {}).items()
                if failure == "no_matching_record"
            ]
            said = [f"{name} has no record of this conjunction" for name in sorted(lacking)]
            reason, said = settled, self._registry_notes([place]) + said
            available = [name for name in self.operators if name not in lacking]
        else:
            reason, said = self.failure, self._session_notes()
            # A refusal ends a session at once, so the other agent may have had no time to greet.
            available = list(self.operators if self.outcome == "declined" else self.greetings)
        is_worth_asking = len(self.operators) == 2 and reason != "session_failed"
        return Unsettled(reason, "; ".join(said) or None, available if is_worth_asking else [])

    def notes(self) -> list[str]:
        """Say for the logs who was missing from the session, and how the registries differ."""
        said = self._session_notes() + self._registry_notes(self._failures)
        for name, greeting in self.greetings.items():
            lacks = notes.unlisted_objects("the service", greeting.also_listed)
            said += [f"{note}, but {name} does" for note in lacks]
        return said

    def _session_notes(self) -> list[str]:
        """Say why the session as a whole ended early, if it did."""
        if self.outcome != "timeout":
            return [*self._notes]
        absent = [name for name in self.operators if name not in self.greetings]
        unfinished = " and ".join(name for name in self.operators if name not in self._finished)
        return [
            self._unreadable.get(name, f"the agent of {name} did not answer") for name in absent
        ] or [f"{unfinished} joined the session but did not finish it"]

    def _registry_notes(self, places: Collection[int]) -> list[str]:
        """Name the objects for whose sake an agent declined any conjunction at these places."""
        said = []
        for name in self.operators:
            owners = {
                body.designator: owner
                for place in places
                if self._failures.get(place, {}).get(name) == "agent_declined"
                for body in self.brief.cdms[place].objects
                if (owner := self.brief.owners.get(body.designator))
            }
            if unlisted := owners.keys() & self.greetings.get(name, Greeting()).unlisted:
                said += notes.unlisted_objects(name, {item: owners[item] for item in unlisted})
            else:  # An agent of an earlier release does not say which.
                said += notes.unlisted_objects(name, owners, "may")
        return said

    def answers(self) -> list[Answer]:
        """Return an answer for each conjunction. Call this once the session has an outcome."""
        return [self.settled.get(place, self.failure) for place in range(len(self.brief.cdms))]

    def _greet(self, sender: str, greeting: Greeting) -> None:
        self.greetings[sender] = greeting
        if differences := list(notes.key_differences(self.greetings)):
            self.outcome, self._notes = "declined", differences

    def _decline(self, name: str, reason: str) -> None:
        """End the session because this agent will not, or cannot, take part."""
        peer = next((other for other in self.operators if other != name), None)
        self.outcome, self._notes = "declined", [notes.declined(name, peer, reason)]
        if reason in ("sealed_required", "sealed_unsupported"):
            self.refusal = reason

    def _note_failure(self, sender: str, place: int, finding: PlainFinding | SealedFinding) -> None:
        if finding.failure:
            self._failures.setdefault(place, {})[sender] = finding.failure

    def _marked_if_unchecked(self, sender: str, finding: AnyFinding) -> AnyFinding:
        """Flag a finding unless its agent has said that it runs the checks on its own data."""
        abilities = self.greetings.get(sender, Greeting()).abilities
        if "checks" in abilities:
            return finding
        flag = "unchecked_data" if "record_age" in abilities else "record_age_unknown"
        return finding.model_copy(update={"flags": [*finding.flags, flag]})


class PlainVerifier(SessionVerifier):
    """Verifies a plain session. A conjunction is settled once every agent has reported it."""

    def __init__(
        self, identity: Identity, session: str, operators: tuple[str, ...], brief: Brief
    ) -> None:
        super().__init__(identity, session, operators, brief)
        self._findings: dict[str, dict[int, PlainFinding]] = {name: {} for name in operators}

    def briefs(self) -> list[bytes]:
        payload = self.brief.to_bytes()
        return [self._channel.seal(name, "brief", payload) for name in self.operators]

    def _read(self, sender: str, kind: Kind, payload: bytes) -> list[OutgoingMessage]:
        if kind == "progress":
            self._store(sender, parsed(Progress, payload).findings)
        elif kind == "result":
            result = parsed(Result, payload)
            if len(result.findings) != len(self.brief.cdms):
                raise Dropped("malformed")
            self._store(sender, dict(enumerate(result.findings)))
            self.rounds = max(self.rounds or 0, result.rounds)
        else:
            raise Dropped("malformed")
        return []

    def _store(self, sender: str, findings: Mapping[int, PlainFinding]) -> None:
        """Store an agent's findings, and settle each conjunction that all agents have reported."""
        if not all(self._is_sound(*entry) for entry in findings.items()):
            raise Dropped("malformed")
        for place, reported in findings.items():
            finding = self._marked_if_unchecked(sender, reported)
            self._note_failure(sender, place, finding)
            self._findings[sender].setdefault(place, finding)
            each = [own[place] for own in self._findings.values() if place in own]
            if len(each) == len(self.operators) and place not in self.settled:
                self.settled[place] = _agreed_bounds(each)

    def _is_sound(self, place: int, finding: PlainFinding) -> bool:
        """Return True if a finding has the shape that the brief asks for, with ordered bounds."""
        lower, upper = finding.lower_m, finding.upper_m
        return (
            place < len(self.brief.cdms)
            and (finding.curved is None or len(self.operators) == 1)
            and len(lower) == len(upper) in (0, self.brief.problems_each)
            and all(a <= b < 1e100 for a, b in zip(lower, upper, strict=True))
        )


class SealedVerifier(SessionVerifier):
    """Verifies a sealed session. It matches the masked numbers, and learns only the bits."""

    def __init__(
        self, identity: Identity, session: str, operators: tuple[str, ...], brief: Brief
    ) -> None:
        super().__init__(identity, session, operators, brief)
        self._keys = {name: secrets.token_bytes(comparison.SECRET_BYTES) for name in operators}
        self._masked: dict[str, bytes] = {}
        self._results: list[list[SealedFinding]] = []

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
        result = parsed(SealedResult, payload)
        if len(result.findings) != len(self.brief.cdms):
            raise Dropped("malformed")
        for place, finding in enumerate(result.findings):
            self._note_failure(sender, place, finding)
        self._results.append([self._marked_if_unchecked(sender, one) for one in result.findings])
        if len(self._results) == len(self.operators):
            each = zip(*self._results, strict=True)
            self.settled.update(enumerate(map(_agreed_bits, each)))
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


def _failure_among(findings: Sequence[PlainFinding | SealedFinding]) -> str | None:
    return min((finding.failure for finding in findings if finding.failure), default=None)


def _agreed_bounds(findings: Sequence[PlainFinding]) -> Answer:
    """Merge the agents' findings if their bounds agree, or else return the failure."""
    if failure := _failure_among(findings):
        return failure
    first, last = findings[0], findings[-1]
    if not first.lower_m or not last.lower_m:
        return "agents_disagree"
    pairs = zip(first.lower_m + first.upper_m, last.lower_m + last.upper_m, strict=True)
    if any(abs(a - b) > _AGREEMENT_M for a, b in pairs):
        return "agents_disagree"
    differences_m = filter(None, (first.state_difference_m, last.state_difference_m))
    merged = {
        "flags": sorted({*first.flags, *last.flags}),
        "state_difference_m": max(differences_m, default=None),
    }
    return first.model_copy(update=merged)


def _agreed_bits(findings: Sequence[SealedFinding]) -> Answer:
    """Merge the agents' findings if their bits agree, or else return the failure."""
    if failure := _failure_among(findings):
        return failure
    first, last = findings[0], findings[-1]
    if (first.is_apart, first.is_proven) != (last.is_apart, last.is_proven):
        return "agents_disagree"
    return first.model_copy(update={"flags": sorted({*first.flags, *last.flags})})
