"""Finds the updates that can no longer matter, so that a new one need not be compared with them.

An update is *settled* once a newer CDM has replaced its own, and *active* until then. The usual
new update is decided from the active ones alone, whatever the length of the history. Anything
else, such as a late CDM or a correction, is decided from the whole history.

Both ways must give the same status, which a seeded test checks. A new rule in `precedence` that
looks at replaced CDMs must therefore keep them active here.
"""

from collections.abc import Sequence

from safemargin.assessment.provenance.missing_covariance import OLDEST, lacks_only_a_covariance
from safemargin.tracking.evidence.findings import is_lone_answer
from safemargin.tracking.evidence.identity import Label, label_of
from safemargin.tracking.evidence.precedence import Decision, lacks_private_answer
from safemargin.tracking.evidence.update import Update


def settled_labels(decision: Decision) -> set[Label]:
    """Return the labels of all CDMs that have been replaced, or none if any might come back."""
    replaced = [f for f in decision.findings if not (f.is_what_if or f in decision.standing)]
    if not replaced or not _is_evenly_dated(decision) or any(f.result.error for f in replaced):
        return set()
    labels = {label_of(finding.result) for finding in replaced}
    others = [finding for finding in decision.findings if finding not in replaced]
    if any(is_lone_answer(result) for other in others for result in other.version.private):
        return set()  # A private concern of a replaced CDM keeps it from lowering the level.
    return set() if any(label_of(other.result) in labels for other in others) else labels


def leaves_settled(
    update: Update, active: Sequence[Update], decision: Decision, settled_until_s: float
) -> bool:
    """Return True if the settled updates cannot change a decision that was made without them.

    `decision` comes from the `active` updates and the new `update`. No settled CDM was created
    after `settled_until_s`.
    """
    if update.error or update.is_withdrawn or update.created.timestamp() <= settled_until_s:
        return False
    if lacks_only_a_covariance(update.assessment) and not update.is_private:
        is_standing = any(cdm.version.public is update for cdm in decision.standing)
        if is_standing and update.created.timestamp() - settled_until_s <= OLDEST.total_seconds():
            return False  # It may yield to a settled CDM.
    if update.is_private and is_lone_answer(update):
        return False
    label = label_of(update)
    if update.is_private:  # Its CDM must still be fit to replace all that it has replaced.
        same_cdm = (f for f in decision.findings if label_of(f.result) == label)
        takes_nothing_back = all(f.may_lower and not lacks_private_answer(f) for f in same_cdm)
    else:
        takes_nothing_back = all(label_of(earlier) != label for earlier in active)
    return takes_nothing_back and _is_evenly_dated(decision)


def _is_evenly_dated(decision: Decision) -> bool:
    """Return True if the dates alone put the CDMs in order: all are real, or all simulated."""
    datings = [finding.dating for finding in decision.findings]
    return all(d.is_sound for d in datings) or all(d.is_simulated for d in datings)
