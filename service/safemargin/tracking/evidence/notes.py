"""Writes a status's note, which says why a newer or safer CDM did not set the level."""

from collections.abc import Iterator, Sequence
from itertools import takewhile

from safemargin.assessment import flags
from safemargin.text import probability
from safemargin.tracking.evidence.findings import CdmVerdict, is_answer
from safemargin.tracking.evidence.identity import basis_of, label_of, originator_of
from safemargin.tracking.evidence.precedence import (
    Decision,
    is_private_concern,
    lacks_private_answer,
)
from safemargin.tracking.evidence.update import Update, urgency


def note_on(decision: Decision, history: Sequence[Update]) -> str | None:
    """Return the sentences that a reader needs besides the deciding CDM, or None."""
    notes = (
        _on_withdrawal(decision.deciding),
        _on_worse_concern(decision),
        next(_on_newer_cdms(decision), None),
        next(_on_misdated_cdms(decision), None),
        _on_copies(decision.deciding, history),
        _on_private_results(decision.deciding),
        _on_what_ifs(decision),
    )
    return " ".join(filter(None, notes)) or None


def _on_withdrawal(deciding: CdmVerdict) -> str | None:
    if not deciding.is_withdrawn:
        return None
    return "The numbers are those of the withdrawn CDM, and are out of date."


def _on_worse_concern(decision: Decision) -> str | None:
    """Name the concern with the largest Pc, if a newer one is shown in its place."""
    others = decision.concerns[1:]  # The first is the deciding one.
    worst = max(others, key=lambda finding: finding.pc, default=None)
    if worst is None or worst.pc <= decision.deciding.pc:
        return None
    return (
        f"A concern from {_originator(worst)}, based on {_basis(worst)}, also stands, "
        f"with a Pc of {probability(worst.pc)}."
    )


def _on_newer_cdms(decision: Decision) -> Iterator[str]:
    """Say why each safer CDM that stands, newest first, has not ended the deciding one."""
    deciding = decision.deciding
    safer = (f for f in decision.standing if _is_safer(f, deciding) and not f.is_what_if)
    for other in sorted(safer, key=lambda finding: finding.result.created, reverse=True):
        is_newer = other.result.created > deciding.result.created
        lead, stands = f"The newest CDM, from {_originator(other)},", f"{deciding.level} stands"
        if other.level == "unknown" and is_newer:
            error = f" ({other.result.error})" if other.result.error else ""
            yield f"{lead} could not be assessed{error}, so the earlier {stands}."
        elif other.dating.is_misdated:
            continue
        elif deciding.dating.is_misdated:
            fault = _date_fault(deciding)
            yield f"This CDM {fault}, so it stands until its source makes one after its arrival."
        elif not is_newer:
            continue
        elif other.source.originator != deciding.source.originator:
            yield f"{lead} is {other.level}, but another originator's {stands}."
        elif other.source != deciding.source:
            own = f"the {deciding.level} from {_basis(deciding)}"
            yield f"{lead} is {other.level}, but {own} stands."
        elif other.is_faulty:
            yield f"{lead} is {other.level} but has a faulty field, so the earlier {stands}."
        elif is_private_concern(deciding) and lacks_private_answer(other):
            yield f"{lead} is {other.level} but has no private answer, so the private {stands}."
        else:
            yield f"{lead} is {other.level}, but its date or its TCA is in doubt, so the {stands}."


def _on_misdated_cdms(decision: Decision) -> Iterator[str]:
    deciding = decision.deciding
    for other in decision.findings:
        is_doubted = other.dating.is_misdated or (
            other.dating.is_simulated and deciding.dating.is_sound
        )
        if is_doubted and _is_safer(other, deciding) and not other.is_what_if:
            yield (
                f"A CDM from {_originator(other)} is {other.level}, but it {_date_fault(other)}, "
                "so it cannot lower the level."
            )


def _on_copies(deciding: CdmVerdict, history: Sequence[Update]) -> str | None:
    """Mention a later copy of the deciding CDM that did not count as a correction."""
    label, own = label_of(deciding.result), deciding.version.first
    public = (u for u in history if u.is_real and not (u.is_private or u.is_withdrawn))
    public = (u for u in public if u.source_tag == own.source_tag)
    copies = [
        u for u in public if u.assessment.message_id == label.message_id and label_of(u) == label
    ]
    if any(copy is own for copy in copies[:-1]):
        level = copies[-1].assessment.level
        return f"A later copy of this CDM is {level}, but it is no better evidence."
    return None


def _on_private_results(deciding: CdmVerdict) -> str | None:
    if deciding.is_withdrawn or not deciding.version.private:
        return None
    answers = [result for result in deciding.version.private if is_answer(result)]
    if answers and answers[-1] is deciding.result:
        return None
    since_answer = takewhile(lambda result: not is_answer(result), deciding.version.private[::-1])
    if any("own_data_changed" in result.assessment.reasons for result in since_answer):
        return "The operator's own data has changed, so the public level stands for now."
    if not answers:
        return None
    if doubts := sorted(flags.failed_checks(answers[-1].assessment.flags)):
        return (
            f"The private result is flagged {' and '.join(doubts)}, so it cannot lower the level."
        )
    return "The private result no longer holds."


def _on_what_ifs(decision: Decision) -> str | None:
    if decision.deciding.is_what_if:
        return "This is a what-if: no CDM has come for the real trajectory."
    newest = next((finding for finding in decision.findings if finding.is_what_if), None)
    if newest is None:
        return None
    return f"The latest what-if is {newest.level}; a what-if does not decide."


def _is_safer(finding: CdmVerdict, than: CdmVerdict) -> bool:
    return urgency(finding.level) < urgency(than.level)


def _originator(finding: CdmVerdict) -> str:
    return originator_of(finding.result)


def _date_fault(finding: CdmVerdict) -> str:
    return "is dated ahead of its arrival" if finding.dating.created else "has no date"


def _basis(finding: CdmVerdict) -> str:
    return basis_of(finding.version.first)
