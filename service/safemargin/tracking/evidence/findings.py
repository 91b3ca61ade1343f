"""What one CDM says, from its public result, its private ones and its corrections."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from safemargin.assessment import flags
from safemargin.assessment.model import Level, largest_pc
from safemargin.assessment.provenance import supersession
from safemargin.assessment.provenance.dating import Dating
from safemargin.assessment.provenance.identity import Source
from safemargin.tracking.evidence.identity import (
    Label,
    has_same_states,
    is_same_content,
    label_of,
    source_of,
)
from safemargin.tracking.evidence.update import Update, urgency

_OUTAGES = frozenset({"agent_timeout", "session_failed"})


@dataclass(slots=True)
class Version:
    """One content of a CDM, and the private results that belong to it, as they arrived."""

    public: Update | None  # None if the tracker never saw it
    private: list[Update] = field(default_factory=list)
    withdrawal: Update | None = None

    @property
    def first(self) -> Update:
        return self.public or self.private[0]


@dataclass(slots=True, eq=False)
class Finding:
    level: Level
    result: Update  # whose numbers are shown
    version: Version
    source: Source
    dating: Dating

    @property
    def is_what_if(self) -> bool:
        return self.version.first.is_what_if

    @property
    def awaits_private(self) -> bool:
        return self.version.first.is_private_owed and not self.version.private

    @property
    def pc(self) -> float:
        """The largest that is given. A private result may have none but its public CDM's."""
        pc = largest_pc(self.result.assessment, None)
        if pc is None:
            pc = largest_pc(self.version.first.assessment, None)
        return max(pc or 0.0, self.result.assessment.pc_stated or 0.0)

    @property
    def is_faulty(self) -> bool:
        """The field that was left out may be the very one that made a concern."""
        has_fault = flags.FAULTY_FIELD.name in self.version.first.assessment.flags
        return has_fault and not self.is_withdrawn

    @property
    def is_withdrawn(self) -> bool:
        """Return True if the provider has withdrawn the CDM, and no private result outlasts it."""
        return self.result is self.version.withdrawal

    @property
    def is_unknown(self) -> bool:
        return self.level == "unknown"

    @property
    def is_assessed(self) -> bool:
        """Return False if all that we have of the CDM is a private result that cannot decide."""
        return self.version.public is not None or self.is_private_answer

    @property
    def may_lower(self) -> bool:
        return self.is_assessed and supersession.may_lower(self)

    @property
    def is_private_answer(self) -> bool:
        return self.result.is_private and is_sound_answer(self.result, self.version.public)


def findings_in(history: Sequence[Update]) -> list[Finding]:
    """One for each CDM, and one for each rejection."""
    by_label: dict[Label | str, list[Update]] = defaultdict(list)
    for update in history:
        by_label[update.id if update.error else label_of(update)].append(update)
    return [finding for updates in by_label.values() for finding in _findings_of(updates)]


def _findings_of(updates: Sequence[Update]) -> Iterable[Finding]:
    """Of updates with one label. It is one CDM, unless an originator uses an id twice."""
    versions, arrived = _versions_of(updates), min([update.arrived for update in updates])
    if len(versions) == 1:
        return [_finding_of(versions[0], arrived)]
    by_source: dict[tuple[Source, bool], list[Finding]] = defaultdict(list)
    for version in versions:
        finding = _finding_of(version, arrived)
        by_source[finding.source, finding.is_what_if].append(finding)
    return map(_corrected, by_source.values())


def _finding_of(version: Version, arrived: datetime) -> Finding:
    first, (level, result) = version.first, _public_or_private(version)
    is_known_only_privately = level == "concern" and first.assessment.level != "concern"
    if version.withdrawal and not is_known_only_privately:
        # A withdrawal ends a concern, but it brings no numbers that would show the pass clear.
        level = "clear" if level == first.assessment.level == "clear" else "watch"
        result = version.withdrawal
    dating = Dating(first.assessment.created, arrived, first.assessment.tca)
    return Finding(level, result, version, source_of(first), dating)


def _versions_of(updates: Sequence[Update]) -> list[Version]:
    """A private result belongs to one content of a CDM, and not to its corrections."""
    versions = [Version(u) for u in updates if not (u.is_private or u.is_withdrawn)]
    for withdrawal in (update for update in updates if update.is_withdrawn):
        withdrawn = [version for version in versions if is_same_content(version.first, withdrawal)]
        for version in withdrawn:
            version.withdrawal = withdrawal
        if not withdrawn:
            versions.append(Version(withdrawal, withdrawal=withdrawal))
    publics_so_far = 0
    for update in updates:
        if not update.is_private:
            publics_so_far += not update.is_withdrawn
            continue
        digest = update.cdm_digest
        owners = [v for v in versions if digest and v.first.cdm_digest == digest]
        owners = owners or _owner_without_digest(update, versions[: publics_so_far or 1])
        for owner in owners:
            owner.private.append(update)
        if not owners:
            versions.append(Version(None, [update]))
    return versions


def _owner_without_digest(result: Update, earlier: Sequence[Version]) -> list[Version]:
    """An older service names no content. It copies the states, and answers in order."""
    possible = [v for v in earlier if not (result.cdm_digest and v.first.cdm_digest)]
    alike = [v for v in possible if has_same_states(v.first, result)] or possible
    return [version for version in alike if not version.private][:1] or alike[-1:]


def _public_or_private(version: Version) -> tuple[Level, Update]:
    """The latest sound private answer decides. A doubtful or a failed one can only raise."""
    public = version.public
    level, shown = (public.assessment.level, public) if public else (None, version.first)
    for result in version.private:
        if is_sound_answer(result, public):
            level, shown = result.assessment.level, result
            continue
        claims: list[tuple[Level, Update]] = []
        if public and not _OUTAGES.intersection(result.assessment.reasons):
            claims.append((public.assessment.level, public))  # the agent's earlier answer is void
        if is_answer(result):
            claims += [(result.assessment.level, result), ("watch", result)]
        for claimed, claimant in claims:
            if level is None or urgency(claimed) > urgency(level):
                level, shown = claimed, claimant
    return level or "unknown", shown


def is_answer(result: Update) -> bool:
    """As opposed to a session that failed. A sealed answer has a level and no margins."""
    assessment = result.assessment
    if flags.SEALED.name in assessment.flags:
        return assessment.level != "unknown"
    return any(margins.tca_m is not None for margins in assessment.margins)


def is_sound_answer(result: Update, public: Update | None) -> bool:
    """One for a smaller hard body is from before the service's radii were changed."""
    radius_m = public.assessment.hard_body_radius_m if public else 0.0
    return (
        is_answer(result)
        and not flags.failed_checks(result.assessment.flags)
        and result.assessment.hard_body_radius_m >= radius_m
    )


def _corrected(versions: Sequence[Finding]) -> Finding:
    """The version of one CDM that stands. They are in the order of their arrival."""
    telling = [v for v in versions if not (v.level == "unknown" and _is_cut(v, versions))]
    telling = telling or list(versions)
    standing = telling[0]
    for position, later in enumerate(telling[1:], 1):
        rise = urgency(later.level) - urgency(standing.level)
        if rise <= 0 and _is_cut(later, versions):
            continue
        if rise >= 0 or _corrects(later, standing, telling[:position]):
            standing = later
    return standing


def _corrects(later: Finding, standing: Finding, earlier: Sequence[Finding]) -> bool:
    public = later.version.public
    if not (public and public.assessment.message_id) or later.dating.is_misdated:
        return False
    # The same numbers in other bytes are no news, least of all once they have been corrected.
    is_echo = public.assessment != standing.version.first.assessment and any(
        _says_the_same(public, version.version.first) for version in earlier
    )
    is_as_informed = later.is_private_answer or not standing.result.is_private
    return later.may_lower and is_as_informed and not is_echo


def _says_the_same(first: Update, second: Update) -> bool:
    """Whatever the order of its objects, or the spelling of its names."""
    one, other = first.assessment, second.assessment
    margins_m = (each.deciding_margins.encounter_m or 0.0 for each in (one, other))
    return (
        has_same_states(first, second)
        and (one.level, one.pc_stated) == (other.level, other.pc_stated)
        and math.isclose(one.hard_body_radius_m, other.hard_body_radius_m)
        and math.isclose(*margins_m, abs_tol=0.01)
    )


def _is_cut(finding: Finding, versions: Sequence[Finding]) -> bool:
    """Whether another version has the same states, and more besides."""
    own = finding.version.first
    others = (other.version.first for other in versions)
    return any(
        has_same_states(own, other) and (_lacks(own) - _lacks(other) or _lost_radius(own, other))
        for other in others
    )


def _lacks(update: Update) -> set[str]:
    assessment = update.assessment
    absences = {flags.MISSING_COVARIANCE.name, flags.ASSUMED_RADIUS.name}
    unset = {name for name in ("curved", "pc_stated") if getattr(assessment, name) is None}
    return absences.intersection(assessment.flags) | unset


def _lost_radius(update: Update, other: Update) -> bool:
    """A correction gives another number in the same field. A cut copy falls back to another."""
    own, whole = update.assessment, other.assessment
    is_assessed_again = update.cdm_digest and update.cdm_digest == other.cdm_digest
    return (
        own.hard_body_radius_m < whole.hard_body_radius_m
        and not is_assessed_again
        and (
            own.hard_body_radius_source != whole.hard_body_radius_source
            or flags.ASSUMED_RADIUS.name in own.flags
        )
    )
