"""Decides which of a conjunction's CDMs still stand, and which of them sets its level."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from safemargin.assessment.provenance.missing_covariance import yields_to
from safemargin.assessment.provenance.supersession import not_superseded
from safemargin.tracking.evidence.findings import CdmVerdict, findings_in
from safemargin.tracking.evidence.identity import is_same_pass
from safemargin.tracking.evidence.update import Update, urgency


class Decision(NamedTuple):
    """The outcome of weighing a conjunction's updates."""

    standing: list[CdmVerdict]  # The deciding CDM comes first.
    findings: list[CdmVerdict]  # This has every CDM that was weighed, newest first.

    @property
    def deciding(self) -> CdmVerdict:
        return self.standing[0]

    @property
    def concerns(self) -> list[CdmVerdict]:
        """The concerns that stand, with the deciding one first."""
        return [finding for finding in self.standing if finding.level == "concern"]


def decide(history: Sequence[Update]) -> Decision:
    """Weigh a history. A CDM stands until better evidence ends it, and the most urgent decides."""
    findings = sorted(findings_in(history), key=_date, reverse=True)
    real = [finding for finding in findings if not finding.is_what_if]
    current = not_superseded(real, _are_comparable)
    standing = [
        old
        for old in current
        if old.level != "unknown"
        or not (
            any(_makes_good(new, old) for new in current)
            or any(_assesses_its_states(other, old) for other in real)
        )
    ]
    # A withdrawn CDM still replaces its source's older ones, but it yields to any other source.
    standing = [finding for finding in standing if not finding.is_withdrawn] or standing
    # What-ifs count only where there is nothing else. Each is another trajectory, so none ends one.
    return Decision(sorted(standing or findings, key=_weight, reverse=True), findings)


def _are_comparable(new: CdmVerdict, old: CdmVerdict) -> bool:
    """Return True for two findings of one pass, unless `new` lacks a result that `old` has."""
    return (
        (new.is_assessed or new.is_unknown)
        and not (is_private_concern(old) and lacks_private_answer(new))
        and is_same_pass(new.result, old.result)
    )


def is_private_concern(finding: CdmVerdict) -> bool:
    """Return True for a concern that only private data shows, as after an unannounced burn."""
    public = finding.version.public
    return finding.level == "concern" and bool(public and public.assessment.level != "concern")


def lacks_private_answer(finding: CdmVerdict) -> bool:
    return finding.version.first.is_private_owed and not finding.is_private_answer


def _makes_good(new: CdmVerdict, old: CdmVerdict) -> bool:
    """Return True if `new` is a whole copy of an `unknown` CDM that no date could replace."""
    message_id = old.result.assessment.message_id
    is_sent_again = bool(old.result.error) and (
        new.dating.created == old.dating.created
        or (old.dating.is_misdated and message_id == (new.result.assessment.message_id or ""))
    )
    # In a simulation no CDM is ever made after another's arrival.
    is_next_in_a_drill = old.dating.is_misdated and new.dating.is_simulated
    return (
        new.may_lower
        and (is_sent_again or is_next_in_a_drill)
        and not new.dating.is_misdated
        and new.version.first.arrived > old.dating.arrived
        and new.source.speaks_for(old.source)
    )


def _assesses_its_states(other: CdmVerdict, unknown: CdmVerdict) -> bool:
    """Return True if `other`, replaced since or not, has the covariance that `unknown` lacks."""
    own, theirs = unknown.version.public, other.version.public
    if not (own and theirs) or other.version.withdrawal:
        return False
    return yields_to(own.assessment, unknown.dating, theirs.assessment, other.dating)


def _date(finding: CdmVerdict) -> datetime:
    return finding.version.first.created


def _weight(finding: CdmVerdict) -> tuple[int, bool, datetime, float, str]:
    """Rank a CDM by its level and then by its date, so that the newest concern is shown first.

    The message id only keeps the order of arrival from breaking a tie.
    """
    is_dated, name = not finding.dating.is_misdated, finding.result.assessment.message_id
    pc = finding.pc if finding.level == "concern" else 0.0
    date = _date(finding) if is_dated or not pc else datetime.min.replace(tzinfo=UTC)
    return urgency(finding.level), is_dated, date, pc, name or ""
