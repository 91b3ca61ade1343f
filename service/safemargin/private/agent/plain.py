"""Plays an agent's part in a plain session: FISTA with a peer, or an ordinary solver when alone."""

import numpy as np

from safemargin.assessment import Report
from safemargin.assessment.flags import failed_checks
from safemargin.assessment.model import LEVELS
from safemargin.cdm import Cdm
from safemargin.cdm.limits import MAGNITUDE
from safemargin.geometry.algebra import Floats
from safemargin.geometry.solvers.fista import Fista
from safemargin.private.agent.cases import Case
from safemargin.private.agent.workload import AgentTask, Workload, public_reports, solved_alone
from safemargin.private.keys import SERVICE
from safemargin.private.protocol.envelope import Dropped, Kind, OutgoingMessage
from safemargin.private.protocol.judgement import method_fits, own_level
from safemargin.private.protocol.messages import Brief, PlainFinding, Progress, Result

PROGRESS_EVERY_ROUNDS = 20

# A service of release 0.1 drops a result that has any other flag or failure.
_ALWAYS_UNDERSTOOD = {
    *("agent_declined", "no_matching_record", "missing_covariance", "default_covariance"),
    *("repaired_covariance", "slow_encounter", "curved_uncertainty", "public_state"),
}


class PlainExchange:
    """Finds the margins of a brief's conjunctions, and reports them to the service."""

    def __init__(self, task: AgentTask) -> None:
        self._task = task
        self._understood = _ALWAYS_UNDERSTOOD.union(task.brief.understands)
        self._findings: dict[int, PlainFinding] = {}  # the final ones, by place in the brief
        self._reported = 0  # how many of those the service has received
        self._fista: Fista | None = None
        # A service of 0.1 or 0.2 does not check that the method fits the pass, so the agent must.
        cases = {} if "state_disagrees" in self._understood else task.solvable
        self._publics = dict(zip(cases, public_reports(cases.values(), task.brief), strict=True))
        # These are set with the peer's hello.
        self._workload: Workload
        self._open_places: dict[int, int]  # in the brief, by place in the workload

    def open(self) -> list[OutgoingMessage]:
        """Return the first message: a hello to the peer, or the result if there is no peer."""
        task = self._task
        for place, case in enumerate(task.cases):
            if not isinstance(case, Case):
                self._settle(place, PlainFinding(failure=case))
        if task.peer:
            can_solve = bytes(isinstance(case, Case) for case in task.cases)
            return [OutgoingMessage(task.peer, "hello", can_solve)]
        cases = task.solvable
        for place, finding in zip(cases, solved_alone(task.brief, [*cases.values()]), strict=True):
            self._settle(place, finding)
        return [self._result(rounds=0)]

    def read(self, sender: str, kind: Kind, payload: bytes) -> list[OutgoingMessage]:
        """Take the peer's hello or its next round, and return the messages that follow from it."""
        if (sender, kind) != (self._task.peer, "round" if self._fista else "hello"):
            raise Dropped("malformed")
        if self._fista:
            rows = _rows_in(payload, self._fista)
            if not self._fista.rounds:
                self._workload.allow_for_peer(rows)
            self._fista.absorb(rows)
        else:
            self._fista = self._start_fista(payload)
        fista = self._fista
        if fista.is_done:
            self._settle_all_but(set(), fista)
            return [self._result(fista.rounds)]
        return [
            OutgoingMessage(sender, "round", fista.outgoing.astype("<f8").tobytes()),
            *self._progress(fista),
        ]

    def _start_fista(self, peer_has_case: bytes) -> Fista:
        """Set FISTA up for the conjunctions that both agents can solve."""
        if len(peer_has_case) != len(self._task.cases) or max(peer_has_case) > 1:
            raise Dropped("malformed")
        cases = self._task.solvable
        for place in [place for place in cases if not peer_has_case[place]]:
            self._settle(place, PlainFinding())
            del cases[place]
        self._open_places = dict(enumerate(cases))
        self._workload = Workload(self._task.brief, [*cases.values()])
        return self._workload.fista(self._task.side)

    def _progress(self, fista: Fista) -> list[OutgoingMessage]:
        """Report the findings that have become final, so that a slow problem holds up no other."""
        is_due = fista.rounds and fista.rounds % PROGRESS_EVERY_ROUNDS == 0
        if not is_due or "progress" not in self._understood:
            return []
        still_open = fista.open_problems // self._task.brief.problems_each
        self._settle_all_but(set(still_open.tolist()), fista)
        fresh = dict(list(self._findings.items())[self._reported :])
        self._reported = len(self._findings)
        progress = OutgoingMessage(SERVICE, "progress", Progress(findings=fresh).to_bytes())
        return [progress] if fresh else []

    def _settle_all_but(self, still_open: set[int], fista: Fista) -> None:
        """Make the finding of each case final, unless FISTA is still working on it."""
        for case in self._open_places.keys() - still_open:
            self._settle(self._open_places.pop(case), self._workload.finding(case, fista))

    def _settle(self, place: int, finding: PlainFinding) -> None:
        """Store a final finding, in terms that the service knows and that are as cautious."""
        if place in self._publics and finding.lower_m:
            finding = _for_an_old_service(finding, self._publics[place], self._understood)
        if finding.curved and "curved" not in self._understood:
            finding = _without_curve(finding, self._task.brief.cdms[place], self._task.brief)
        if self._would_be_misread(place, finding):
            finding = PlainFinding(failure="no_matching_record")
        elif not self._understood.issuperset(finding.flags):
            flags = [flag for flag in finding.flags if flag in self._understood]
            finding = finding.model_copy(update={"flags": flags})
        self._findings[place] = finding

    def _would_be_misread(self, place: int, finding: PlainFinding) -> bool:
        """Return True if the service would drop this finding, or trust it too far."""
        if finding.failure:
            return finding.failure not in self._understood
        if "stale_record" in self._understood or not failed_checks(finding.flags):
            return False
        # A service that knows no stale record lets weak evidence lower a level. It may raise one.
        return own_level(finding, self._task.brief.cdms[place], self._task.brief) != "concern"

    def _result(self, rounds: int) -> OutgoingMessage:
        findings = [finding for _, finding in sorted(self._findings.items())]
        return OutgoingMessage(
            SERVICE, "result", Result(rounds=rounds, findings=findings).to_bytes()
        )


def _for_an_old_service(
    finding: PlainFinding, public: Report, understood: set[str]
) -> PlainFinding:
    """Add `public_state`, which every release knows, for a failed check that is new."""
    is_unfit = public.level != "clear" and not method_fits(finding, public)
    if is_unfit or not understood.issuperset(failed_checks(finding.flags)):
        return finding.model_copy(update={"flags": sorted({*finding.flags, "public_state"})})
    return finding


def _without_curve(finding: PlainFinding, public: Cdm, brief: Brief) -> PlainFinding:
    """Remove the curved result from a finding, for a service that cannot read one.

    Where the curve is worse than straight lines, a flag or a smaller lower bound says so instead.
    """
    flat = finding.model_copy(update={"curved": None})
    level, flat_level = own_level(finding, public, brief), own_level(flat, public, brief)
    if LEVELS.index(level) >= LEVELS.index(flat_level):
        return flat
    lower_m = list(finding.lower_m)
    if level == "concern":  # Zero is still a lower bound, and it makes a concern.
        lower_m[2 * brief.decision_level + 1] = 0.0
    flags = sorted({*finding.flags, "curved_uncertainty"})
    return flat.model_copy(update={"lower_m": lower_m, "flags": flags})


def _rows_in(payload: bytes, fista: Fista) -> Floats:
    """Decode the peer's points for one round, or raise Dropped."""
    if len(payload) != fista.outgoing.nbytes:
        raise Dropped("malformed")
    rows = np.frombuffer(payload, "<f8").astype(np.float64).reshape(-1, 4)
    if not np.abs(rows).max() < MAGNITUDE**2:  # NaN fails this test too.
        raise Dropped("malformed")
    return rows
