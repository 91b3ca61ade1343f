"""Plays the service's side of one session, as a state machine that briefs and compares.

`plain.py` and `sealed.py` add what is particular to each kind of session.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from safemargin.private import notes
from safemargin.private.keys import Identity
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
    SealedFinding,
    parsed,
)

Answer = PlainFinding | SealedFinding | str  # what the agents agree on, or why there is nothing

Finding = TypeVar("Finding", bound=PlainFinding | SealedFinding)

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


class SessionVerifier(ABC, Generic[Finding]):
    """Checks the agents' messages in one session, and settles what they agree on."""

    def __init__(
        self, identity: Identity, session: str, operators: tuple[str, ...], brief: Brief
    ) -> None:
        self.session, self.operators, self.brief = session, operators, brief
        self._channel = Channel(identity, session, operators)
        self._notices = Channel(identity, session, operators)  # on the invitations topic
        self._finished: set[str] = set()
        self._notes: list[str] = []  # why the session was declined
        self._unreadable: dict[str, str] = {}  # why the records in an agent's name do not open
        self._findings: dict[int, dict[str, Finding]] = {}  # by place in the brief, and by agent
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

    @abstractmethod
    def _agreed(self, first: Finding, last: Finding) -> Finding | None:
        """Merge the numbers or the bits of the agents' findings. Return None if they differ."""

    def _is_sound(self, finding: Finding) -> bool:
        """Return True if a finding has the shape that the brief asks for."""
        return True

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
            do_differ = "agents_disagree" in self.settled.values()
            self.outcome = "disagreed" if do_differ else "completed"
        return [self._channel.seal(*reply) for reply in replies]

    @property
    def failure(self) -> str:
        """The reason that is given for each conjunction which the session did not settle."""
        return self.refusal or _REASON.get(self.outcome or "", "session_failed")

    def failure_at(self, place: int | None) -> Unsettled:
        """Explain a place of the brief that has no finding, or with None the session's failure."""
        settled = None if place is None else self.settled.get(place)
        if place is not None and isinstance(settled, str):
            lacking = [n for n in self.operators if self._failure(place, n) == "no_matching_record"]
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
        said = self._session_notes() + self._registry_notes(self._findings)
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
                if self._failure(place, name) == "agent_declined"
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

    def _failure(self, place: int, name: str) -> str | None:
        finding = self._findings.get(place, {}).get(name)
        return finding.failure if finding else None

    def _store_all(self, sender: str, findings: Sequence[Finding]) -> None:
        """Store an agent's result, which must have a finding for each CDM of the brief."""
        if len(findings) != len(self.brief.cdms):
            raise Dropped("malformed")
        self._store(sender, dict(enumerate(findings)))

    def _store(self, sender: str, findings: Mapping[int, Finding]) -> None:
        """Store an agent's findings, and settle each conjunction that all agents have reported."""
        if not all(at < len(self.brief.cdms) and self._is_sound(findings[at]) for at in findings):
            raise Dropped("malformed")
        for place, finding in findings.items():
            reported = self._findings.setdefault(place, {})
            reported.setdefault(sender, finding)
            if len(reported) == len(self.operators) and place not in self.settled:
                self.settled[place] = self._answer_from([reported[name] for name in self.operators])

    def _answer_from(self, findings: Sequence[Finding]) -> Answer:
        """Merge the agents' findings for one conjunction, or else return why there is no answer."""
        if failures := [finding.failure for finding in findings if finding.failure]:
            return min(failures)
        if (agreed := self._agreed(findings[0], findings[-1])) is None:
            return "agents_disagree"
        flags = {flag for finding in findings for flag in finding.flags}
        for name in self.operators:  # Mark the result if an agent cannot check its own data.
            abilities = self.greetings.get(name, Greeting()).abilities
            if "checks" not in abilities:
                flags.add("unchecked_data" if "record_age" in abilities else "record_age_unknown")
        return agreed.model_copy(update={"flags": sorted(flags)})


AnyVerifier = SessionVerifier[Any]
