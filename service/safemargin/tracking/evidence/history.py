"""Decides which updates join a conjunction's history, and which leave it when it is full."""

from collections.abc import Sequence

from safemargin.tracking.evidence.findings import findings_in
from safemargin.tracking.evidence.identity import is_same_content, label_of
from safemargin.tracking.evidence.precedence import Decision
from safemargin.tracking.evidence.update import Update, urgency

HISTORY = 32  # A history keeps so many updates, and more only if they still stand.
MOST_STANDING = 128  # This keeps a record under Kafka's default limit of 1 MiB.


def is_news(update: Update, history: Sequence[Update]) -> bool:
    """Return False for a duplicate update, unless its CDM's verdict has changed since."""
    label = label_of(update)
    same_cdm = [earlier for earlier in history if label_of(earlier) == label]
    if update.error:
        return not any(_is_same_rejection(update, earlier) for earlier in same_cdm)
    same_cdm = [earlier for earlier in same_cdm if not earlier.error]
    if update.is_withdrawn:
        return not any(u.is_withdrawn and is_same_content(u, update) for u in same_cdm)
    if update.is_private:
        return _is_private_news(update, same_cdm)
    return _is_public_news(update, same_cdm)


def _is_same_rejection(update: Update, earlier: Update) -> bool:
    """Return True for a repeat. Undated CDMs with one fault differ only in their arrival."""
    is_dated = update.assessment.created is not None
    is_alike = (update.error, update.source_tag) == (earlier.error, earlier.source_tag)
    return is_alike and (is_dated or update.published == earlier.published)


def _is_public_news(update: Update, same_cdm: Sequence[Update]) -> bool:
    """Return True if a public result differs from the CDM's earlier ones in a way that matters."""
    marks = update.is_what_if, update.source_tag
    public = [u for u in same_cdm if not u.is_private and (u.is_what_if, u.source_tag) == marks]
    alike = [earlier for earlier in public if earlier.assessment == update.assessment]
    if not (alike and update.cdm_digest):
        return not alike
    if all(earlier.cdm_digest != update.cdm_digest for earlier in alike):
        # Other bytes with the same numbers matter only to private results, which go by content.
        return update.is_private_owed or any(earlier.is_private for earlier in same_cdm)
    # The service's settings were changed, and then changed back.
    return public[-1].cdm_digest == update.cdm_digest and _raises(update, same_cdm)


def _is_private_news(update: Update, same_cdm: Sequence[Update]) -> bool:
    """Return True if a private result is new, or is a later session that changes the verdict."""
    digest, made = update.cdm_digest, update.session_time
    results = [u for u in same_cdm if u.is_private and digest in (None, u.cdm_digest)]
    alike = [earlier for earlier in results if earlier.assessment == update.assessment]
    if not alike:
        return True
    if made is None:  # A new session of release 0.1 looks just like a copy of the last one.
        is_later = all(u.published or update.arrived > u.received for u in results)
        return is_later and _raises(update, same_cdm)
    if any(earlier.session_time == made for earlier in alike):
        return False
    is_latest = all(made > (u.session_time or u.arrived) for u in results)
    return (is_latest and alike[-1] is not results[-1]) or _raises(update, same_cdm)


def _raises(update: Update, same_cdm: Sequence[Update]) -> bool:
    """Return True if adding the update would raise its CDM's level."""
    before, after = (
        max(urgency(finding.level) for finding in findings_in(updates))
        for updates in (same_cdm, [*same_cdm, update])
    )
    return after > before


def trimmed(history: Sequence[Update], decision: Decision) -> list[Update]:
    """Drop the oldest updates of a full history, but none that belongs to a standing CDM.

    Only the standing CDMs keep their states, from which burns are planned.
    """
    # One `clear` from each source is enough, since a `clear` can never hold a level up.
    best_of = {finding.source: finding for finding in reversed(decision.standing)}
    standing = [f for f in decision.standing if f.level != "clear" or f is best_of[f.source]]
    needed = dict.fromkeys(
        update.id
        for finding in standing
        for update in (finding.version.first, finding.result, *finding.version.private[-1:])
    )
    kept = set(list(needed)[:MOST_STANDING])
    if len(history) > HISTORY:
        # The other versions of a CDM that stands are how a stale copy of it is known.
        labels = {label_of(finding.result) for finding in standing}
        for update in sorted(history, key=lambda update: label_of(update) in labels)[::-1]:
            if len(kept) < HISTORY:
                kept.add(update.id)
        history = [update for update in history if update.id in kept]
    return [
        update.model_copy(update={"states": None})
        if update.states and update.id not in needed
        else update
        for update in history
    ]
