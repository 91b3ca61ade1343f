"""Plays an agent's part in a sealed session, which yields only two bits for each conjunction.

Every conjunction takes part, even one that the agent cannot answer, so that the size of a message
gives nothing away. docs/sealed-sessions.md describes the method.
"""

import secrets
from collections.abc import Callable, Sequence

import numpy as np

from safemargin.assessment.flags import SLOW_ENCOUNTER
from safemargin.private import checks
from safemargin.private.agent.cases import Case
from safemargin.private.agent.reaches import CANNOT_WIN, numbers_of
from safemargin.private.agent.workload import AgentTask, Workload, public_reports, solved_alone
from safemargin.private.keys import SERVICE
from safemargin.private.protocol import comparison
from safemargin.private.protocol.envelope import Dropped, Kind, OutgoingMessage
from safemargin.private.protocol.judgement import method_fits, own_level
from safemargin.private.protocol.messages import AgentFlag, SealedFinding, SealedResult

Permission = Callable[[Sequence[Case]], list[bool]]  # It says which cases the quota allows.


class SealedExchange:
    """Finds the two bits of a brief's conjunctions, and reports them to the service."""

    def __init__(
        self, task: AgentTask, brief_text: bytes, key: bytes, may_answer: Permission
    ) -> None:
        """Prepare the exchange. The service knows `key`, and the peer does not."""
        self._task, self._brief_text = task, brief_text
        self._key, self._may_answer = key, may_answer
        self._share = secrets.token_bytes(comparison.SECRET_BYTES)
        self._count = len(task.cases) + comparison.CONTROLS
        self._answered: dict[int, Case] | None = None  # by place in the brief
        self._tags: dict[str, bytes] = {}

    def open(self) -> list[OutgoingMessage]:
        """Return the first message: our share of the seed, or the result if there is no peer."""
        if self._task.peer:
            return [OutgoingMessage(self._task.peer, "seed", self._share)]
        brief, cases, bits = self._task.brief, self._permitted(), {}
        findings = solved_alone(brief, [*cases.values()])
        publics = public_reports(cases.values(), brief)
        for (place, case), finding, public in zip(cases.items(), findings, publics, strict=True):
            # The flags that may be named are left out here, since the service applies them.
            unnamed = [flag for flag in finding.flags if flag not in _named_flags(case)]
            level = own_level(finding.model_copy(update={"flags": unnamed}), case.public, brief)
            passes = not case.secret_flags and method_fits(finding, public)
            may_be_apart, may_be_proven = checks.winnable_bits(passes, public)
            bits[place] = may_be_apart and level != "concern", may_be_proven and level == "clear"
        return [self._result(cases, bits)]

    def read(self, sender: str, kind: Kind, payload: bytes) -> list[OutgoingMessage]:
        """Take the peer's share of the seed or a set of tags, and return the replies."""
        if self._answered is None:
            if (sender, kind, len(payload)) != (self._task.peer, "seed", comparison.SECRET_BYTES):
                raise Dropped("malformed")
            self._answered = self._permitted()
            return self._mask(self._answered, sender, payload)
        is_sized = len(payload) == self._count * comparison.TAGS_BYTES
        if kind != "tags" or sender in self._tags or not is_sized:
            raise Dropped("malformed")
        self._tags[sender] = payload
        return [self._conclude(self._answered)] if len(self._tags) == 2 else []

    def _permitted(self) -> dict[int, Case]:
        """Return the cases that the daily quota allows, and count them against it."""
        cases = self._task.solvable
        allowed = self._may_answer([*cases.values()])
        return {place: cases[place] for place, may in zip(cases, allowed, strict=True) if may}

    def _mask(self, cases: dict[int, Case], peer: str, peer_share: bytes) -> list[OutgoingMessage]:
        """Send our masked numbers to the service, and the tags of our coin flips to the peer."""
        brief, side = self._task.brief, self._task.side
        shape = self._count, comparison.QUESTIONS, comparison.DIRECTIONS
        numbers = np.full(shape, CANNOT_WIN[side])
        workload = Workload(brief, [*cases.values()])
        publics = public_reports(cases.values(), brief)
        sigmas = brief.sigmas[brief.decision_level], brief.proof_sigma
        numbers[list(cases)] = numbers_of(workload.ellipses(), side, *sigmas)
        for index, (place, case) in enumerate(cases.items()):
            raised = SLOW_ENCOUNTER if workload.is_slow(index) else 0
            fits = checks.method_fits(publics[index], raised, follows_curve=False)
            winnable = checks.winnable_bits(fits and not case.secret_flags, publics[index])
            numbers[place, np.logical_not(winnable)] = CANNOT_WIN[side]

        shares = (peer_share, self._share) if side else (self._share, peer_share)
        seed = comparison.joint_seed(shares, self._brief_text)
        flips, masked = np.empty(shape, np.bool_), []
        for place in range(self._count):
            masks = comparison.masks_from(seed, place)
            flips[place] = masks.flips
            masked.append(comparison.masked(numbers[place], side, masks))
        return [
            OutgoingMessage(peer, "tags", comparison.tags(self._key, flips)),
            OutgoingMessage(SERVICE, "masked", b"".join(masked)),
        ]

    def _conclude(self, cases: dict[int, Case]) -> OutgoingMessage:
        """Compare the two sets of tags, which gives the bits, and return the result."""
        bits = comparison.any_greater(*self._tags.values())
        # Unequal seeds or keys would make every conjunction look apart, and the control too.
        if bits[len(self._task.cases) :].any():
            findings = [SealedFinding(failure="agents_disagree")] * len(self._task.cases)
            return OutgoingMessage(SERVICE, "result", SealedResult(findings=findings).to_bytes())
        return self._result(cases, {place: tuple(bits[place].tolist()) for place in cases})

    def _result(
        self, cases: dict[int, Case], bits: dict[int, tuple[bool, bool]]
    ) -> OutgoingMessage:
        findings = []
        for place, case in enumerate(self._task.cases):
            if place in cases:
                is_apart, is_proven = bits[place]
                flags = _named_flags(cases[place])
                findings.append(SealedFinding(is_apart=is_apart, is_proven=is_proven, flags=flags))
            else:
                failure = "answer_cap_reached" if isinstance(case, Case) else case
                findings.append(SealedFinding(failure=failure))
        return OutgoingMessage(SERVICE, "result", SealedResult(findings=findings).to_bytes())


def _named_flags(case: Case) -> list[AgentFlag]:
    """List the failed checks that the service may hear of. The others are folded into the bits."""
    return [flag for flag in case.flags if flag not in case.secret_flags]
